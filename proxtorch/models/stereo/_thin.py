"""Finding the thin near objects that a reduced image lost, among the pixels that match worst."""

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch.kernels import find_kernels
from proxtorch.models.stereo._volume import visibility
from proxtorch.models.stereo._warping import local_mean, resampled

# The search tries this many labels for each pixel of the image, so its time follows the pixels.
_EFFORT = 4
# A match must have at most this share of the map's own misfit, and this many neighbours like it.
_BETTER, _WITNESSES = 0.4, 3


@torch.no_grad()
def with_thin_objects(
    image: Tensor, view: Tensor, position: float, disparity: Tensor, labels: range
) -> Tensor:
    """The map, with a nearer disparity wherever a search of all labels finds a far better one."""
    misfit = local_mean((image - resampled(view, -position * disparity, 3)).abs().mean(1, True), 3)
    misfit = (misfit * visibility(disparity, position)).flatten(1)
    count = min(max(_EFFORT * misfit.shape[1] // len(labels), 1), misfit.shape[1])
    worst, places = misfit.topk(count, sorted=False)
    values = torch.arange(labels.start, labels.stop, dtype=image.dtype, device=image.device)
    least, best = _patch_costs(image, view, places, (position * values).round().long()).min(2)
    own = disparity.flatten(1)
    is_better = (least < _BETTER * worst) & (values[best] > own.gather(1, places) + 2)
    found = torch.full_like(own, torch.nan).scatter(
        1, places, values[best].where(is_better, torch.nan)
    )
    found = found.view_as(disparity)
    wide, (height, width) = pad(found, [1] * 4, value=torch.nan), found.shape[2:]
    around = torch.cat(
        [wide[..., i : i + height, j : j + width] for i, j in product(range(3), repeat=2)], 1
    )
    is_sure = ((around - found).abs() <= 1).sum(1, keepdim=True) > _WITNESSES
    # The patches at an object's rim hold background too, so the rim is offered its disparity.
    beside = pad(found.where(is_sure, -torch.inf), [1] * 4, value=-torch.inf)
    return torch.maximum(torch.nn.functional.max_pool2d(beside, 3, 1), disparity)


def _patch_costs(image: Tensor, view: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    """(B, N, Q): the mean difference of 3×3 patches, for each place and each shift."""
    if kernels := find_kernels("warps", image, view, places):
        return kernels.patch_costs(image.detach(), view.detach(), places, shifts)
    (channels, height, width), own, theirs = image.shape[1:], image.flatten(2), view.flatten(2)
    rows, columns = places // width, places % width
    total = image.new_zeros(*places.shape, len(shifts))
    for down, across in product((-1, 0, 1), repeat=2):
        start = (rows + down).clamp(0, height - 1) * width
        here = start + (columns + across).clamp(0, width - 1)
        there = (
            start[..., None] + (columns[..., None] + across - shifts).clamp_(0, width - 1)
        ).flatten(1)
        for channel in range(channels):
            others = theirs[:, channel].gather(1, there).view_as(total)
            total += others.sub_(own[:, channel].gather(1, here)[..., None]).abs_()
    return total / (9 * channels)
