"""Denoising with learned analysis filters and learned weights."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from proxtorch import terms as T
from proxtorch._batch import lead, total
from proxtorch._checks import NONNEGATIVE, Number, check_count
from proxtorch._context import wants_shapes_only
from proxtorch._library import one_operation
from proxtorch.functional._operator import as_per_sample
from proxtorch.metrics import measure_noise
from proxtorch.models._noise import median_detail
from proxtorch.models._units import data_unit
from proxtorch.solvers import ForwardBackward
from unrolled._networks.frame import STRIDE, PatchTransform, Synthesis
from unrolled._networks.inputs import check_noise_scale, checked_image, noise_in_data
from unrolled._networks.tiles import in_tiles

# Below this share of the data's unit, noise is rounding. The networks see none outside `_SEEN`.
_LEAST_NOISE, _SEEN = 1e-7, (3 / 255, 60 / 255)


class LearnedDenoiser(nn.Module):
    """Removes Gaussian noise by minimising ½‖u − z‖² + Σ w·|Ku|, with K a learned tight frame.

    In each of `stages`, a small network sets the weights w from the current estimate, and
    `ForwardBackward` takes `iterations` steps on the dual problem from where it left off.

    Args:
        channels: Those of the images.
        patch: The side of K's filters, which is even.
        width: The channels of the networks.
        real_noise: How a call without `sigma` finds the noise: by `measure_noise`, as the shipped
            models do, or else as white noise from the median of the finest details.
    """

    #: A model that was pickled whole may have none of its own.
    real_noise = False

    def __init__(
        self,
        channels: int = 1,
        *,
        patch: int = 8,
        width: int = 48,
        stages: int = 3,
        iterations: int = 2,
        real_noise: bool = False,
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
        self.transform = PatchTransform(channels, patch)
        self.weighers = nn.ModuleList(_Weigher(channels * patch**2, width) for _ in range(stages))

    @one_operation
    def forward(self, z: Tensor, sigma: Number | None = None) -> Tensor:
        """`sigma` is the noise's deviation in z's unit, a scalar or (B,), or else estimated."""
        transform = self.transform()
        image = checked_image("z", z, self.channels, transform)
        if sigma is None and self.real_noise:
            noise = measure_noise(image)
            u = noise.unstabilize(self._denoise(noise.stabilize(image), noise.sigma, transform))
        else:
            u = self._denoise(image, median_detail(image) if sigma is None else sigma, transform)
        return u.to(z.dtype)

    def _denoise(self, image: Tensor, sigma: Number, transform: Tensor) -> Tensor:
        noise = lead(as_per_sample("sigma", (sigma, NONNEGATIVE), image), image)
        check_noise_scale(noise, image)
        full_scale = data_unit(image)
        level, margin = ((noise / full_scale).clamp(*_SEEN) / 0.1).log(), self.patch // 2
        # In these units, the noise in each coefficient has deviation 1.
        unit = noise.clamp_min(_LEAST_NOISE * full_scale) * (STRIDE / self.patch)
        noisy, restore = _extended(image, margin) / unit, partial(self._restore, transform, level)
        is_tracked = any(x.requires_grad for x in (noisy, *self.parameters()))
        if wants_shapes_only() or (is_tracked and torch.is_grad_enabled()):
            u = restore(noisy)  # tiles would save no memory
        else:
            with torch.no_grad():
                u = in_tiles(restore, noisy, self._reach())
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
