"""First and second finite differences on a grid."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from proxtorch._checks.arguments import POSITIVE, check_choice, check_count
from proxtorch.compiler import inside, shift
from proxtorch.linops._base import Basis, LinearOperator, Shape, check_rank
from proxtorch.linops._stencils import difference, difference_adjoint


class _OnGrid(LinearOperator):
    _is_real = True

    def __init__(
        self, dims: int = 2, *, spacing: float | Sequence[float] = 1.0, boundary: str = "neumann"
    ) -> None:
        super().__init__()
        check_count("dims", dims, 1)
        check_choice("boundary", boundary, ("neumann", "periodic"))
        self.dims, self.spacing, self.boundary = dims, grid_spacing(spacing, dims), boundary
        self._basis = Basis("fourier" if boundary == "periodic" else "cosine", dims)

    def _along(self, x: Tensor, k: int) -> Tensor:
        """The difference along the k-th dimension from the end."""
        change = x.roll(-1, ~k) - x if self.boundary == "periodic" else difference(x, ~k)
        return change if self.spacing[~k] == 1 else change / self.spacing[~k]

    def _along_adjoint(self, y: Tensor, k: int) -> Tensor:
        change = y.roll(1, ~k) - y if self.boundary == "periodic" else difference_adjoint(y, ~k)
        return change if self.spacing[~k] == 1 else change / self.spacing[~k]

    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.dims), 2))

    def _largest_laplacian(self) -> float:
        return sum(4 / step**2 for step in self.spacing)

    def extra_repr(self) -> str:
        return f"dims={self.dims}, spacing={self.spacing}, boundary={self.boundary!r}"


def grid_spacing(spacing: float | Sequence[float], dims: int) -> tuple[float, ...]:
    steps = tuple(spacing) if isinstance(spacing, Sequence) else (spacing,) * dims
    if len(steps) != dims:
        raise ValueError(f"spacing must be one number or {dims}, got {spacing!r}")
    for step in steps:
        POSITIVE.check_constant("spacing", step)
    return tuple(map(float, steps))


class Differences(_OnGrid):
    """Forward differences over the last `dims` dimensions: (..., H, W) to (..., 2, H, W) for 2.

    The new dimension starts with the last dimension's differences: horizontal ones first. `spacing`
    is in the order of the dimensions. With `"neumann"` borders the last difference is zero; or
    `"periodic"`.

    Args:
        dims: How many of the last dimensions it acts on.
        spacing: The distance between samples: one number, or one for each of those dimensions.
        boundary: `"neumann"` or `"periodic"`.

    Examples:
        >>> linops.Differences(1)(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[[ 2., -1.,  4.,  0.]]])
    """

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims)
        return torch.stack([self._along(x, k) for k in range(self.dims)], ~self.dims)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        parts = zip(y.unbind(~self.dims), range(self.dims), strict=True)
        return reduce(torch.add, (self._along_adjoint(part, k) for part, k in parts))

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_full((1,), math.sqrt(self._largest_laplacian()))


class Hessian(_OnGrid):
    """The distinct second differences, along a new dimension: (xx, √2·xy, yy) for an image.

    Their Euclidean norm is the Hessian's Frobenius norm. Options are as for `Differences`.

    Args:
        dims: How many of the last dimensions it acts on.
        spacing: The distance between samples: one number, or one for each of those dimensions.
        boundary: `"neumann"` or `"periodic"`.

    Examples:
        >>> linops.Hessian()(torch.rand(2, 3, 8, 8)).shape
        torch.Size([2, 3, 3, 8, 8])
    """

    def _straight(self, x: Tensor, k: int) -> Tensor:
        return -self._along_adjoint(self._along(x, k), k)

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims)
        parts = [
            self._straight(x, j) if j == k else math.sqrt(2) * self._along(self._along(x, j), k)
            for j, k in self._pairs()
        ]
        return torch.stack(parts, ~self.dims)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        def back(part: Tensor, j: int, k: int) -> Tensor:
            if j == k:
                return self._straight(part, j)
            return math.sqrt(2) * self._along_adjoint(self._along_adjoint(part, k), j)

        parts = zip(y.unbind(~self.dims), self._pairs(), strict=True)
        return reduce(torch.add, (back(part, *pair) for part, pair in parts))

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_full((1,), self._largest_laplacian())


class SymmetricGradient(_OnGrid):
    """The symmetric part of a vector field's differences: (..., 2, H, W) to (..., 3, H, W) for 2.

    The field lies as `Differences` gives it, and the result as `Hessian` does: (xx, √2·xy, yy).
    Away from the border, `SymmetricGradient() @ Differences()` is `Hessian()`. A constant field
    gives zero. Options are as for `Differences`.

    Args:
        dims: How many of the last dimensions it acts on.
        spacing: The distance between samples: one number, or one for each of those dimensions.
        boundary: `"neumann"` or `"periodic"`.

    Examples:
        >>> linops.SymmetricGradient()(torch.rand(1, 2, 8, 8)).shape
        torch.Size([1, 3, 8, 8])
    """

    def __init__(
        self, dims: int = 2, *, spacing: float | Sequence[float] = 1.0, boundary: str = "neumann"
    ) -> None:
        super().__init__(dims, spacing=spacing, boundary=boundary)
        self._basis = None  # It mixes the field's components.

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims + 1)
        if x.shape[~self.dims] != self.dims:
            raise ValueError(
                f"x must hold {self.dims} components before its last {self.dims} dimensions, got "
                f"{tuple(x.shape)}"
            )
        field = x.unbind(~self.dims)
        parts = [
            self._back(field[j], j)
            if j == k
            else (self._along(field[j], k) + self._along(field[k], j)) * math.sqrt(0.5)
            for j, k in self._pairs()
        ]
        return torch.stack(parts, ~self.dims)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        field: list[list[Tensor]] = [[] for _ in range(self.dims)]
        for part, (j, k) in zip(y.unbind(~self.dims), self._pairs(), strict=True):
            if j == k:
                field[j].append(self._back_adjoint(part, j))
            else:
                field[j].append(self._along_adjoint(part, k) * math.sqrt(0.5))
                field[k].append(self._along_adjoint(part, j) * math.sqrt(0.5))
        return torch.stack([reduce(torch.add, parts) for parts in field], ~self.dims)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_full((1,), math.sqrt(self._largest_laplacian()))

    def _back(self, x: Tensor, k: int) -> Tensor:
        """The difference from the place before, which centres a second difference."""
        change = x - shift(x, ~k, -1, "periodic" if self.boundary == "periodic" else "reflect")
        return change if self.spacing[~k] == 1 else change / self.spacing[~k]

    def _back_adjoint(self, y: Tensor, k: int) -> Tensor:
        if self.boundary == "periodic":
            return -self._along(y, k)
        change = torch.where(inside(y, ~k, -1), y, 0.0) - shift(y, ~k, 1, "zero")
        return change if self.spacing[~k] == 1 else change / self.spacing[~k]


class WithinBorder(_OnGrid):
    """A field as `Differences` gives it, with zero where there is no place to differ from."""

    def __init__(self, dims: int) -> None:
        super().__init__(dims)
        self._basis = None

    def forward(self, x: Tensor) -> Tensor:
        parts = enumerate(x.unbind(~self.dims))
        return torch.stack([torch.where(inside(y, ~k, 1), y, 0.0) for k, y in parts], ~self.dims)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)
