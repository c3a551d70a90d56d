"""A term of a linear operator's output."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._runtime.context import as_tensor_like, wants_shapes_only, widened
from proxtorch._tensors.batch import is_per_sample, lead
from proxtorch.linops import Identity, LinearOperator
from proxtorch.linops._base import Physics, as_operator
from proxtorch.linops._normal import is_direct, normal_solver
from proxtorch.linops._unknowns import Part
from proxtorch.terms._base import Map, Term
from proxtorch.terms._calculus import Derived
from proxtorch.terms._sum import as_quadratic


class Composed(Derived):
    """f(Lx), also written `f @ L`. A solver takes any such term apart.

    It has a prox of its own if L·Lᵀ is a multiple of the identity, as for a unitary map or a tight
    frame's synthesis, or if f is a `SquaredError`. The latter is a linear solve: direct where a
    transform diagonalises LᵀL, else by conjugate gradients.

    Args:
        term: The term f.
        operator: L: a `LinearOperator`, or a linear physics of deepinv.

    Examples:
        >>> terms.Composed(terms.L1(), linops.Differences(1))(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([7.])
    """

    def __init__(self, term: Term, operator: LinearOperator | Physics) -> None:
        operator = as_operator(operator)
        if not isinstance(operator, LinearOperator):
            raise TypeError(
                f"a term composes with a LinearOperator, got {type(operator).__name__}; wrap a "
                "tensor in linops.Matrix, or a function in linops.LinearFunction"
            )
        if isinstance(term, Composed):
            term, operator = term.term, term.operator @ operator
        super().__init__(term)
        self.operator, self.separable = operator, False

    def forward(self, x: Tensor) -> Tensor:
        return self.term(self.operator._apply_to(x))

    def gradient(self, x: Tensor) -> Tensor:
        force = self.term._gradient_at(self.operator._apply_to(x))
        force = self.operator._adjoint_of(force, x.shape)
        return force if x.is_complex() else force.real

    def lipschitz(self, x: Tensor) -> Tensor | None:
        outer = self.term.lipschitz(self.operator._image_like(x))
        return None if outer is None else outer * self.operator.norm_bound(x).square()

    def _has_prox(self, x: Tensor) -> bool:
        """Conjugate gradients do not count: a solver does better to take the term apart."""
        y = self.operator._image_like(x)
        if isinstance(self.operator, Part):
            return self.term._has_prox(y)
        if quadratic := as_quadratic(self.term, y):
            return is_per_sample(quadratic[0], y) and is_direct([self.operator], x)
        return self.operator._frame_bound(x) is not None and self.term._has_prox(y)

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        operator, y, step = self.operator, self.operator._image_like(x), as_tensor_like(gamma, x)
        if isinstance(operator, Part):
            own = lead(step, y) if is_per_sample(step, x) else operator(step.expand_as(x))
            part = self.term._prox_map(y, own)
            return lambda v: operator.replaced(v, part(operator(v)))
        if not is_per_sample(step, x):
            raise ValueError("gamma must be one number, or one a sample, for a composed term")
        step = step.reshape(-1)
        if quadratic := as_quadratic(self.term, y):
            weight, target = quadratic
            # With a long step the pull is large, and its rounding would survive in L's null space.
            if is_per_sample(weight, y) and is_direct([operator], x):
                target = widened(target.expand_as(y))
            pull = operator.adjoint((weight * target).expand_as(y), x.shape) * lead(step, x)
            solve = normal_solver([(1.0, Identity(), None), (step, operator, weight)], x)
            offset = solve(pull).to(x.dtype)
            return lambda v: solve(v) + offset
        bound = operator._frame_bound(x)
        if bound is None and wants_shapes_only():  # the real call will know
            return torch.clone
        if bound is None:
            raise NotImplementedError(self._refusal())
        prox = self.term._prox_map(y, lead(step * bound, y))

        def through_frame(v: Tensor) -> Tensor:
            image = operator._apply_to(v)
            return v + operator._adjoint_of(prox(image) - image, v.shape) / lead(bound, v)

        return through_frame
