"""Finding the smooth vertical offset that an imperfect rectification leaves between two views."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from proxtorch._tensors.linalg import pinv
from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._default_cost import BlendedCost
from proxtorch.models.stereo._readout import cheapest
from proxtorch.models.stereo._repair import agree, seen_from
from proxtorch.models.stereo._volume import cost_volume
from proxtorch.models.stereo._warping import detail, local_mean, resampled, slope

_ROUNDS, _BLOCK = 5, 4
# Beyond these, a pixel's difference in detail and a block's own offset count as outliers.
_MISFIT, _STRAY = 0.4, 0.5
# Keeps the offset at zero where the matches say little of it. A textured block weighs about 0.05.
_CAUTION = 0.1


def reduced_labels(labels: Sequence[int], factor: int, width: int, position: float) -> range:
    """Those that cover `labels` on images reduced by `factor` to this width."""
    furthest = int((width - 1) / abs(position))
    return range(max(labels[0] // factor, -furthest), min(-(labels[-1] // -factor), furthest) + 1)


@torch.no_grad()
def misalignment(
    image: Tensor, view: Tensor, position: float, labels: Sequence[int], factor: int
) -> Tensor:
    """(B, 1, H, W): the v, a quadratic in x and y, for which view(x, y + v) has the image's rows.

    It is found on the standardised images reduced by `factor`, by Gauss–Newton steps.
    """
    small, other = (_without_aliases(x, factor) for x in (image, view))
    coarse = reduced_labels(labels, factor, small.shape[3], position)
    disparity, is_sure = _rough_matches(small, other, position, coarse)
    own, theirs = (local_mean(detail(x), 3) for x in (small, other))
    shift = -position * disparity
    basis = _quadratics(own, 0.0)
    blocks = avg_pool2d(_quadratics(own, shift), _BLOCK, ceil_mode=True).flatten(2)
    coefficients = own.new_zeros(len(own), basis.shape[1], 1, 1)
    for _ in range(_ROUNDS):
        offset = (basis * coefficients).sum(1, keepdim=True)
        matched = resampled(resampled(theirs, offset, 2), shift, 3)
        weights, pulls = _vertical_evidence(own, matched, is_sure)
        normal = (weights * blocks) @ blocks.mT
        normal.diagonal(dim1=1, dim2=2).add_(_CAUTION)
        pull = (pulls * blocks).sum(2, keepdim=True) - _CAUTION * coefficients[..., 0]
        coefficients += (pinv(normal, hermitian=True) @ pull)[..., None]
    return factor * (_quadratics(image[:, :1], 0.0) * coefficients).sum(1, keepdim=True)


def _without_aliases(image: Tensor, factor: int) -> Tensor:
    """Reduced by an even factor. Aliased texture moves the wrong way, and would hide the offset."""
    twice = image if factor == 2 else avg_pool2d(image, factor // 2, ceil_mode=True)
    return avg_pool2d(local_mean(twice, 3), 2, ceil_mode=True)


def _rough_matches(
    image: Tensor, view: Tensor, position: float, labels: range
) -> tuple[Tensor, Tensor]:
    """The disparities, and where the two views agree on them."""
    cost = cost_volume(image, {position: view}, labels, BlendedCost())
    pairs = (cost, image), (seen_from(cost, labels, position), view)
    own, theirs = (cheapest(aggregate(c, x, 3, 1)).label + labels[0] for c, x in pairs)
    return own.to(image), agree(own, theirs, position, 1)


def _quadratics(like: Tensor, shift: Tensor | float) -> Tensor:
    """1, x, y, xy, x² and y², from −1 to 1 across the image, at the columns moved by `shift`."""
    height, width = like.shape[2:]
    rows, columns = (
        torch.arange(n, dtype=like.dtype, device=like.device) + 0.5 for n in (height, width)
    )
    x, y, _ = torch.broadcast_tensors(
        2 * (columns + shift) / width - 1, 2 * rows[:, None] / height - 1, like[:1]
    )
    return torch.cat([torch.ones_like(x), x, y, x * y, x * x, y * y], 1)


def _vertical_evidence(own: Tensor, matched: Tensor, is_sure: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's weight, and that times its offset, allowing for its own horizontal error."""
    across, down = (slope(own + matched, dim) / 2 for dim in (3, 2))
    error = own - matched
    trust = is_sure / (1 + (error / _MISFIT).square())

    def mean(a: Tensor, b: Tensor) -> Tensor:
        return avg_pool2d(trust * a * b, _BLOCK, ceil_mode=True).flatten(2)

    lean = mean(across, down) / (mean(across, across) + 1e-3)
    weight, pull = (mean(down, x) - lean * mean(across, x) for x in (down, error))
    usual = 1 / (1 + (pull / (_STRAY * (weight + 1e-4))).square())
    return usual * weight, usual * pull
