"""Linear operators, and their algebra."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from proxtorch._batch import lead
from proxtorch._checks import FINITE, Number, check_dense
from proxtorch._context import is_concrete, is_readable
from proxtorch._snapshot import snapshot
from proxtorch._weights import Weighted
from proxtorch.compiler import shape_of, stage
from proxtorch.functional._operator import as_parameter

Shape = Sequence[int]
T = TypeVar("T")


class Basis(NamedTuple):
    """A transform of the last `dims` dimensions that diagonalises LᵀL."""

    name: str
    dims: int = 0


ANY_BASIS, PIXELS, DENSE = Basis("any"), Basis("pixels"), Basis("dense", 1)


def common_basis(*bases: Basis | None) -> Basis | None:
    distinct = set(bases) - {ANY_BASIS} or {ANY_BASIS}
    return distinct.pop() if len(distinct) == 1 else None


class LinearOperator(Weighted):
    """A linear map L of each sample of a batch.

    Operators combine as `A @ B`, `A + B`, `A - B` and `number * A`. A subclass writes `forward`,
    `adjoint` and `norm_bound`.
    """

    #: Where LᵀL is diagonal, if that is known.
    _basis: Basis | None = None
    #: Whether L itself is diagonal there, and so keeps the shape.
    _commutes = False
    #: What has been worked out already. Only a solver's own copy, which never changes, has it.
    _memo: dict[Hashable, Any] | None = None

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        """Lᵀy. `shape` is that of L's input, for operators whose output does not tell it."""
        raise NotImplementedError

    def norm_bound(self, x: Tensor) -> Tensor:
        """An upper bound of L's norm on inputs like x, shape (1,) or (B,)."""
        raise NotImplementedError

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        """μ, if L·Lᵀ = μ·I."""
        return None

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """r like Lx and c like x such that Lᵀ·diag(1/r)·L ≤ diag(c): |L|'s row and column sums."""
        bound = self.norm_bound(x)
        return lead(bound, self._image_like(x)), lead(bound, x)

    def _apply_to(self, x: Tensor) -> Tensor:
        """Lx within a step. If the compiler cannot trace it, it runs between kernels."""
        return stage(self, x)

    def _image_like(self, x: Tensor) -> Tensor:
        """Zeros in the shape of Lx, which take no memory and next to no time."""
        shape = self._once(("shape", x.shape), lambda: shape_of(self._apply_to, x))
        return x.new_zeros(()).expand(shape)

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if self._memo is None:
            return make()
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def _adjoint_of(self, y: Tensor, shape: Shape | None) -> Tensor:
        return stage(self.adjoint, y, shape, like=shape)

    def _like(self, name: str, x: Tensor) -> Tensor:
        return as_parameter(name, (self._weight(name), None), x).to(x.real.dtype)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        return _Product(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: Number) -> "LinearOperator":
        return _Multiple(self, factor) if isinstance(factor, Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Total(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other


class Identity(LinearOperator):
    """x itself."""

    _basis, _commutes = ANY_BASIS, True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return y

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.new_ones(1)

    def _frame_bound(self, x: Tensor) -> Tensor:
        return x.new_ones(1)


class _Multiple(LinearOperator):
    def __init__(self, operator: LinearOperator, factor: Number) -> None:
        super().__init__()
        if isinstance(factor, Tensor) and factor.shape[1:].numel() != 1:
            raise ValueError(
                "an operator's factor must be one number or one a sample; see Diagonal"
            )
        self.operator, self._basis, self._commutes = operator, operator._basis, operator._commutes
        self._add_weights((), factor=(factor, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator._apply_to(x)
        return lead(self._like("factor", y), y) * y

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self.operator._adjoint_of(lead(self._like("factor", y), y) * y, shape)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self._like("factor", x).reshape(-1).abs() * self.operator.norm_bound(x)

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        bound, factor = self.operator._frame_bound(x), self._like("factor", x).reshape(-1)
        if bound is None or (is_readable(factor) and not factor.all()):
            return None
        return bound * factor.square()

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self.operator._absolute_sums(x)
        size = self._like("factor", x).abs()
        return lead(size, self._image_like(x)) * rows, lead(size, x) * columns


class _Product(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        if inner._commutes:
            self._basis = common_basis(outer._basis, inner._basis)
        elif outer._basis == ANY_BASIS:
            self._basis = inner._basis
        self._commutes = self._basis is not None and outer._commutes and inner._commutes

    def forward(self, x: Tensor) -> Tensor:
        return self.outer._apply_to(self.inner._apply_to(x))

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if shape is None or self.inner._commutes:
            return self.inner._adjoint_of(self.outer._adjoint_of(y, shape), shape)
        between = self.inner._image_like(y.new_zeros(()).expand(tuple(shape))).shape
        return self.inner._adjoint_of(self.outer._adjoint_of(y, between), shape)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.outer.norm_bound(self.inner._image_like(x)) * self.inner.norm_bound(x)

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        outer, inner = (
            self.outer._frame_bound(self.inner._image_like(x)),
            self.inner._frame_bound(x),
        )
        return None if outer is None or inner is None else outer * inner


class _Total(LinearOperator):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second
        if first._commutes and second._commutes:
            self._basis = common_basis(first._basis, second._basis)
            self._commutes = self._basis is not None

    def forward(self, x: Tensor) -> Tensor:
        a, b = self.first._apply_to(x), self.second._apply_to(x)
        if a.shape != b.shape:
            raise ValueError(f"added operators must give one shape, got {a.shape} and {b.shape}")
        return a + b

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self.first._adjoint_of(y, shape) + self.second._adjoint_of(y, shape)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.first.norm_bound(x) + self.second.norm_bound(x)


class Stack(LinearOperator):
    """Several operators' outputs, of one shape, stacked along a new dimension `dim`."""

    def __init__(self, *operators: LinearOperator, dim: int = 1) -> None:
        super().__init__()
        if not operators or not all(isinstance(each, LinearOperator) for each in operators):
            raise TypeError("operators must be one or more instances of LinearOperator")
        self.operators: Any = nn.ModuleList(operators)
        self.dim, self._basis = dim, common_basis(*(each._basis for each in operators))

    def forward(self, x: Tensor) -> Tensor:
        outputs = [each._apply_to(x) for each in self.operators]
        if len({y.shape for y in outputs}) > 1:
            raise ValueError(
                f"stacked operators must give one shape, got {[tuple(y.shape) for y in outputs]}; "
                "else give each its own term in a sum"
            )
        return torch.stack(outputs, self.dim)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        pairs = zip(self.operators, y.unbind(self.dim), strict=True)
        return reduce(torch.add, (each._adjoint_of(part, shape) for each, part in pairs))

    def norm_bound(self, x: Tensor) -> Tensor:
        return reduce(torch.add, (each.norm_bound(x).square() for each in self.operators)).sqrt()

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sums = [(each._image_like(x), *each._absolute_sums(x)) for each in self.operators]
        rows = torch.stack([row.expand_as(y) for y, row, _ in sums], self.dim)
        return rows, reduce(torch.add, (column for *_, column in sums))


def frozen(module: T, like: Tensor) -> T:
    """A copy for one solve on tensors like this, whose operators work nothing out twice."""
    copy = snapshot(module)
    # The symbolic sizes of torch.compile cannot be keys.
    for part in copy.modules() if isinstance(copy, nn.Module) and is_concrete(like) else ():
        if isinstance(part, LinearOperator):
            part._memo = {}
    return copy


def check_rank(x: Tensor, dims: int, name: str = "x") -> None:
    check_dense(name, x)
    if x.ndim <= dims:
        raise ValueError(
            f"{name} must have a batch dimension and {dims} more to act on, got {tuple(x.shape)}"
        )
