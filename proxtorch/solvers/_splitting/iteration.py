"""What the splitting iterations share: their state, their residual, and balancing their steps."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._runtime.context import is_readable
from proxtorch._runtime.warnings import ConvergenceWarning
from proxtorch._tensors.batch import lead, ratio, zero_rows
from proxtorch.kernels._pointwise import nonzero
from proxtorch.solvers._driver import Iteration, State
from proxtorch.solvers._rounding import ULPS, length
from proxtorch.solvers._splitting.certificate import Certificate
from proxtorch.solvers._splitting.parts import Zero, describe
from proxtorch.solvers._splitting.pieces import Roles
from proxtorch.solvers._splitting.problem import Problem
from proxtorch.terms import Sum
from proxtorch.terms._base import Map

#: Default steps stay this far inside the bound that convergence needs.
SAFETY = 0.99
# Rebalancing grows rarer by this factor, so that runs with fixed steps grow ever longer.
SLOWING = 1.4
_LARGEST_CHANGE, _FURTHEST = 100.0, 1e8


class Steps(NamedTuple):
    """The steps that the user gave, each (1,) or (B,), and whether an unsafe one is an error."""

    primal: Tensor | None
    dual: Tensor | None
    strict: bool


class SplittingIteration(Iteration):
    """The state is x, a dual variable for each g, and then whatever else the algorithm keeps.

    The duals are never scaled by a step, so a state stays valid when the steps change.
    """

    #: The primal step, which broadcasts against x, and a dual one for each g.
    tau: Tensor
    sigmas: Sequence[Tensor] = ()
    #: Which part of the state is the solution.
    answer = 0
    plain_looks = 3
    #: Whether no gradient limits the primal step.
    takes_any_step = False
    #: The share of the duals that an algorithm which can forget them carries into each step.
    recall = 1.0

    def __init__(self, problem: Problem, given: Steps) -> None:
        self.problem, self.given = problem, given
        #: The ratio of a change in x to the change in force that goes with it.
        self.balance = 1 / nonzero(problem.curvature)
        self._first_balance, self._reach = self.balance.detach(), length(problem.start.detach())
        self._anchor: State | None = None
        self._next_change = 0.0
        self.images = problem.images()
        self.prepare()
        self._opening = self.tau, self.sigmas

    @abstractmethod
    def prepare(self) -> None:
        """Choose the steps from `balance` and `given`, and build what depends on them."""

    def start_balanced_at(self, balance: Tensor) -> None:
        """For a model that knows better than the curvature does."""
        self.balance, self._first_balance = balance, balance.detach()
        self.prepare()
        self._opening = self.tau, self.sigmas

    def on(self, problem: Problem) -> Self:
        """The same algorithm on a problem whose terms are grouped in the same way."""
        twin = copy.copy(self)
        SplittingIteration.__init__(twin, problem, self.given)
        return twin

    def is_free(self) -> bool:
        """Whether a run to a tolerance may choose other steps."""
        return self.given.primal is None and self.given.dual is None and self.problem.is_convex

    def by_part(self, primal: Tensor, duals: Sequence[Tensor]) -> State:
        """A tensor for each part of the state, from one for the parts like x and one a dual."""
        return primal, *duals, *([primal] if self.answer else [])

    def units(self, state: State) -> State:
        return self.by_part(self.tau.detach().sqrt(), [s.detach().sqrt() for s in self.sigmas])

    def start(self) -> State:
        x = self.problem.start
        return x, *map(zero_rows, self.images), *([x] if self.answer else [])

    def energy(self, state: State) -> Tensor:
        return self.problem.energy(state[self.answer])

    def unfused(self) -> str:
        terms = [self.problem.f, self.problem.h, *self.problem.g]
        parts = (p for term in terms for p in (term if isinstance(term, Sum) else [term]))
        return f"a splitting solver on {describe([p for p in parts if not isinstance(p, Zero)])}"

    def duals(self, state: State) -> State:
        return state[1 : 1 + len(self.problem.g)]

    def proxes(self, sigmas: Sequence[Tensor]) -> list[Map]:
        """The prox of g/σ, for each g."""
        triples = zip(self.problem.g, self.images, sigmas, strict=True)
        return [term.term._prox_map(y, 1 / sigma) for term, y, sigma in triples]

    def spread(self, step: Tensor) -> list[Tensor]:
        """A dual step for operators of norm 1, as one for each operator."""
        pairs = zip(self.problem.norms, self.images, strict=True)
        return [lead(step / norm.square(), y) for norm, y in pairs]

    def require(self, load: Tensor, limit: float, rule: str) -> None:
        """Report steps that break the rule `load` < `limit`."""
        if not is_readable(load) or (load < limit).all():
            return
        message = f"step is too long to converge: it needs {rule}"
        if self.given.strict:
            raise ValueError(f"{message}, which is {load.max():.4g}; shorten it or leave it out")
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def residual(self, previous: State, state: State) -> Tensor:
        """The iteration must have settled, and the energy must be shown to be near the least."""
        return torch.maximum(self.movement(previous, state), self.doubt(state))

    def least_residual(self, previous: State, state: State) -> Tensor:
        return self.movement(previous, state)

    def doubt(self, state: State) -> Tensor:
        return self.certificate(state[self.answer], self.multipliers(state))

    @cached_property
    def certificate(self) -> Certificate:
        """Made when first read, so that a fixed number of steps does not pay for it."""
        roles, (tau, sigmas) = self.roles(), self._opening
        return Certificate(self.problem, roles, tau, sigmas[len(sigmas) - len(roles.g) :])

    def roles(self) -> Roles:
        return Roles(self.problem.f, self.problem.h, self.problem.g)

    def multipliers(self, state: State) -> State:
        """The estimate of a subgradient of each g of `roles`."""
        return self.duals(state)

    def movement(self, previous: State, state: State) -> Tensor:
        """The last step's change in x and in the duals, relative to the problem's largest scales.

        It sets how many digits x has in a well-scaled problem, but proves nothing by itself. The
        duals have no part in their own scale, since they grow without bound when a problem is
        infeasible.
        """
        size = torch.maximum(self._reach, length(state[0]))
        forces = self._force(self.duals(state)) + self.problem.curvature * size
        worst = ratio(_change(previous[0], state[0], self.tau), forces)
        parts = self.duals(previous), self.duals(state), self.sigmas, self.problem.norms
        for old, new, sigma, norm in zip(*parts, strict=True):
            worst = torch.maximum(worst, ratio(_change(old, new, sigma), norm * size))
        return worst

    def adapt(self, state: State, steps: int) -> bool:
        """Balance the steps by how far x and the duals have moved since the last time.

        After Applegate and others, "Practical large-scale linear programming using primal-dual
        hybrid gradient".
        """
        self._reach.clamp_min_(length(state[0]))  # In place, as a traced residual holds it.
        can_change = self.is_free() and (self.problem.g or self.takes_any_step)
        if not can_change or steps < self._next_change:
            return False
        anchor, self._anchor = self._anchor, tuple(part.clone() for part in state)
        self._next_change = SLOWING * steps
        if anchor is None:
            return False
        moves = tuple(new - old for old, new in zip(anchor, state, strict=True))
        primal, dual = length(moves[0]), self._force(self.duals(moves))
        factor = (primal / (dual * self.balance)).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        # With no force to wait for, an implicit step gets there sooner the longer it is.
        is_known = (primal > 0) & ((dual > 0) | self.takes_any_step)
        balance = self.balance * torch.where(is_known, factor.sqrt(), 1)
        self.balance = balance.clamp(
            self._first_balance / _FURTHEST, self._first_balance * _FURTHEST
        )
        self.prepare()
        return True

    def lengthen(self, factor: Tensor) -> bool:
        self.given = self.given._replace(primal=self._primal_step() * factor.to(self.tau))
        self.prepare()
        self._opening = self.tau, self.sigmas
        return True

    def _primal_step(self) -> Tensor:
        """What would have to be given for the steps that are in use."""
        return self.tau.reshape(-1)

    def settled(self) -> "SplittingIteration":
        self.prepare()  # again, as `adapt` ran without gradients
        return self

    def _force(self, duals: State) -> Tensor:
        sizes = (norm * length(y) for norm, y in zip(self.problem.norms, duals, strict=True))
        return reduce(torch.hypot, sizes, torch.zeros_like(self._reach))


def _change(old: Tensor, new: Tensor, step: Tensor) -> Tensor:
    """The change per unit step, less what rounding accounts for."""
    rounding = ULPS * torch.finfo(new.dtype).eps * length(new / step)
    return (length((new - old) / step) - rounding).relu()
