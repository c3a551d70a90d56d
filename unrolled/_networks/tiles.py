"""Applying a local function to a large image a tile at a time, with the same result."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor

from unrolled._networks.frame import STRIDE

# Smaller tiles spend more on their margins, and larger ones on fresh pages of memory.
_SIDE = 560


def in_tiles(function: Callable[[Tensor], Tensor], image: Tensor, reach: int) -> Tensor:
    """No output pixel may depend on one more than `reach` away. Tiles start at whole strides."""
    tiles = list(product(*(_spans(size, reach) for size in image.shape[2:])))
    if len(tiles) == 1:
        return function(image)
    out = torch.empty_like(image)
    for rows, columns in tiles:
        tile, kept, place = ((..., *pair) for pair in zip(rows, columns, strict=True))
        out[place] = function(image[tile])[kept]
    return out


def _spans(size: int, reach: int) -> list[tuple[slice, slice, slice]]:
    """Each tile along one side, the part of it that is right, and where that goes."""
    count = max(math.ceil((size - 2 * reach) / max(_SIDE, 4 * reach)), 1)
    cuts = [size // STRIDE * k // count * STRIDE for k in range(count)]
    spans = []
    for start, stop in pairwise([*cuts, size]):
        first = max(start - reach, 0)
        spans.append(
            (slice(first, stop + reach), slice(start - first, stop - first), slice(start, stop))
        )
    return spans
