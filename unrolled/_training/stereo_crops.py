"""Random crops of a stereo scene, with new slants, offsets between rows, light and noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate
from torchvision.transforms import v2

from proxtorch.models.stereo import visibility
from proxtorch.models.stereo._default_cost import CONTRAST

#: The right crop is shifted so that these labels cover most of the left one's disparities.
LABELS = 40
_ASPECT = 2


class Crop(NamedTuple):
    #: Standardised as in the whole scene, so that a blank crop stays blank.
    left: Tensor
    right: Tensor
    #: NaN where it is unknown, or outside the labels.
    truth: Tensor
    #: Where it is known, and both crops show the point.
    seen: Tensor


def random_crop(scene: Tensor, height: int) -> Crop:
    """`scene` has the colours of the left view, those of the right, and the disparity."""
    scene = scene.flip(1) if _chance(0.2) else scene
    width = max(_ASPECT * height, 2 * LABELS)
    zoom = 1.0 if _chance(0.4) else math.exp(uniform(-0.3, 0.45))
    zoom = min(zoom, scene.shape[1] / height, scene.shape[2] / width)
    top, first = (
        int(uniform(0, size - zoom * count + 1))
        for size, count in zip(scene.shape[1:], (height, width), strict=True)
    )
    down, across = torch.meshgrid(*(torch.arange(n) + 0.5 for n in (height, width)), indexing="ij")
    x, y = first + zoom * across, top + zoom * down
    shear = _chance(0.4) * 0.12 * torch.randn(()) * (down - height / 2)
    stretch = _chance(0.3) * 0.04 * torch.randn(()).item()
    original, slant = _disparity_at(scene[6:], x, y), shear + stretch * (across - width / 2)
    # The right crop is taken `slant` further left, which changes the disparities to these.
    truth = (original - slant) / (zoom - stretch)
    labels = _covering_shift(truth)
    truth, shift = truth - labels, slant + labels * (zoom - stretch)
    offset = _chance(0.7) * (
        0.15 * torch.randn(()) + 0.3 * torch.randn(()) * (across / width - 0.5)
    )
    left, right = _sampled(scene[:3], x, y), _sampled(scene[3:6], x - shift, y + offset)
    is_near = (truth >= 0) & (truth <= LABELS - 1)
    seen = visibility(truth[None])[0] & is_near & (x > original)
    return Crop(*_degraded(left, right, scene[:6]), truth.where(is_near, torch.nan), seen)


def _covering_shift(truth: Tensor) -> float:
    """One that takes most of the disparities into the labels."""
    known = truth[truth.isfinite()][::7]
    if not len(known):
        return 0.0
    low, high = known.quantile(0.01).item() - 1, known.quantile(0.99).item() + 1
    return low - uniform(0, 1) ** 2 * (LABELS - 1 - (high - low))


def _sampled(image: Tensor, x: Tensor, y: Tensor, mode: str = "bicubic") -> Tensor:
    grid = torch.stack([2 * x / image.shape[2] - 1, 2 * y / image.shape[1] - 1], -1)
    return grid_sample(image[None], grid[None], mode, "border", align_corners=False)[0]


def _disparity_at(truth: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Interpolated within a surface, and not across its edges."""
    nearest, blended = (_sampled(truth, x, y, mode) for mode in ("nearest", "bilinear"))
    return blended.where((blended - nearest).abs() < 0.3, nearest)


def _degraded(left: Tensor, right: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """`whole` has both views' colours."""
    spread, mean = torch.std_mean(whole[:, ::4, ::4].unflatten(0, (2, 3)), (2, 3), keepdim=True)
    pair = torch.stack([left, right]).clamp_min(0)
    pair = v2.RandomApply([v2.GaussianBlur(5, (0.4, 1.0))], 0.15)(pair)
    if _chance(0.5):
        cells = 1 + int(uniform(1, 5))
        light = interpolate(torch.randn(1, 1, cells, 2 * cells), left.shape[1:], mode="bicubic")[0]
        bend = (pair[1] / mean[1].clamp_min(1e-6) + 1e-3) ** uniform(-0.12, 0.12)
        pair[1] *= bend * (uniform(0, 1) ** 3 * 0.3 * light).exp()
    # Demosaicing leaves a faint pattern that is the same in both views, and invites false matches.
    height, width = left.shape[1:]
    pattern = torch.randn(3, 2, 2).repeat(1, height, width)[:, :height, :width]
    pair = CONTRAST * (pair - mean) / spread.clamp_min(1e-6)
    pair += 0.003 * uniform(0, 1) ** 3 * pattern + 0.012 * uniform(0, 1) ** 3 * torch.randn_like(
        pair
    )
    grey = pair.mean(1, keepdim=True)
    pair = torch.lerp(grey, pair[:, torch.randperm(3)], 0 if _chance(0.1) else uniform(0.5, 1.3))
    pair = pair * math.exp(uniform(-0.5, 0.3)) + 0.05 * torch.randn(3, 1, 1)
    pair = pair + 0.006 * torch.randn(2, 3, 1, 1)
    return pair[0], pair[1]


def uniform(low: float, high: float) -> float:
    return torch.empty(()).uniform_(low, high).item()


def _chance(share: float) -> bool:
    return uniform(0, 1) < share
