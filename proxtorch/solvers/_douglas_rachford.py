"""Douglas-Rachford splitting, and that of Davis and Yin, which adds a gradient step to it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number, Range
from proxtorch._tensors.batch import lead
from proxtorch._weights.placeholders import Schedule
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Identity
from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._splitting import Problem, SplittingIteration, SplittingSolver
from proxtorch.solvers._splitting.iteration import Steps
from proxtorch.solvers._splitting.parts import composed, describe, gather_prox, joined
from proxtorch.terms import Scaled, Term
from proxtorch.terms._sum import as_quadratic

RELAXATION = Range("between 0 and 2", 0, 2)


class _DouglasRachford(SplittingIteration):
    """The usual variable is x + τy, where y is a subgradient of f at x."""

    takes_any_step = True

    def __init__(self, problem: Problem, given: Steps, relaxation: float) -> None:
        self.relaxation = relaxation
        super().__init__(problem, given)

    def prepare(self) -> None:
        self.tau = lead(self.choose_step(), self.problem.start)
        self.sigmas = [1 / self.tau]
        self.prox_f = self.problem.f._prox_map(self.problem.start, self.tau)
        (self.prox_g,) = self.proxes(self.sigmas)

    def choose_step(self) -> Tensor:
        return self.balance if self.given.primal is None else self.given.primal

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        """That of all the terms but g."""
        return y

    def step(self, state: State, k: Step) -> State:
        x, y = state
        s = x + self.tau * y + self.relaxation * (self.prox_g(x - self.tau * self.force(x, y)) - x)
        x = self.prox_f(s)
        return x, (s - x) / self.tau

    def multipliers(self, state: State) -> State:
        return (-self.force(*state),)


class _DavisYin(_DouglasRachford):
    takes_any_step = False

    def choose_step(self) -> Tensor:
        lipschitz, step = self.problem.lipschitz, self.given.primal
        if step is None:
            longest = min(1.0, 2 - self.relaxation) / nonzero(lipschitz)
            step = torch.where(lipschitz > 0, torch.minimum(self.balance, longest), self.balance)
        limit = min(2.0, 4 - 2 * self.relaxation)
        self.require(step * lipschitz, limit, f"step·Lipschitz below {limit:g}")
        return step

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        return y + self.problem.h._gradient_at(x)


class DouglasRachford(SplittingSolver):
    """Alternates the proxes of two parts of the objective, with any `step`.

    It is the wrong choice when the terms do not fall into two groups with a prox each: use `PPXA`
    or `ADMM`.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        relaxation: How far each step goes, between 0 and 2.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.TV1D() + terms.L2Ball(9.0)
        >>> layer = solvers.DouglasRachford(objective)
        >>> layer(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    _kind, _form = _DouglasRachford, "two parts with a prox each"

    def __init__(
        self,
        objective: Term,
        *,
        relaxation: float = 1.0,
        step: Number | Schedule | None = None,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        anderson: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(
            objective,
            step=step,
            iterations=iterations,
            tol=tol,
            max_iter=max_iter,
            backward_tol=backward_tol,
            anderson=anderson,
            learn=learn,
        )
        RELAXATION.check_constant("relaxation", relaxation)
        self.relaxation = relaxation

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        smooth = [
            term for term in terms if self._kind is _DavisYin and term.lipschitz(x) is not None
        ]
        f, others = gather_prox([term for term in terms if term not in smooth], x)
        if not others and len(f) > 1 and not smooth:
            f, others = (f[:1], f[1:]) if joined(f[1:])._has_prox(x) else (f, [])
        g, single = joined(others), composed(joined(others))
        if not (g._has_prox(x) or as_quadratic(single.term, single.operator._image_like(x))):
            raise ValueError(
                f"{type(self).__name__} needs objective to be {self._form}, and "
                f"{describe(others)} has none; use PPXA, ADMM or ChambollePock"
            )
        # Wrapped, so that an operator stays inside g's prox.
        problem = Problem(x, f, smooth, [Scaled(g, 1.0) @ Identity()])
        return self._kind(problem, given, self.relaxation)


class DavisYin(DouglasRachford):
    """Three-operator splitting: a gradient step on the smooth terms, and two proxes for the others.

    Unlike the primal-dual solvers it has one step size, which only the smooth terms limit. It is
    the wrong choice when a term that is not smooth has an operator: use `CondatVu`.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        relaxation: How far each step goes, between 0 and 2.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.Simplex() + terms.TV1D(0.25)
        >>> solvers.DavisYin(objective)(torch.tensor([[1.0, 0.0]]))
        tensor([[0.7500, 0.2500]])
    """

    _kind, _form = _DavisYin, "smooth terms and two parts with a prox each"
