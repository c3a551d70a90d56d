"""Stein's unbiased estimate of a restoration's error, which needs no clean image."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from proxtorch import MumfordShah
from proxtorch._tensors.batch import flat, lead
from proxtorch.linops import Convolution, LinearOperator
from proxtorch.linops._convolution import margins
from proxtorch.linops._fourier import filtered, transfer_function
from proxtorch.metrics import NoiseModel
from proxtorch.models._image_model import ImageModel
from unrolled._tuning.objectives import Objective

# The estimate can be negative. Below this share of the noise's variance, its logarithm goes on
# as a straight line.
_LEAST_RISK = 0.02
# A small image takes several probes, to average over about this many samples.
_PROBED_SAMPLES, _MOST_PROBES = 2**17, 8
# Frequencies whose power a blur cuts by more than this say too little about the error.
_FAINTEST = 0.01


class Degradation(NamedTuple):
    """How a layer takes z to have come from its result."""

    operator: LinearOperator | None = None
    #: Whether z also depends on pixels beyond the result's border.
    is_open: bool = False

    @classmethod
    def of(cls, layer: nn.Module) -> "Degradation":
        models = [m for m in layer.modules() if isinstance(m, ImageModel)]
        if any(m.data_term != "gaussian" for m in models):
            raise ValueError("SURE is for the Gaussian data term; pass clean")
        found = [cls(op, m.boundary == "unknown") for m in models if (op := _operator_of(m))]
        if found and len(models) > 1:
            raise ValueError("with a blur or an operator, SURE is for a single model; pass clean")
        return found[0] if found else cls()

    def predict(self, u: Tensor) -> Tensor:
        return u if self.operator is None else self.operator(u)

    def explained(self, z: Tensor) -> Tensor:
        """1 at the pixels of z that the result alone accounts for."""
        if not (self.is_open and isinstance(self.operator, Convolution)):
            return torch.ones_like(z)
        (top, bottom), (left, right) = map(margins, self.operator.kernel.shape[-2:])
        inner = z[..., top : z.shape[-2] - bottom, left : z.shape[-1] - right]
        if inner.numel() == 0:
            raise ValueError("noisy must be larger than the blur's kernel; or pass clean")
        return pad(torch.ones_like(inner), (left, right, top, bottom))

    def sharpened(self, error: Tensor) -> Tensor:
        """From an error in z towards the one in the result, which is the one that matters."""
        if not isinstance(self.operator, Convolution) or self.operator.dims != 2:
            return error
        gains = transfer_function(self.operator.kernel.detach().to(error), error.shape).abs() ** 2
        return filtered(error, (gains / gains.amax() + _FAINTEST).rsqrt())


def _operator_of(model: ImageModel) -> LinearOperator | None:
    if isinstance(model, MumfordShah) and hasattr(model, "blur"):
        return Convolution(model.blur, boundary=model.boundary.replace("unknown", "periodic"))
    return getattr(model, "operator", None)


def by_risk(
    z: Tensor, noise: NoiseModel, degradation: Degradation, mask: Tensor | None = None
) -> Objective:
    """In decibels above the noise. The divergence comes from random probes that are like the noise.

    A probe's length is that of Lucas, Pascal, Pustelnik and Abry.
    """
    count = min(math.ceil(_PROBED_SAMPLES / z.numel()), _MOST_PROBES)
    generator = torch.Generator().manual_seed(0x5EED)
    signs = torch.randn(count, *z.shape, generator=generator, device="cpu").sign().to(z)
    probes = [noise.imitate(x, z) if z.ndim == 4 else lead(noise.sigma, z) * x for x in signs]
    length = 2 / z[0].numel() ** 0.3
    counted = degradation.explained(z) * (1 if mask is None else mask)

    def product(a: Tensor, b: Tensor) -> Tensor:
        return flat(degradation.sharpened(counted * a) * degradation.sharpened(counted * b)).mean(1)

    variance = torch.stack([product(probe, probe) for probe in probes]).mean(0)

    def loss(outputs: Tensor) -> Tensor:
        predicted = degradation.predict(outputs)
        if predicted.shape[1:] != z.shape[1:]:
            raise ValueError("without clean, the layer must be a denoiser that keeps the shape")
        own, *moved = predicted.split(len(z))
        responses = [product(probe, x - own) for probe, x in zip(probes, moved, strict=True)]
        divergence = torch.stack(responses).mean(0) / length
        risk = ((product(own - z, own - z) + 2 * divergence) / variance - 1).mean()
        least = risk.clamp_min(_LEAST_RISK)
        return 10 * (least.log() + (risk - least) / _LEAST_RISK) / math.log(10)

    return Objective((torch.cat([z, *(z + length * probe for probe in probes)]),), loss)
