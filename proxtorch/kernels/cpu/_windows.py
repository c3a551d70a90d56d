"""A graph's edges as small offsets into planes whose lines are padded.

A pixel's neighbours lie in a few rows. If those are a multiple of 4 kB apart, or nearly, they all
compete for the same few places in the nearest cache, which doubles a step's time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels.cpu._bands import Bands, bands_for
from proxtorch.kernels.cpu._layout import as_rows, new_output
from proxtorch.kernels.cpu._simd import Fixed, Kernel, View, inline, share, task_count

# Narrower images need no padding. Wider ones get a pitch of five cache lines in eight.
_PADDED_FROM, _PERIOD, _PHASE = 256, 128, 80
# The far ends of so many pixels stay in the nearest cache.
LONGEST_RUN = 512


class Lines(NamedTuple):
    """An image that needs no padding counts as one line."""

    width: int
    pitch: int

    def padded(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """For a `shape` that ends with the number of pixels."""
        return *shape[:-1], shape[-1] // self.width * self.pitch

    def without_padding(self, planes: Tensor) -> Tensor:
        """A view, whose last two dimensions are the lines and their pixels."""
        return planes.unflatten(-1, (-1, self.pitch))[..., : self.width]

    def split(self, pixels: Tensor) -> Tensor:
        """Ordinary planes, in that view's shape."""
        return pixels.unflatten(-1, (-1, self.width))


class Run(NamedTuple):
    """Some pixels of one line."""

    end: int
    #: How much of it lies before them.
    padding: int


class Graph(NamedTuple):
    #: (B, K, N): how far each edge's far end lies from its own, in a padded plane.
    offsets: View
    bands: Bands
    lines: Lines


def prepare_graph(neighbours: Tensor, batch: int, by_pixel: bool = False) -> Graph:
    """From (B, K, H, W) indices. With `by_pixel`, the offsets are (B, N, K)."""
    width, bands = neighbours.shape[3], bands_for(neighbours)
    pitch = width + (_PHASE - width) % _PERIOD * (width >= _PADDED_FROM)
    lines = Lines(bands.pixels, bands.pixels) if pitch == width else Lines(width, pitch)
    furthest = (bands.size // width // 2 + 1) * pitch  # A band is twice as tall as any edge.
    indices = as_rows(neighbours.flatten(2), (-1, -1, -1))
    like = indices.new_empty(0, dtype=torch.int16 if furthest < 1 << 15 else torch.int32)
    out = new_output(like, indices.mT.shape if by_pixel else indices.shape)
    _find_offsets(task_count(out.numel()), indices, lines, Fixed(by_pixel), out)
    return Graph(out.expand(batch, -1, -1), bands, lines)


@Kernel
def _find_offsets(
    task: int, tasks: int, indices: View, lines: Lines, by_pixel: Fixed, out: View
) -> None:
    (batch, count, pixels), per_pixel = indices.shape, 1 / lines.width
    start, stop = share(task, tasks, pixels)
    while start < stop:
        end, padding = run_from(lines, start, stop)
        for b in range(batch):
            for k in range(count):
                for n in range(start, end):
                    line = int((indices[b, k, n] + 0.5) * per_pixel)  # This is faster than //.
                    offset = indices[b, k, n] + line * (lines.pitch - lines.width) - n - padding
                    if by_pixel.value:
                        out[b, n, k] = offset
                    else:
                        out[b, k, n] = offset
        start = end


@inline
def run_from(lines: Lines, start: int, stop: int) -> Run:
    line = start // lines.width
    end = min(start + LONGEST_RUN, stop, (line + 1) * lines.width)
    return Run(end, line * (lines.pitch - lines.width))
