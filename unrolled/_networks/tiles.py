"""Applying a local function to a large image a tile at a time, with the same result."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor, nn

from proxtorch._runtime.context import wants_shapes_only

# Smaller tiles spend more on their margins, and larger ones on fresh pages of memory.
_SIDE = 560


def in_tiles(
    function: Callable[[Tensor], Tensor], image: Tensor, network: nn.Module, reach: int, grid: int
) -> Tensor:
    """No output pixel may depend on one more than `reach` away. Tiles start at multiples of `grid`.

    Where `network` or the image needs a gradient, tiles would save no memory, and there are none.
    """
    is_tracked = any(x.requires_grad for x in (image, *network.parameters()))
    if wants_shapes_only() or (is_tracked and torch.is_grad_enabled()):
        return function(image)
    tiles = list(product(*(_spans(size, reach, grid) for size in image.shape[2:])))
    with torch.no_grad():
        if len(tiles) == 1:
            return function(image)
        out = torch.empty_like(image)
        for rows, columns in tiles:
            tile, kept, place = ((..., *pair) for pair in zip(rows, columns, strict=True))
            out[place] = function(image[tile])[kept]
    return out


def _spans(size: int, reach: int, grid: int) -> list[tuple[slice, slice, slice]]:
    """Each tile along one side, the part of it that is right, and where that goes."""
    count = max(math.ceil((size - 2 * reach) / max(_SIDE, 4 * reach)), 1)
    cuts = [size // grid * k // count * grid for k in range(count)]
    spans = []
    for start, stop in pairwise([*cuts, size]):
        first = max(start - reach, 0)
        spans.append(
            (slice(first, stop + reach), slice(start - first, stop - first), slice(start, stop))
        )
    return spans
