"""The cost between learned features."""

from collections.abc import Sequence

import torch
from torch import Tensor

from proxtorch.models.stereo import MatchingCost

# The products of all columns with all are taken for about this many numbers at a time.
_MOST_PRODUCTS = 1 << 23


class Opposition(MatchingCost):
    """1 minus the inner product."""

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return 1 - (a * b).sum(1)

    def _whole_volume(self, own: Tensor, theirs: Tensor, shifts: Sequence[int]) -> Tensor:
        """One matrix product a row is far faster than a pass over the features for each label."""
        width = own.shape[3]
        columns = torch.arange(width, device=own.device)
        here = torch.stack([columns.clamp(shift, width - 1 + shift) for shift in shifts])
        there = torch.stack([(columns - shift).clamp(0, width - 1) for shift in shifts])
        pairs, rows = (here * width + there).flatten(), max(_MOST_PRODUCTS // width**2, 1)
        bands = [
            (a.permute(0, 2, 3, 1) @ b.transpose(1, 2)).flatten(2).index_select(2, pairs)
            for a, b in zip(own.split(rows, 2), theirs.split(rows, 2), strict=True)
        ]
        products = torch.cat(bands, 1).unflatten(2, here.shape).transpose(1, 2)
        return 1 - products.contiguous().to(own)
