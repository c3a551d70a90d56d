"""Regions that hold no noise because they were padded, painted or saturated."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._runtime.context import wants_shapes_only
from proxtorch.models._noise import median_detail

# What is left must be this far from any flat square, or a drawing's lines would pass for noise.
_SQUARE, _MARGIN = 4, 6
_FEWEST_PIXELS, _LEAST_SHARE = 100, 0.005


def estimate_noise(z: Tensor, mask: Tensor | None = None) -> Tensor:
    """(B,): the standard deviation of white Gaussian noise in (B, C, H, W) images.

    It is the median absolute diagonal Haar detail, scaled, over the 2×2 blocks that `mask` leaves
    whole. Exactly flat regions do not count, unless there is little else. For a camera's noise,
    which is not white, use `measure_noise`.

    Args:
        z: Images in any unit, of at least 2×2 pixels.
        mask: Broadcasts to z, and is false at missing pixels.

    Examples:
        >>> round(metrics.estimate_noise(0.1 * torch.randn(1, 3, 128, 128)).item(), 2)
        0.1
    """
    overall = median_detail(z, mask)
    if wants_shapes_only() or min(z.shape[2:]) < _SQUARE:
        return overall
    known = torch.ones_like(z, dtype=torch.bool) if mask is None else (mask > 0).expand_as(z)
    live = known & ~in_flat_square(torch.where(known, z, torch.nan), _SQUARE, _MARGIN)
    count = live.flatten(1).sum(1)
    is_enough = (count >= _FEWEST_PIXELS) & (count >= _LEAST_SHARE * known.flatten(1).sum(1))
    rest = median_detail(z, live)
    return torch.where(is_enough & ~rest.isnan(), rest, overall)


def in_flat_square(z: Tensor, side: int, margin: int = 0) -> Tensor:
    """Whether each sample is within `margin` of a square of this side that has one value."""
    corner = z[..., :-1, :-1]
    varies = (corner != z[..., 1:, :-1]) | (corner != z[..., :-1, 1:]) | (corner != z[..., 1:, 1:])
    starts = ~_any_within(varies, side - 1)
    return _any_within(pad(starts, [side - 1 + margin] * 4), side + 2 * margin)


def _any_within(marks: Tensor, side: int) -> Tensor:
    """For each square of this side that fits, whether it holds a mark."""
    covered = 1
    while covered < side:
        step = min(covered, side - covered)
        marks = marks[..., step:, :] | marks[..., :-step, :]
        marks = marks[..., step:] | marks[..., :-step]
        covered += step
    return marks
