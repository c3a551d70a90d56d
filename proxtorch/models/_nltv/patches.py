"""The search for similar patches, as an autograd Function with its plain reference."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.context import is_recording
from proxtorch._runtime.gate import resolved
from proxtorch._tensors.autodiff import Context, first_order_only
from proxtorch.kernels import find_kernels


class Search(NamedTuple):
    """The distance between two pixels is the sum of the squared differences at `taps`."""

    #: How far the planes are padded.
    margin: int
    #: (plane, row, column), relative to a pixel.
    taps: list[tuple[int, int, int]]
    #: The candidates' (row, column), relative to a pixel. At a tie the earlier one wins.
    shifts: list[tuple[int, int]]
    #: How many to keep, and how many of the first to keep whatever their distance.
    number: int
    forced: int


def nearest(planes: Tensor, search: Search) -> tuple[Tensor, Tensor]:
    """A trace gets the plain search, as `torch.jit.trace` cannot record this Function."""
    return _search(planes, search) if is_recording() else Nearest.apply(planes, search)


class Nearest(torch.autograd.Function):
    """Each pixel's neighbours and their distances, (B, K, H, W); infinite where there is none."""

    @staticmethod
    def forward(ctx: Context, planes: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        ctx.kernels, ctx.search = find_kernels("patches", planes), search
        ctx.backend = current_backend()
        if ctx.kernels and planes[0].numel() < 2**31:
            taps, shifts = (
                torch.tensor(x, device=planes.device) for x in (search.taps, search.shifts)
            )
            found = ctx.kernels.search(planes, search.margin, taps, shifts, *search[3:])
        else:
            ctx.kernels, found = None, _search(planes, search)
        ctx.mark_non_differentiable(found[0])
        ctx.save_for_backward(planes, found[0])
        return found

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor, None]:
        (planes, neighbours), search = ctx.saved_tensors, ctx.search
        grad = resolved(grads[1])
        with resumed(ctx.backend):
            kernels = ctx.kernels and find_kernels("patches", planes, neighbours, grad)
        if kernels is None:
            return _pull_back(planes, search, neighbours, grad), None
        with torch.no_grad():
            taps = torch.tensor(search.taps, device=planes.device)
            pulled = kernels.pull_back(planes, search.margin, taps, neighbours, grad)
        return first_order_only([pulled], [planes, grads[1]])[0], None


def _view(planes: Tensor, margin: int, plane: int, row: int, column: int) -> Tensor:
    height, width = (size - 2 * margin for size in planes.shape[2:])
    return planes[:, plane].narrow(1, margin + row, height).narrow(2, margin + column, width)


def _candidates(planes: Tensor, search: Search) -> Iterator[tuple[Tensor, Tensor]]:
    height, width = (size - 2 * search.margin for size in planes.shape[2:])
    own = torch.arange(height * width, dtype=torch.int32, device=planes.device).view(-1, width)
    for down, across in search.shifts:
        distance = planes.new_zeros(len(planes), height, width)
        for plane, row, column in search.taps:
            here = _view(planes, search.margin, plane, row, column)
            change = _view(planes, search.margin, plane, row + down, column + across) - here
            distance.addcmul_(change, change)
        rows, columns = own // width + down, own % width + across
        exists = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        index = torch.where(exists, own + (down * width + across), own)
        yield index.expand_as(distance)[:, None], distance.where(exists, torch.inf)[:, None]


def _search(planes: Tensor, search: Search) -> tuple[Tensor, Tensor]:
    """It sorts whenever it holds twice what it needs, so memory does not grow with the window."""
    indices, distances, held = [], [], 0
    for seen, (index, distance) in enumerate(_candidates(planes, search), start=1):
        indices.append(index)
        distances.append(distance)
        held += 1
        if held == 2 * search.number or seen == len(search.shifts):
            index, distance = torch.cat(indices, 1), torch.cat(distances, 1)
            keys = distance.clone()
            keys[:, : search.forced] = -1
            order = keys.argsort(dim=1, stable=True)[:, : search.number]
            indices, distances = [index.gather(1, order)], [distance.gather(1, order)]
            held = search.number
    return indices[0], distances[0]


def _pull_back(planes: Tensor, search: Search, neighbours: Tensor, grad: Tensor) -> Tensor:
    out, index = torch.zeros_like(planes), neighbours.flatten(1).long()
    for tap in search.taps:
        here = _view(planes, search.margin, *tap)
        pull = 2 * grad * (here.flatten(1).gather(1, index).view_as(grad) - here[:, None])
        far = torch.zeros_like(here).flatten(1).scatter_add(1, index, pull.flatten(1))
        _view(out, search.margin, *tap).add_(far.view_as(here) - pull.sum(1))
    return out
