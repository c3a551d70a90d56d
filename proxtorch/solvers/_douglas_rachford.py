"""Douglas-Rachford splitting."""

from typing import Any

from torch import Tensor

from proxtorch._batch import lead
from proxtorch._checks import Range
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

    relaxation = 1.0
    takes_any_step = True

    def prepare(self) -> None:
        step = self.balance if self.given.primal is None else self.given.primal
        self.tau = lead(step, self.problem.start)
        self.sigmas = [1 / self.tau]
        self.prox_f = self.problem.f._prox_map(self.problem.start, self.tau)
        (self.prox_g,) = self.proxes(self.sigmas)

    def step(self, state: State, k: Step) -> State:
        x, y = state
        s = x + self.tau * y + self.relaxation * (self.prox_g(x - self.tau * y) - x)
        x = self.prox_f(s)
        return x, (s - x) / self.tau

    def multipliers(self, state: State) -> State:
        return (-state[1],)


class DouglasRachford(SplittingSolver):
    """Alternates the proxes of two parts of the objective, with any `step`.

    It is the wrong choice when the terms do not fall into two groups with a prox each: use `PPXA`
    or `ADMM`. `relaxation` is between 0 and 2.
    """

    def __init__(self, objective: Term, *, relaxation: float = 1.0, **options: Any) -> None:
        super().__init__(objective, **options)
        RELAXATION.check_constant("relaxation", relaxation)
        self.relaxation = relaxation

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        f, others = gather_prox(terms, x)
        if not others and len(f) > 1:
            f, others = (f[:1], f[1:]) if joined(f[1:])._has_prox(x) else (f, [])
        g, single = joined(others), composed(joined(others))
        if not (g._has_prox(x) or as_quadratic(single.term, single.operator._image_like(x))):
            raise ValueError(
                f"DouglasRachford needs objective to be two parts with a prox each, and "
                f"{describe(others)} has none; use PPXA, ADMM or ChambollePock"
            )
        # Wrapped, so that an operator stays inside g's prox.
        iteration = _DouglasRachford(Problem(x, f, [], [Scaled(g, 1.0) @ Identity()]), given)
        iteration.relaxation = self.relaxation
        return iteration
