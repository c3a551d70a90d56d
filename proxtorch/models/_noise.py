"""The noise level, and weights from it by the laws that `benchmarks/fit_for_noise.py` fits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, check_floating

_MEDIAN_OF_HALF_NORMAL = 0.6745


def median_detail(z: Tensor, mask: Tensor | None = None) -> Tensor:
    """The standard deviation of white Gaussian noise in (B, C, H, W) images.

    It is the median absolute diagonal Haar detail, scaled, over the 2×2 blocks that `mask` leaves
    whole. Stored layers depend on it, so it must stay as it is.
    """
    check_floating("z", z)
    if z.ndim != 4 or min(z.shape[2:]) < 2:
        raise ValueError(f"z must be (B, C, H, W) and at least 2×2, got {tuple(z.shape)}")
    z = z if mask is None else torch.where(mask > 0, z, torch.nan)
    details = z.diff(dim=-1).diff(dim=-2).abs().flatten(1) / 2
    return details.nanmedian(dim=1).values / _MEDIAN_OF_HALF_NORMAL


class Law(NamedTuple):
    """The weight scale·(σ/0.1)^power, for noise of deviation σ on a [0, 1] image."""

    scale: float
    power: float
    #: The problem stays the same if the data are multiplied by s and the weight by s^degree.
    degree: int
    #: A lower noise level counts as this one.
    least_noise: float = 0.0

    def weight(self, sigma: float) -> float:
        NONNEGATIVE.check("sigma", sigma)
        return self.scale * (max(float(sigma), self.least_noise) / 0.1) ** self.power

    def conversion(self, sigma: float, unit: Tensor) -> Tensor:
        """The factor that takes `weight(sigma)` to the weight for data in this unit."""
        if self.least_noise == 0:
            return unit ** (self.degree - self.power)
        change = (sigma / unit).clamp_min(self.least_noise) / max(sigma, self.least_noise)
        return torch.where(unit == 1, 1.0, unit**self.degree * change**self.power)


#: In denoising, and behind an operator.
TGV_LAWS = (
    {"lam": Law(0.0748, 1.29, degree=1), "beta": Law(0.187, 1.29, degree=1)},
    {"lam": Law(0.0346, 1.58, degree=1), "beta": Law(0.0865, 1.58, degree=1)},
)


def weights_for_noise(sigma: float, laws: Mapping[str, Law]) -> dict[str, float]:
    return {name: law.weight(sigma) for name, law in laws.items()}


def has_operator(options: dict[str, Any]) -> bool:
    """Blur weakens the data term, so such a layer needs less regularisation."""
    return options.get("blur") is not None or options.get("operator") is not None
