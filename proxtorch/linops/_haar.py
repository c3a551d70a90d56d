"""Haar wavelet transforms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from proxtorch._checks.arguments import check_count
from proxtorch.linops._base import ANY_BASIS, LinearOperator, Shape, check_rank


class _Isometry(LinearOperator):
    _basis, _is_real = ANY_BASIS, True

    def __init__(self, levels: int = 1, *, dims: int = 2) -> None:
        super().__init__()
        check_count("levels", levels, 1)
        check_count("dims", dims, 1)
        self.levels, self.dims = levels, dims

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)


class Pyramid(_Isometry):
    """An orthonormal transform that splits the averages again at each level."""

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims)
        return self._transform(x, self.levels, inverse=False)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        check_rank(y, self.dims, "y")
        return self._transform(y, self.levels, inverse=True)

    def _frame_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)

    def _filter(self, a: Tensor, b: Tensor, dim: int, inverse: bool) -> Sequence[Tensor]:
        """From the even and odd samples along `dim` to the averages and details, or back."""
        raise NotImplementedError

    def _transform(self, x: Tensor, levels: int, inverse: bool) -> Tensor:
        def one_level(x: Tensor) -> Tensor:
            for dim in range(-self.dims, 0):
                x = x if x.shape[dim] < 2 else (self._merge if inverse else self._split)(x, dim)
            return x

        def coarser_levels(x: Tensor) -> Tensor:
            if levels == 1:
                return x
            halves = [slice((size + 1) // 2) for size in x.shape[-self.dims :]]
            corner = (slice(None),) * (x.ndim - self.dims) + tuple(halves)
            result = x.clone()
            result[corner] = self._transform(x[corner], levels - 1, inverse)
            return result

        return one_level(coarser_levels(x)) if inverse else coarser_levels(one_level(x))

    def _split(self, x: Tensor, dim: int) -> Tensor:
        half = x.shape[dim] // 2
        pairs, single = x.split([2 * half, x.shape[dim] % 2], dim)
        even, odd = pairs.unflatten(dim, (half, 2)).unbind(dim)
        mean, detail = self._filter(even, odd, dim, inverse=False)
        return torch.cat([mean, single, detail], dim)

    def _merge(self, y: Tensor, dim: int) -> Tensor:
        half = y.shape[dim] // 2
        mean, single, detail = y.split([half, y.shape[dim] % 2, half], dim)
        pairs = torch.stack(tuple(self._filter(mean, detail, dim, inverse=True)), dim).flatten(
            dim - 1, dim
        )
        return torch.cat([pairs, single], dim) if single.shape[dim] else pairs


class Haar(Pyramid):
    """The orthonormal Haar transform of the last `dims` dimensions, of any size.

    It keeps the shape: along each dimension the averages come first, then the details. The last
    sample of an odd size stays among the averages.

    Args:
        levels: How often the averages are split.
        dims: How many of the last dimensions it acts on.

    Examples:
        >>> linops.Haar(levels=2, dims=1)(torch.tensor([[1.0, 1.0, 3.0, 3.0]]))
        tensor([[ 4.0000, -2.0000,  0.0000,  0.0000]])
    """

    def _filter(self, a: Tensor, b: Tensor, dim: int, inverse: bool) -> Sequence[Tensor]:
        return (a + b) / math.sqrt(2), (a - b) / math.sqrt(2)


class UndecimatedHaar(_Isometry):
    """The shift-invariant Haar frame with periodic borders, scaled so that LᵀL = I.

    (..., H, W) becomes (..., 1 + 3·levels, H, W) for 2 `dims`: the coarsest averages, then the
    details from coarse to fine.

    Args:
        levels: How often the averages are split.
        dims: How many of the last dimensions it acts on.

    Examples:
        >>> linops.UndecimatedHaar(levels=2)(torch.rand(2, 3, 8, 8)).shape
        torch.Size([2, 3, 7, 8, 8])
    """

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims)
        axis, details = ~self.dims, []
        x = x.unsqueeze(axis)
        for level in range(self.levels):
            for dim in range(-self.dims, 0):
                shifted = x.roll(-(2**level), dim)
                x = torch.cat([x + shifted, x - shifted], axis) / 2
            x, detail = x.split([1, 2**self.dims - 1], axis)
            details.append(detail)
        return torch.cat([x, *reversed(details)], axis)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        axis = ~self.dims
        x, *details = y.split([1] + [2**self.dims - 1] * self.levels, axis)
        for level, detail in zip(reversed(range(self.levels)), details, strict=True):
            x = torch.cat([x, detail], axis)
            for dim in reversed(range(-self.dims, 0)):
                mean, change = x.chunk(2, axis)
                x = (mean + change + (mean - change).roll(2**level, dim)) / 2
        return x.squeeze(axis)
