"""A coarse look at a pair, for its range of disparities and for whether it is swapped."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._costs import CensusCost
from proxtorch.models.stereo._repair import agree, seen_from
from proxtorch.models.stereo._volume import checked_views, cost_volume

_FEWEST_MATCHES, _STRAYS = 50, 0.03
# A match counts if its cost is below this fraction of its pixel's mean.
_DISTINCT = 0.45


@torch.no_grad()
def _matches(left: Tensor, right: Tensor, reach: float, width: int) -> tuple[list[Tensor], int]:
    """Each sample's sure disparities within ±reach, found at about this width; and their step."""
    step = min(math.ceil(left.shape[3] / width), left.shape[2])
    left, right = (avg_pool2d(x.float(), step) for x in (left, right))
    reach = min(math.ceil(reach / step), left.shape[3] - 1)
    labels = range(-reach, reach + 1)
    cost = cost_volume(left, right, labels, CensusCost())
    own, theirs = (
        aggregate(c, x, 4, 1) for c, x in ((cost, left), (seen_from(cost, labels, 1), right))
    )
    least, found = own.min(1, keepdim=True)
    sure = agree(found - reach, theirs.argmin(1, keepdim=True) - reach, 1, 0)
    sure &= least < _DISTINCT * own.mean(1, keepdim=True)
    return [step * (d[keep] - reach).float() for d, keep in zip(found, sure, strict=True)], step


def estimate_range(left: Tensor, right: Tensor) -> tuple[int, int]:
    """The least and largest disparity in a batch of pairs, with a margin; 0 if none is negative.

    It searches up to half the width, in both directions, on reduced images. So it can miss a small
    object that is much nearer than all else.

    Args:
        left: (B, C, H, W).
        right: The other view, of that shape.

    Examples:
        >>> left = torch.rand(1, 3, 64, 128)
        >>> least, largest = stereo.estimate_range(left, left.roll(-12, dims=3))
        >>> least <= 12 <= largest
        True
    """
    checked_views(left, right, "left")
    samples, step = _matches(left, right, left.shape[3] / 2, 256)
    found = torch.cat(samples).sort().values
    if len(found) < _FEWEST_MATCHES:
        raise ValueError("the images have too few matches to estimate a range from; give one")
    # A few matches of the wrong sign are repeated texture, as a usual pair has none.
    is_usual = (found < -step).float().mean() < _STRAYS
    found = found[found >= 0] if is_usual else found
    low, high = (found[round(share * (len(found) - 1))].item() for share in (0.001, 0.999))
    margin, limit = 2 * step + 0.15 * max(high, -low), left.shape[3] - 1
    least = 0 if is_usual else max(math.floor(low - margin), -limit)
    return least, min(math.ceil(high + margin), limit)


def looks_swapped(left: Tensor, right: Tensor, max_disparity: float) -> bool:
    """Whether some pair matches far better at negative disparities than at positive ones."""
    samples, _ = _matches(left, right, max_disparity, 128)
    return any((d < 0).sum() > max(4 * (d > 0).sum().item(), _FEWEST_MATCHES) for d in samples)
