"""Reading a view at places that differ for each pixel, without gradients."""

import math

from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output
from proxtorch.kernels.cpu._simd import (
    LANES,
    Fixed,
    Kernel,
    View,
    clamp,
    full_like,
    gather,
    guarded,
    share,
    task_count,
)


def resampled(image: Tensor, shift: Tensor, dim: int) -> Tensor:
    """image[n + shift] along `dim`, by Catmull and Rom's cubic."""
    out, shift = new_output(image, image.shape), shift.expand_as(image[:, :1]).contiguous()
    _resample(task_count(out.numel()), image.contiguous(), shift, Fixed(dim == 3), out)
    return out


@Kernel
def _resample(task: int, tasks: int, image: View, shift: View, across: Fixed, out: View) -> None:
    batch, channels, height, width = image.shape
    last = (width if across.value else height) - 1
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        for j in range(width):
            whole = math.floor(shift[b, 0, i, j])
            t, place = shift[b, 0, i, j] - whole, (j if across.value else i) + whole
            p, q = min(max(place - 1, 0), last), min(max(place, 0), last)
            r, s = min(max(place + 1, 0), last), min(max(place + 2, 0), last)
            for c in range(channels):
                if across.value:
                    before, low = image[b, c, i, p], image[b, c, i, q]
                    high, after = image[b, c, i, r], image[b, c, i, s]
                else:
                    before, low = image[b, c, p, j], image[b, c, q, j]
                    high, after = image[b, c, r, j], image[b, c, s, j]
                bend = (1 - t) * (2.0 * low - before - high) + t * (2.0 * high - low - after)
                out[b, c, i, j] = low + t * (high - low) + t * (1 - t) / 2 * bend


def patch_costs(image: Tensor, view: Tensor, places: Tensor, shifts: Tensor) -> Tensor:
    """(B, N, Q): the mean difference of 3×3 patches, for each place and each shift."""
    out = new_output(image, (*places.shape, len(shifts)))
    images = image.contiguous(), view.contiguous()
    _compare(task_count(out.numel()), *images, places.contiguous(), shifts.int(), out)
    return out


@Kernel
def _compare(
    task: int, tasks: int, image: View, view: View, places: View, shifts: View, out: View
) -> None:
    (batch, channels, height, width), count = image.shape, places.shape[1]
    for job in range(*share(task, tasks, batch * count)):
        b, n = divmod(job, count)
        row, column = divmod(places[b, n], width)
        for first in range(0, shifts.shape[0], LANES):
            at = guarded(first, shifts.shape[0])
            total = full_like(out[b, n, at], 0)
            for across in range(column - 1, column + 2):
                here, there = (
                    min(max(across, 0), width - 1),
                    clamp(across - shifts[at], 0, width - 1),
                )
                for down in range(row - 1, row + 2):
                    i = min(max(down, 0), height - 1)
                    for c in range(channels):
                        total += abs(gather(view, (b, c, i, there)) - image[b, c, i, here])
            out[b, n, at] = total / (9 * channels)
