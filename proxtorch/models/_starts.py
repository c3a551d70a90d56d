"""First guesses for images with missing pixels or impulses."""

import torch
from torch import Tensor
from torch.nn import functional as F


def fill_missing(z: Tensor, mask: Tensor) -> Tensor:
    """Replace missing pixels, which hold 0, by the mean of the known ones at the nearest scale."""
    if max(z.shape[2:]) == 1 or z.numel() == 0:
        return z
    mask = mask.expand_as(z)
    pool = F.adaptive_avg_pool2d if z.ndim == 4 else F.adaptive_avg_pool3d
    half = [(size + 1) // 2 for size in z.shape[2:]]
    total, count = pool(z, half), pool(mask, half)  # type: ignore[arg-type]
    coarse = fill_missing(total / torch.where(count > 0, count, 1), (count > 0).to(z.dtype))
    mode = "bilinear" if z.ndim == 4 else "trilinear"
    return torch.where(mask > 0, z, F.interpolate(coarse, z.shape[2:], mode=mode))


def median_3x3(z: Tensor) -> Tensor:
    patches = F.pad(z, (1, 1, 1, 1), mode="replicate").unfold(2, 3, 1).unfold(3, 3, 1)
    return patches.flatten(-2).median(dim=-1).values
