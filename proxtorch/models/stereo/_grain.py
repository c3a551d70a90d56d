"""A camera's noise, which on a blank surface would pass for texture and for edges."""

import torch
from torch import Tensor

from proxtorch.models._noise import median_detail
from proxtorch.models.stereo._warping import local_mean

# In a standardised image, more than this is taken for fine texture.
_LEAST, _MOST = 0.001, 0.06


def noise_level(image: Tensor) -> Tensor:
    """(B, 1, 1, 1): its deviation, from the diagonal details of an eighth of the 2×2 blocks."""
    blocks = image.detach().unfold(2, 2, 4).unfold(3, 2, 2).flatten(1, 3)
    return median_detail(blocks.mT).clamp(_LEAST, _MOST)[:, None, None, None]


def without_grain(image: Tensor, noise: Tensor) -> Tensor:
    """A pixel takes the mean of its 3×3 square, unless that varies by more than noise would."""
    mean = local_mean(image, 3)
    power = local_mean(image.square().mean(1, keepdim=True), 3)
    variance = power - mean.square().mean(1, keepdim=True)
    evidence = (variance / noise.square()).square()
    return torch.lerp(image, mean, 1 / (1 + evidence))
