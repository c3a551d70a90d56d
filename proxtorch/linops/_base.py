"""Linear operators, and their algebra."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from inspect import CO_VARARGS, isfunction, signature
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import FINITE, Number, check_dense
from proxtorch._runtime.context import is_concrete, is_readable
from proxtorch._runtime.extending import allow_numbers, is_users
from proxtorch._tensors.autodiff import pull_back
from proxtorch._tensors.batch import lead, to_pairs
from proxtorch._weights.snapshot import snapshot
from proxtorch._weights.weighted import Weighted
from proxtorch.compiler import shape_of, stage
from proxtorch.functional._operator import as_parameter
from proxtorch.linops._measuring import MARGIN, check_linear, estimated_norm, random_like

Shape = Sequence[int]
T = TypeVar("T")


class Basis(NamedTuple):
    """A transform of the last `dims` dimensions that diagonalises LᵀL."""

    name: str
    dims: int = 0


ANY_BASIS, PIXELS, DENSE = Basis("any"), Basis("pixels"), Basis("dense", 1)
#: The same for complex vectors, held as pairs of real ones.
DENSE_IN_PAIRS = Basis("dense", 2)


def is_dense(basis: Basis | None) -> bool:
    return basis in (DENSE, DENSE_IN_PAIRS)


def common_basis(*bases: Basis | None) -> Basis | None:
    distinct = set(bases) - {ANY_BASIS} or {ANY_BASIS}
    return distinct.pop() if len(distinct) == 1 else None


class LinearOperator(Weighted):
    """A linear map L of each sample of a batch.

    Operators combine as `A @ B`, `A + B`, `A - B` and `number * A`. A subclass needs only
    `forward`. It may write `adjoint` and `norm_bound` for speed, and `check_adjoint` tests them.

    Examples:
        >>> class Blur(linops.LinearOperator):
        ...     def forward(self, x):
        ...         return (x + x.roll(1, -1)) / 2
        >>> Blur().adjoint(torch.tensor([[0.0, 2.0, 0.0]]))
        tensor([[1., 1., 0.]])
    """

    #: Where LᵀL is diagonal, if that is known.
    _basis: Basis | None = None
    #: Whether L itself is diagonal there, and so keeps the shape.
    _commutes = False
    #: Whether it is known to act on real and imaginary parts alike, unless a weight is complex.
    _is_real = False
    #: What has been worked out already. Only a solver's own copy, which never changes, has it.
    _memo: dict[Hashable, Any] | None = None

    def __init_subclass__(cls) -> None:
        allow_numbers(cls, "norm_bound")
        own = vars(cls).get("adjoint")
        if (
            isfunction(own)
            and len(signature(own).parameters) == 2
            and not own.__code__.co_flags & CO_VARARGS
        ):
            cls.adjoint = lambda self, y, shape=None: own(self, y)  # type: ignore[method-assign]

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        """Lᴴy, by default from autograd.

        `shape` is that of L's input, for operators whose output does not tell it. Without it the
        default takes the attribute `shape`, that of one sample, or else y's.
        """
        sample = shape[1:] if shape is not None else getattr(self, "shape", None) or y.shape[1:]
        try:
            return pull_back(self.forward, y.new_zeros(len(y), *sample), y)
        except RuntimeError as error:
            if shape is None and not isinstance(error, NotImplementedError):
                error.add_note(
                    f"{type(self).__name__} took its input to be {tuple(sample)}; if it is not, "
                    "set its shape, or give the solver start="
                )
            raise

    def norm_bound(self, x: Tensor) -> Tensor:
        """An upper bound of L's norm on inputs like x, shape (1,) or (B,).

        By default it is 5 % above an estimate, which takes 40 products with L and its adjoint.
        """

        def estimate() -> Tensor:
            with torch.no_grad():
                check_linear(type(self).__name__, self, random_like(x))
            return MARGIN * estimated_norm(self, lambda y: self.adjoint(y, x.shape), x)

        return self._once(("norm", x.shape, x.dtype), estimate)

    def _has_own_adjoint(self) -> bool:
        return type(self).adjoint is not LinearOperator.adjoint

    def _real_and_imaginary(self, x: Tensor) -> "Parts | None":
        """Real operators A and B such that L = A + iB on inputs like x, if they are known."""
        return Parts(self, None) if self._is_real and not is_users(type(self)) else None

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
        value = as_parameter(name, (self._weight(name), None), x)
        return value if value.is_complex() else value.to(x.real.dtype)

    def __matmul__(self, other: "LinearOperator | Physics") -> "LinearOperator":
        inner = as_operator(other)
        return _Product(self, inner) if isinstance(inner, LinearOperator) else NotImplemented

    def __rmatmul__(self, other: "Physics") -> "LinearOperator":
        outer = as_operator(other)
        return _Product(outer, self) if isinstance(outer, LinearOperator) else NotImplemented

    def __mul__(self, factor: Number) -> "LinearOperator":
        return _Multiple(self, factor) if isinstance(factor, Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Total(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other


class Parts(NamedTuple):
    real: LinearOperator
    imaginary: LinearOperator | None

    def times(self, re: Tensor, im: Tensor) -> tuple[Tensor, Tensor]:
        return self._combine(re, im, lambda operator, x: operator._apply_to(x))

    def adjoint_times(self, re: Tensor, im: Tensor, shape: Shape | None) -> tuple[Tensor, Tensor]:
        """Swapping the parts before and after has the effect of conjugating the operator."""
        im, re = self._combine(im, re, lambda operator, y: operator._adjoint_of(y, shape))
        return re, im

    def adjoint_of_complex(self, y: Tensor, shape: Shape | None) -> Tensor:
        pairs = to_pairs(y)
        return torch.complex(*self.adjoint_times(pairs[:, 0], pairs[:, 1], shape))

    def _combine(
        self, re: Tensor, im: Tensor, apply: Callable[[LinearOperator, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        a, b = self
        if b is None:
            return apply(a, re), apply(a, im)
        return apply(a, re) - apply(b, im), apply(a, im) + apply(b, re)


@runtime_checkable
class Physics(Protocol):
    """What deepinv calls a linear physics."""

    def A(self, x: Tensor) -> Tensor: ...
    def A_adjoint(self, y: Tensor) -> Tensor: ...


class _Physics(LinearOperator):
    _is_opaque = True

    def __init__(self, physics: Physics) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self.physics.A_adjoint(y)


def as_operator(x: "T | Physics") -> "T | LinearOperator":
    return _Physics(x) if isinstance(x, Physics) and not isinstance(x, LinearOperator) else x


class Identity(LinearOperator):
    """x itself.

    It serves in sums and stacks of operators.

    Examples:
        >>> (linops.Identity() - 0.5 * linops.Identity())(torch.tensor([[3.0, -4.0]]))
        tensor([[ 1.5000, -2.0000]])
    """

    _basis, _commutes, _is_real = ANY_BASIS, True, True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return y

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)

    def _frame_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)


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
        bounds = self.first.norm_bound(x), self.second.norm_bound(x)
        return torch.hypot(*bounds) if acts_apart(self.first, self.second) else torch.add(*bounds)


class Stack(LinearOperator):
    """Several operators' outputs, of one shape, stacked along a new dimension `dim`.

    Args:
        *operators: One or more operators.
        dim: Where the new dimension goes.

    Examples:
        >>> linops.Stack(linops.Identity(), 2 * linops.Identity())(torch.tensor([[3.0, -4.0]]))
        tensor([[[ 3., -4.],
                 [ 6., -8.]]])
    """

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


def unknowns_in(module: nn.Module) -> set[str]:
    """The names of the unknowns that it acts on, if there are several in its objective."""
    return {part.name for part in module.modules() if hasattr(part, "_selects")}  # type: ignore[misc]


def acts_apart(first: LinearOperator, second: LinearOperator) -> bool:
    """Whether the two act on different unknowns."""
    return bool(own := unknowns_in(first)) and own.isdisjoint(unknowns_in(second))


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
