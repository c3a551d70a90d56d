"""Sharing out an image when each pixel adds to others nearby.

Bands of rows take turns in two launches, the even ones and then the odd. A band is so tall that two
of one launch never reach the same pixel. The order of the sums does not depend on the threads.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels.cpu._simd import inline

PHASES = (0, 1)
_LEAST_ROWS = 8


class Bands(NamedTuple):
    #: The pixels in a band, and in the image.
    size: int
    pixels: int


def bands_for(neighbours: Tensor, margin: int = 0) -> Bands:
    """For (B, K, H, W) indices, if each edge touches `margin` rows around its two ends."""
    height, width = neighbours.shape[2:]
    rows = torch.arange(height, device=neighbours.device)
    first, last = (reduce(neighbours, (0, 1, 3)) // width for reduce in (torch.amin, torch.amax))
    reach = int(torch.maximum(rows - first, last - rows).max()) + margin
    return Bands(max(2 * reach, _LEAST_ROWS) * width, height * width)


@inline
def band_count(bands: Bands, phase: int) -> int:
    """How many bands of one image a phase has."""
    return ((bands.pixels + bands.size - 1) // bands.size + 1 - phase) // 2


@inline
def band_at(bands: Bands, phase: int, job: int) -> tuple[int, int, int]:
    """The position in the batch, the first pixel and the end, for a job of this phase."""
    position, k = divmod(job, band_count(bands, phase))
    start = (2 * k + phase) * bands.size
    return position, start, min(start + bands.size, bands.pixels)


@inline
def reached_from(bands: Bands, start: int) -> tuple[int, int]:
    """The pixels that the band at `start` may touch. Those of one phase tile the image."""
    first, is_last = start - bands.size // 2, start + 2 * bands.size >= bands.pixels
    return first * (start > bands.size), bands.pixels if is_last else first + 2 * bands.size
