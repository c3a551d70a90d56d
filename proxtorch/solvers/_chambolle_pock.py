"""The primal-dual algorithm of Chambolle and Pock."""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import lead, per_sample
from proxtorch._weights.placeholders import Schedule
from proxtorch.kernels._pointwise import nonzero
from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._splitting import Problem, SplittingIteration
from proxtorch.solvers._splitting.iteration import SAFETY, SLOWING, Steps
from proxtorch.solvers._splitting.primal_dual import (
    Extrapolating,
    PrimalDualSolver,
    primal_dual_problem,
)
from proxtorch.terms import Term


class _ChambollePock(Extrapolating):
    rule = "step·dual_step·Σ‖L‖² of at most 1"
    takes_any_step = True

    def load(self, tau: Tensor, s: Tensor) -> Tensor:
        return tau * s * (1 - 1e-6)  # equality is allowed

    def primal_step(self, c: Tensor) -> Tensor:
        return 1 / c

    def room(self, tau: Tensor) -> Tensor:
        return torch.ones_like(tau)


class _Accelerated(_ChambollePock):
    """1/τ grows by half of f's strong convexity at each step, and σ keeps pace."""

    def __init__(self, problem: Problem, given: Steps) -> None:
        convexity = problem.f._strong_convexity(problem.start)
        if convexity is None:
            raise ValueError(
                "accelerate needs a strongly convex term with a prox in objective, such as a "
                "SquaredError with no operator"
            )
        self._convexity = convexity
        super().__init__(problem, given)

    def prepare(self) -> None:
        super().prepare()
        self._first = self.tau, self.sigmas
        # Above 2 the step would shrink faster than the proof allows.
        self._rate = (lead(self._convexity, self.tau) * self.tau / 2).clamp_max(2)

    def descend(self, old: State, duals: State, k: Step) -> State:
        tau = self._first[0] / (1 + self._rate * k)
        prox = self.problem.f._prox_map(self.problem.start, tau)
        return (prox(old[0] - tau * self.problem.adjoint(duals)),)

    def extrapolation(self, k: Step) -> Tensor:
        return (1 + self._rate * k) / (1 + self._rate * (k + 1))

    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        sigmas = [lead(1 + self._rate * (k + 1), sigma) * sigma for sigma in self._first[1]]
        return self.dual_step(duals, ahead[0], sigmas, self.proxes(sigmas))

    def is_free(self) -> bool:
        return False

    def movement(self, previous: State, state: State) -> Tensor:
        """That of one plain step, since the two states do not tell where the schedule is."""
        old, duals = state[:1], state[1:]
        (x,) = super().descend(old, duals, 0)
        return super().movement(state, (x, *super().ascend(duals, (2 * x - old[0],), 0)))

    def adapt(self, state: State, steps: int) -> bool:
        """The schedule takes the place of balancing, and the plain step follows it now and then."""
        if steps < self._next_change:
            return False
        now, self._next_change = 1 + self._rate * steps, SLOWING * steps
        self.tau, self.sigmas = self._first[0] / now, [lead(now, s) * s for s in self._first[1]]
        self.prox_f, self.prox_g = self.maps(self.tau, self.sigmas)
        return True

    def settled(self) -> SplittingIteration:
        plain = _ChambollePock(self.problem, self.given)
        plain.balance = plain.balance / 20  # about where the schedule spends its time
        return plain.settled()


class _Preconditioned(_ChambollePock):
    """A step for each element, from the row and column sums of |L|. `step` scales the primal ones.

    A term that is not separable gets the shortest of its elements' steps.
    """

    def _primal_step(self) -> Tensor:
        return self.balance if self.given.primal is None else self.given.primal

    def prepare(self) -> None:
        problem, x, scale = self.problem, self.problem.start, self._primal_step()
        sums = [term.operator._absolute_sums(x) for term in problem.g]
        weighted = (c / lead(norm, x) for (_, c), norm in zip(sums, problem.norms, strict=True))
        columns = reduce(torch.add, weighted, x.new_zeros(()))
        self.tau = SAFETY * lead(scale, x) / _suited(columns, problem.f, x)
        parts = zip(sums, problem.g, problem.norms, self.images, strict=True)
        self.sigmas = [
            1 / (lead(scale * norm, y) * _suited(rows, term.term, y))
            for (rows, _), term, norm, y in parts
        ]
        self.prox_f, self.prox_g = self.maps(self.tau, self.sigmas)


def _suited(sums: Tensor, term: Term, x: Tensor) -> Tensor:
    return nonzero(sums if term.separable else lead(per_sample(torch.amax, sums, x), x))


class ChambollePock(PrimalDualSolver):
    """The primal-dual algorithm of Chambolle and Pock, which needs a prox for each term.

    It solves no linear system, and applies each operator and its adjoint once a step.
    It is the wrong choice when a smooth term has no prox (use `CondatVu`), or when many digits are
    wanted and `ADMM` has a direct linear solve.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        accelerate: Shrink the primal step on a schedule, which needs a strongly convex term.
        precondition: Give each element its own step, which helps when an operator's rows or columns
            differ much in size.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        dual_step: The dual step, for every operator. By default each gets the longest that is safe.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1() @ linops.Differences(1)
        >>> solvers.ChambollePock(objective)(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    def __init__(
        self,
        objective: Term,
        *,
        accelerate: bool = False,
        precondition: bool = False,
        step: Number | Schedule | None = None,
        dual_step: Number | Schedule | None = None,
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
            dual_step=dual_step,
            iterations=iterations,
            tol=tol,
            max_iter=max_iter,
            backward_tol=backward_tol,
            anderson=anderson,
            learn=learn,
        )
        if precondition and (accelerate or "dual_step" in {*self._ranges, *self._placeholders}):
            raise ValueError("precondition goes with neither accelerate nor dual_step")
        self.accelerate, self.precondition = accelerate, precondition

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        problem = primal_dual_problem(x, terms, differentiate=False)
        if self.accelerate:
            return _Accelerated(problem, given)
        return (_Preconditioned if self.precondition else _ChambollePock)(problem, given)
