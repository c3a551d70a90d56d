"""What `tune` lowers. Each is in decibels, so that one tolerance suits all."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._batch import flat, lead
from proxtorch._checks import Number
from proxtorch.metrics import disparity_error
from proxtorch.models._units import data_unit
from unrolled._contours import soft_f_measure

# Keeps a logarithm finite at a perfect result.
_TINY = 1e-12
# A risk estimate can be negative. It counts as no less than this share of the noise's variance.
_LEAST_RISK = 1e-3
# A small image takes several probes, to average over about this many samples.
_PROBED_SAMPLES, _MOST_PROBES = 2**17, 8


class Objective(NamedTuple):
    #: What the layer is called with.
    inputs: tuple[Tensor, ...]
    #: From its output to a scalar.
    loss: Callable[[Any], Tensor]
    #: Whether that output is the result of `solve`.
    needs_result: bool = False


def _decibels(error: Tensor, unit: Number = 1.0) -> Tensor:
    return 10 * (error + _TINY * unit).log10().mean()


def against_images(z: Tensor, clean: Tensor) -> Objective:
    unit = data_unit(clean).flatten().square()

    def loss(u: Tensor) -> Tensor:
        if u.shape != clean.shape:
            raise ValueError(
                f"clean has shape {tuple(clean.shape)}, but the layer gives {tuple(u.shape)}"
            )
        return _decibels(flat(u - clean).square().mean(1), unit)

    return Objective((z,), loss)


def against_disparities(pair: tuple[Tensor, ...], truth: Tensor) -> Objective:
    return Objective(pair, lambda found: _decibels(disparity_error(found, truth)))


def against_contours(z: Tensor, contours: Tensor) -> Objective:
    return Objective((z,), lambda result: -_decibels(soft_f_measure(result.edges, contours)), True)


def by_risk(z: Tensor, sigma: Tensor) -> Objective:
    """Stein's unbiased estimate of the squared error, with the divergence from random probes.

    A probe's length is that of Lucas, Pascal, Pustelnik and Abry.
    """
    count = min(math.ceil(_PROBED_SAMPLES / z.numel()), _MOST_PROBES)
    generator = torch.Generator().manual_seed(0x5EED)
    probes = torch.randn(count, *z.shape, generator=generator, device="cpu").sign().to(z)
    length = 2 * sigma / z[0].numel() ** 0.3

    def loss(outputs: Tensor) -> Tensor:
        if outputs.shape[1:] != z.shape[1:]:
            raise ValueError("without clean, the layer must be a denoiser that keeps the shape")
        u, moved = outputs[: len(z)], outputs[len(z) :].reshape(probes.shape)
        divergence = flat((probes * (moved - u)).mean(0)).mean(1) / length
        risk = flat(u - z).square().mean(1) / sigma**2 + 2 * divergence - 1
        return _decibels(risk.mean().clamp_min(_LEAST_RISK))

    return Objective((torch.cat([z, *(z + lead(length, z) * probes)]),), loss)
