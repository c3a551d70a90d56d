"""A function as a module: its value, its prox, and its conjugate's prox."""

import enum
from collections.abc import Callable, Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number, Range, check_floating
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import working_dtype
from proxtorch._runtime.extending import allow_numbers
from proxtorch._tensors.autodiff import gradient
from proxtorch._tensors.batch import from_pairs, length, squared, to_pairs, total
from proxtorch._weights.placeholders import Placeholder
from proxtorch._weights.weighted import Weighted
from proxtorch.compiler import stage
from proxtorch.functional._operator import as_parameter
from proxtorch.functional._rounding import peak
from proxtorch.kernels._pointwise import nonzero

if TYPE_CHECKING:
    from proxtorch.linops._base import LinearOperator, Physics


class _Input(enum.Enum):
    INPUT = enum.auto()


#: In place of a term's tensor: whatever the solver that holds the term is called with.
INPUT = _Input.INPUT
Data = Number | _Input | Placeholder
Learn = Iterable[str]
Map = Callable[[Tensor], Tensor]


def check_input(x: Tensor) -> None:
    check_floating("x", x, takes_complex=True)


def by_magnitudes(function: Map, x: Tensor, squares: Tensor) -> Tensor:
    """x with its phases kept, and `function` of its magnitudes, which have these squares."""
    # At zero, so small a size gives the ratio its limit.
    sizes = (squares + torch.finfo(squares.dtype).tiny).sqrt()
    factor = function(sizes) / sizes
    return x * (factor if factor.ndim == x.ndim else factor[:, None])


class Term(Weighted):
    """A function f of each sample of a batch.

    `f(x)` is its value, of shape (B,). Terms combine as `f + g`, `weight * f` and `f @ operator`.
    A subclass writes `forward` and `prox`, or `forward` and `lipschitz` if it is smooth.

    Examples:
        >>> term = 2 * terms.L1() + terms.SquaredError()
        >>> term(torch.tensor([[3.0, -4.0]]))
        tensor([26.5000])
        >>> term.prox(torch.tensor([[3.0, -4.0]]), gamma=1.0)
        tensor([[ 0.5000, -1.0000]])
    """

    convex = True
    #: Whether it is a sum over single elements, so that `prox` takes a γ for each of them.
    separable = False
    #: Whether it grows with its elements' magnitudes alone, which extends it to complex values.
    _of_magnitudes = False
    #: Whether its own formulas hold for complex values.
    _takes_complex = False

    def __init_subclass__(cls) -> None:
        allow_numbers(cls, "lipschitz")

    def __init__(self) -> None:
        super().__init__()
        self._awaited: dict[str, Range] = {}

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        """argmin_u ½‖u − x‖² + gamma·f(u)."""
        raise NotImplementedError(self._refusal())

    def prox_conjugate(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        """The prox of gamma·f*, by Moreau's identity."""
        if not self.convex:
            raise NotImplementedError(
                f"{type(self).__name__} is not convex, so its prox does not give its conjugate's"
            )
        check_input(x)
        step = as_parameter("gamma", (gamma, POSITIVE), x)
        # In this form a point that the prox leaves alone gives exactly zero.
        scaled = x / step
        return (step * (scaled - self.prox(scaled, 1 / step))).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        """∇f, by default from autograd."""
        return gradient(self, x)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        """A Lipschitz constant of ∇f on inputs like x, shape (1,) or (B,); None if not smooth."""
        return None

    def _gradient_at(self, x: Tensor) -> Tensor:
        """∇f within a step. If the compiler cannot trace it, it runs between kernels."""
        return stage(self.gradient, x, like=x)

    def _has_prox(self, x: Tensor) -> bool:
        return type(self).prox is not Term.prox

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        """`prox` for many inputs like x, with whatever they share done once."""
        return lambda v: stage(self.prox, v, gamma, like=v)

    @one_operation
    def _prox_by_map(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        """`prox`, for a term that writes `_prox_map` instead."""
        check_input(x)
        from proxtorch.terms._real_form import in_real_form

        y = x.to(working_dtype(x.dtype))
        term, step = in_real_form(self, y), as_parameter("gamma", (gamma, NONNEGATIVE), y)
        if not y.is_complex():
            return term._prox_map(y, step)(y).to(x.dtype)
        pairs, step = to_pairs(y), step[(None,) * (y.ndim - step.ndim)][:, None]
        return from_pairs(term._prox_map(pairs, step)(pairs)).to(x.dtype)

    def _is_by_magnitudes(self, x: Tensor) -> bool:
        """Whether x is complex, and only its magnitudes count. It refuses what it cannot take."""
        check_input(x)
        if x.is_complex() and not (self._of_magnitudes or self._takes_complex):
            raise TypeError(
                f"{type(self).__name__} is for real values, but x is {x.dtype}; for a real "
                "unknown, give the solver a real start="
            )
        return x.is_complex() and self._of_magnitudes

    def _strong_convexity(self, x: Tensor) -> Tensor | None:
        return None

    def _refusal(self) -> str:
        return (
            f"no prox is known for this {type(self).__name__}; minimise it with a splitting "
            "solver from proxtorch.solvers, such as ChambollePock or CondatVu"
        )

    def _declare(self, learn: Learn, **weights: tuple[Data, Range]) -> None:
        self._awaited |= {name: allowed for name, (v, allowed) in weights.items() if v is INPUT}
        given = {name: (v, allowed) for name, (v, allowed) in weights.items() if v is not INPUT}
        self._add_weights(learn, **given)

    def _like(self, name: str, x: Tensor) -> Tensor:
        """A weight in the dtype that x is computed in."""
        if name in self._awaited and name not in self._ranges:
            raise ValueError(f"{name} is INPUT, which only a solver fills in; give it a tensor")
        return as_parameter(name, (self._weight(name), None), x)

    def __add__(self, other: "Term") -> "Term":
        from proxtorch.terms._sum import Sum

        return Sum(self, other) if isinstance(other, Term) else NotImplemented

    def __radd__(self, other: object) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, weight: Number) -> "Term":
        from proxtorch.terms._calculus import Scaled

        return Scaled(self, weight) if isinstance(weight, Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __matmul__(self, operator: "LinearOperator | Physics") -> "Term":
        from proxtorch.terms._composed import Composed

        return Composed(self, operator)


class Penalty(Term):
    """weight·f, for an f whose prox is in `proxtorch.functional`.

    `_prox` and `_value` both take the declared parameters and the options as keywords.
    """

    _prox: Callable[..., Tensor]
    #: Values of single elements, or of groups with their dimensions kept.
    _value: Callable[..., Tensor]

    def __init__(
        self,
        weight: Data,
        learn: Learn,
        options: dict[str, Any] | None = None,
        **parameters: tuple[Data, Range],
    ) -> None:
        super().__init__()
        self._declare(learn, **parameters, weight=(weight, NONNEGATIVE))
        self._names, self._options = tuple(parameters), options or {}

    def forward(self, x: Tensor) -> Tensor:
        x = x.abs() if self._is_by_magnitudes(x) else x
        values, weight = self._value(x, **self._arguments(x)), self._like("weight", x)
        # Outside the domain the value is infinite, whatever the weight.
        outside = values == torch.inf
        return total(torch.where(outside, torch.inf, weight * values.masked_fill(outside, 0))).to(
            x.real.dtype
        )

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        if self._is_by_magnitudes(x):
            return by_magnitudes(lambda sizes: self.prox(sizes, gamma), x, squared(x))
        step = as_parameter("gamma", (gamma, NONNEGATIVE), x) * self._like("weight", x)
        return self._prox(x, step, **self._arguments(x))

    def _arguments(self, x: Tensor) -> dict[str, Any]:
        return {**{name: self._like(name, x) for name in self._names}, **self._options}


class ConvexSet(Term):
    """The indicator of a closed convex set: 0 inside, to within rounding, and +inf outside.

    A subclass writes `project`, from a batch to its nearest points in the set.

    Args:
        learn: Which of the `parameters` are trainable.
        options: For the built-in sets: their constant options.
        **parameters: For the built-in sets: each parameter, with the range that it may take.

    Examples:
        >>> class Orthant(terms.ConvexSet):
        ...     def project(self, x):
        ...         return x.relu()
        >>> Orthant().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.0000, 0.2500, 3.0000]])
    """

    #: Takes the declared parameters and the options as keywords.
    _project: Callable[..., Tensor]

    def __init__(
        self,
        learn: Learn = (),
        options: dict[str, Any] | None = None,
        **parameters: tuple[Data, Range],
    ) -> None:
        super().__init__()
        self._declare(learn, **parameters)
        self._names, self._options = tuple(parameters), options or {}

    _arguments: Any = Penalty._arguments

    def project(self, x: Tensor) -> Tensor:
        if self._is_by_magnitudes(x):
            return by_magnitudes(self.project, x, squared(x))
        return self._project(x, **self._arguments(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        return self.project(x)

    def forward(self, x: Tensor) -> Tensor:
        return self._indicator(x, 0.0)

    def _indicator(self, x: Tensor, error: Number) -> Tensor:
        """The value, for an x whose entries may each be off by `error` already."""
        with torch.no_grad():
            missed, eps = ((x - self.project(x)).abs() - error).relu(), torch.finfo(x.dtype).eps
            # Relative to the largest entry, no square overflows or vanishes.
            dims = tuple(range(1, x.ndim))
            unit = nonzero(torch.maximum(peak(x, dims), peak(missed, dims)))
            missed, sizes = missed / unit, x.abs() / unit
            if self.separable:  # one large entry must not excuse the others
                outside = total(missed > eps**0.5 * sizes + min(64 * eps, eps**0.5)) > 0
            else:
                outside = length(missed) > eps**0.5 * length(sizes)
            return total(0 * missed).masked_fill(outside, torch.inf)
