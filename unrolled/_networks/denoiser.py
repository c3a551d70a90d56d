"""Denoising with learned analysis filters and learned weights."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from proxtorch import terms as T
from proxtorch._checks.arguments import NONNEGATIVE, Number, check_count
from proxtorch._library.operation import one_operation
from proxtorch._tensors.batch import lead, total
from proxtorch.functional._operator import as_per_sample
from proxtorch.models._noise import median_detail
from proxtorch.models._units import data_unit
from proxtorch.solvers import ForwardBackward
from unrolled._networks.designs import take_other_design
from unrolled._networks.frame import STRIDE, PatchTransform, Synthesis
from unrolled._networks.inputs import (
    LEAST_NOISE,
    at_measured_noise,
    check_noise_scale,
    noise_in_data,
    working_image,
)
from unrolled._networks.tiles import in_tiles
from unrolled._prior.layer import LearnedPrior

# The networks see no noise level outside this range.
_SEEN = 3 / 255, 60 / 255


class LearnedDenoiser(nn.Module):
    """Removes Gaussian noise by minimising ½‖u − z‖² + Σ w·|Ku|, with K a learned tight frame.

    In each of `stages`, a small network sets the weights w from the current estimate, and
    `ForwardBackward` takes `iterations` steps on the dual problem from where it left off.
    The shipped denoisers have a `prior` in the place of all that.

    Args:
        channels: Those of the images.
        patch: The side of K's filters, which is even.
        width: The channels of the networks.
        stages: How often the weights are set.
        iterations: The solver's steps in each stage.
        real_noise: How a call without `sigma` finds the noise: by `measure_noise`, as the shipped
            models do, or else as white noise from the median of the finest details.
        prior: A `LearnedPrior` that does the denoising. The five sizes above are then not used.

    Examples:
        >>> unrolled.load("denoiser-gray")(torch.rand(2, 1, 16, 16), sigma=0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    #: A model that was pickled whole may have none of its own.
    real_noise = False
    prior: LearnedPrior

    def __init__(
        self,
        channels: int = 1,
        *,
        patch: int = 8,
        width: int = 48,
        stages: int = 3,
        iterations: int = 2,
        real_noise: bool = False,
        prior: LearnedPrior | None = None,
    ) -> None:
        super().__init__()
        sizes = {"channels": channels, "patch": patch, "width": width, "stages": stages}
        for name, size in sizes.items():
            check_count(name, size, 1)
        check_count("iterations", iterations, 0)
        if patch % STRIDE:
            raise ValueError(f"patch must be even, got {patch}")
        self.channels, self.patch, self.width = channels, patch, width
        self.stages, self.iterations, self.real_noise = stages, iterations, real_noise
        if not isinstance(prior, LearnedPrior | None):
            raise TypeError(f"prior must be a LearnedPrior, got {type(prior).__name__}")
        self._build(prior)

    def _build(self, prior: LearnedPrior | None) -> None:
        self._modules.clear()
        if prior is not None:
            self.channels, self.patch, self.width = prior.channels, prior.patch, prior.width
            self.prior = prior
            return
        count = self.channels * self.patch**2
        self.transform = PatchTransform(self.channels, self.patch)
        self.weighers = nn.ModuleList(_Weigher(count, self.width) for _ in range(self.stages))

    @one_operation
    def forward(self, z: Tensor, sigma: Number | None = None) -> Tensor:
        """`sigma` is the noise's deviation in z's unit, a scalar or (B,), or else estimated."""
        has_prior = hasattr(self, "prior")
        like = self.prior.network.slope if has_prior else self.transform.turn
        image = working_image(z, self.channels, like)
        denoise = self.prior._denoise if has_prior else self._denoise
        if sigma is None and self.real_noise:
            return at_measured_noise(denoise, image).to(z.dtype)
        return denoise(image, median_detail(image) if sigma is None else sigma).to(z.dtype)

    def _denoise(self, image: Tensor, sigma: Number) -> Tensor:
        noise = lead(as_per_sample("sigma", (sigma, NONNEGATIVE), image), image)
        check_noise_scale(noise, image)
        full_scale = data_unit(image)
        level, margin = ((noise / full_scale).clamp(*_SEEN) / 0.1).log(), self.patch // 2
        # In these units, the noise in each coefficient has deviation 1.
        unit = noise.clamp_min(LEAST_NOISE * full_scale) * (STRIDE / self.patch)
        restore = partial(self._restore, self.transform(), level)
        u = in_tiles(restore, _extended(image, margin) / unit, self, self._reach(), STRIDE)
        height, width = image.shape[2:]
        return unit * u[..., margin : margin + height, margin : margin + width]

    def _restore(self, transform: Tensor, level: Tensor, noisy: Tensor) -> Tensor:
        synthesis = Synthesis(transform, self.patch, noisy.shape[2:])
        u, dual = noisy, None
        for weigher in self.weighers:
            weights = weigher(synthesis.adjoint(u), level)
            objective = _Misfit(synthesis, noisy) + T.Box(-weights, weights)
            solver = ForwardBackward(objective, iterations=self.iterations)
            dual = solver(torch.zeros_like(weights) if dual is None else dual)
            u = noisy - synthesis(dual)
        return u

    def _noise_in(self, z: Tensor) -> Tensor:
        """With this method, a `Denoiser` term lets its noise level fall by default."""
        return noise_in_data(z)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any
    ) -> None:
        """The shipped denoisers of format 1 had no prior, so a state dict has either design."""
        own = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        if ("transform.turn" if hasattr(self, "prior") else "prior.network.turn") in own:
            take_other_design(self, partial(self._rebuild_for, own))
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def _rebuild_for(self, state: Mapping[str, Tensor]) -> None:
        self.real_noise = "transform.turn" not in state
        first = "prior.network.sizes_in.weight" if self.real_noise else "weighers.0.gather.weight"
        self.width, count = state[first].shape[:2]
        self.patch = math.isqrt(count // self.channels)
        if self.real_noise:
            self._build(LearnedPrior(self.channels, patch=self.patch, width=self.width))
        else:
            self.stages = sum(name.endswith(".slope") for name in state)
            self._build(None)

    def _reach(self) -> int:
        """How far a pixel's value travels: by a patch's overlap a step, and a stride a network."""
        return self.stages * (self.iterations * (self.patch - STRIDE) + STRIDE)


class _Misfit(T.Term):
    """`SquaredError(noisy) @ synthesis`, which a solver would apply three times to size it up."""

    def __init__(self, synthesis: Synthesis, noisy: Tensor) -> None:
        super().__init__()
        self.synthesis, self.noisy = synthesis, noisy

    def forward(self, x: Tensor) -> Tensor:
        return total((self.synthesis(x) - self.noisy).square()) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.synthesis.adjoint(self.synthesis(x) - self.noisy)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.synthesis.norm_bound(x).square()


class _Weigher(nn.Module):
    """It starts as reweighted ℓ1, with w = 3/(1 + |coefficient|)."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.gather, self.by_level = nn.Conv2d(count, width, 1), nn.Conv2d(1, width, 1, bias=False)
        self.mix = nn.Conv2d(width, width, 3, padding=1)
        self.scatter = nn.Conv2d(width, count, 1)
        self.slope = nn.Parameter(torch.ones(count, 1, 1))
        nn.init.zeros_(self.scatter.weight)
        nn.init.constant_(self.scatter.bias, 1.1)  # type: ignore[arg-type]

    def forward(self, coefficients: Tensor, level: Tensor) -> Tensor:
        sizes = coefficients.abs().log1p_().to(self.slope)
        hidden = (self.gather(sizes) + self.by_level(level.to(sizes))).relu()
        hidden = hidden + self.mix(hidden).relu()
        logs = torch.addcmul(self.scatter(hidden), self.slope, sizes, value=-1)
        return logs.to(coefficients).clamp_max_(8).exp_()


def _extended(image: Tensor, margin: int) -> Tensor:
    """By `margin` on every side, and to an even size."""
    height, width = image.shape[2:]
    sides = margin, margin + width % STRIDE, margin, margin + height % STRIDE
    return pad(image, sides, mode="reflect" if min(height, width) > margin + 1 else "replicate")
