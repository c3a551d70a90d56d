"""Finding each pixel's most similar patches, and the gradient of their distances.

`planes` is (B, P, H + 2·margin, W + 2·margin). A tap is a plane, a row and a column, and a shift a
row and a column, all relative to the pixel.
"""

import math

import torch
from torch import Tensor

from proxtorch.kernels.cpu._bands import PHASES, Bands, band_at, band_count, bands_for
from proxtorch.kernels.cpu._layout import new_output, task_scratch
from proxtorch.kernels.cpu._simd import (
    LANES,
    LONG_LANES,
    Kernel,
    View,
    any_of,
    columns,
    gather,
    guarded,
    guarded_long,
    inside,
    scatter_add,
    share,
    task_count,
    where,
)


def search(
    planes: Tensor, margin: int, taps: Tensor, shifts: Tensor, count: int, forced: int
) -> tuple[Tensor, Tensor]:
    """The indices and distances of the first `forced` shifts, then of the nearest others."""
    shape = (len(planes), count, *(size - 2 * margin for size in planes.shape[2:]))
    neighbours, distances = new_output(shifts.int(), shape), new_output(planes, shape)
    tasks = task_count(len(shifts) * neighbours[:, 0].numel())
    best = tuple(task_scratch(like, tasks, count, LONG_LANES) for like in (neighbours, distances))
    image = planes.flatten(1).contiguous(), planes.shape[3], margin
    _search(tasks, image, _places(taps, planes), shifts, forced, best, (neighbours, distances))
    return neighbours, distances


def pull_back(
    planes: Tensor, margin: int, taps: Tensor, neighbours: Tensor, grad: Tensor
) -> Tensor:
    width, stride = neighbours.shape[3], planes.shape[3]
    own = torch.arange(neighbours.shape[2:].numel(), dtype=torch.int32, device=planes.device)
    ends = tuple(
        (index // width + margin) * stride + index % width + margin
        for index in (own, neighbours.flatten(2))
    )
    out, bands = planes.new_zeros(planes.shape), bands_for(neighbours, margin)
    arguments = (
        planes.flatten(1).contiguous(),
        _places(taps, planes),
        ends,
        grad.flatten(2).contiguous(),
    )
    for phase in PHASES:
        _pull_back(task_count(grad.numel()), bands, phase, *arguments, out.flatten(1))
    return out


def _places(taps: Tensor, planes: Tensor) -> Tensor:
    return (taps[:, 0] * planes.shape[2] + taps[:, 1]) * planes.shape[3] + taps[:, 2]


@Kernel
def _search(
    task: int,
    tasks: int,
    image: tuple[View, int, int],
    taps: View,
    shifts: View,
    forced: int,
    best: tuple[View, View],
    out: tuple[View, View],
) -> None:
    (planes, stride, margin), (indices, nearest) = image, best
    (batch, count, height, width), lanes = out[0].shape, guarded_long(0, LONG_LANES)
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        for first in range(0, width, LONG_LANES):
            at = guarded_long(first, width)
            own = columns(at) + i * width
            here = guarded_long((i + margin) * stride + margin + first, planes.shape[1])
            for k in range(count):
                indices[task, k, lanes], nearest[task, k, lanes] = own, math.inf
            for s in range(shifts.shape[0]):
                down, across = shifts[s, 0], shifts[s, 1]
                if not 0 <= i + down < height:
                    continue
                distance, there = 0.0, here + (down * stride + across)
                for t in range(taps.shape[0]):
                    change = planes[b, there + taps[t]] - planes[b, here + taps[t]]
                    distance += change * change
                exists = inside(at + across)
                distance = where(exists, distance, math.inf)
                index = where(exists, own + (down * width + across), own)
                if s < forced:
                    indices[task, s, lanes], nearest[task, s, lanes] = index, distance
                elif any_of(distance < nearest[task, count - 1, lanes]):
                    moving = distance < 0
                    for k in range(forced, count):
                        held = indices[task, k, lanes], nearest[task, k, lanes]
                        moving = moving | (distance < held[1])
                        indices[task, k, lanes] = where(moving, index, held[0])
                        nearest[task, k, lanes] = where(moving, distance, held[1])
                        index = where(moving, held[0], index)
                        distance = where(moving, held[1], distance)
            for k in range(count):
                out[0][b, k, i, at] = indices[task, k, lanes]
                out[1][b, k, i, at] = nearest[task, k, lanes]


@Kernel
def _pull_back(
    task: int,
    tasks: int,
    bands: Bands,
    phase: int,
    planes: View,
    taps: View,
    ends: tuple[View, View],
    grad: View,
    out: View,
) -> None:
    for job in range(*share(task, tasks, grad.shape[0] * band_count(bands, phase))):
        b, start, stop = band_at(bands, phase, job)
        for k in range(grad.shape[1]):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                own, far = ends[0][at], ends[1][b, k, at]
                scale = where(inside(at), 2 * grad[b, k, at], 0)
                for t in range(taps.shape[0]):
                    here, there = (b, own + taps[t]), (b, far + taps[t])
                    pull = scale * (gather(planes, there) - gather(planes, here))
                    scatter_add(out, there, pull)
                    scatter_add(out, here, -pull)
