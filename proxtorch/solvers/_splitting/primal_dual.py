"""What Chambolle-Pock, Condat-Vũ and M+LFBF share."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import lead
from proxtorch._weights.placeholders import Schedule
from proxtorch.solvers._driver import PrimalDualScheme, State, Step
from proxtorch.solvers._splitting.iteration import SAFETY, SplittingIteration
from proxtorch.solvers._splitting.lifting import make_problem
from proxtorch.solvers._splitting.parts import Zero, gather_prox
from proxtorch.solvers._splitting.problem import Problem
from proxtorch.solvers._splitting.solver import SplittingSolver
from proxtorch.terms import Term
from proxtorch.terms._base import Map

# What is left for the dual step when the primal one is too long already.
_LEAST_ROOM = 1e-3


class PrimalDualIteration(SplittingIteration):
    """A step is safe if `load`(τ, s) < 1, where s = Σ σ‖L‖²."""

    rule: str

    @abstractmethod
    def load(self, tau: Tensor, s: Tensor) -> Tensor: ...

    @abstractmethod
    def primal_step(self, c: Tensor) -> Tensor:
        """A τ that is safe when s = c²·τ."""

    @abstractmethod
    def room(self, tau: Tensor) -> Tensor:
        """A τ·s that is safe."""

    def prepare(self) -> None:
        problem, (tau, sigma, _) = self.problem, self.given
        count = max(len(problem.g), 1)
        squares = reduce(torch.add, (n.square() for n in problem.norms), 0 * self.balance)
        if tau is None and sigma is None:
            tau = SAFETY * self.primal_step(count**0.5 / self.balance)
        elif tau is None:
            assert sigma is not None
            tau = SAFETY / (self.problem.lipschitz * 2 + sigma * squares)
        if sigma is None:
            s = SAFETY * self.room(tau).clamp_min(_LEAST_ROOM) / tau
            self.sigmas, s = self.spread(s / count), torch.zeros_like(s)  # safe if any s is
        else:
            self.sigmas, s = [lead(sigma, y) for y in self.images], sigma * squares
        self.require(self.load(tau, s), 1, self.rule)
        self.tau = lead(tau, problem.start)
        self.prox_f, self.prox_g = self.maps(self.tau, self.sigmas)

    def maps(self, tau: Tensor, sigmas: Sequence[Tensor]) -> tuple[Map, list[Map]]:
        return self.problem.f._prox_map(self.problem.start, tau), self.proxes(sigmas)

    def dual_step(
        self, duals: State, x: Tensor, sigmas: Sequence[Tensor], proxes: Sequence[Map]
    ) -> State:
        """The prox of σg* at y + σLx, by Moreau's identity."""
        parts = zip(duals, self.problem.forward(x), sigmas, proxes, strict=True)
        shifted = [(y / sigma + image, sigma, prox) for y, image, sigma, prox in parts]
        return tuple(sigma * (v - prox(v)) for v, sigma, prox in shifted)


class Extrapolating(PrimalDualScheme, PrimalDualIteration):
    """Condat and Vũ's algorithm, which without smooth terms is Chambolle and Pock's."""

    def descend(self, old: State, duals: State, k: Step) -> State:
        force = self.problem.adjoint(duals)
        if not isinstance(self.problem.h, Zero):
            force = self.problem.h._gradient_at(old[0]) + force
        return (self.prox_f(old[0] - self.tau * force),)

    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        return self.dual_step(duals, ahead[0], self.sigmas, self.prox_g)


class PrimalDualSolver(SplittingSolver):
    """`dual_step` is σ, for every operator. By default each gets the longest that is safe."""

    def __init__(
        self,
        objective: Term,
        *,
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
            iterations=iterations,
            tol=tol,
            max_iter=max_iter,
            backward_tol=backward_tol,
            anderson=anderson,
        )
        self._add_steps(learn, step=step, dual_step=dual_step)


def primal_dual_problem(x: Tensor, terms: list[Term], differentiate: bool) -> Problem:
    smooth = [term for term in terms if differentiate and term.lipschitz(x) is not None]
    f, g = gather_prox([term for term in terms if term not in smooth], x)
    problem = make_problem(x, f, smooth, g)
    problem.check_proxes()
    return problem
