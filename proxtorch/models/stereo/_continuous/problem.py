"""One linearised problem, and the choice of the iteration that solves it."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models.stereo._continuous import objective
from proxtorch.models.stereo._continuous.iteration import Refinement
from proxtorch.models.stereo._continuous.linearisation import Linearised
from proxtorch.models.stereo._continuous.priors import FIRST_PRIORS, Prior
from proxtorch.solvers import MLFBF, PPXA, ChambollePock
from proxtorch.solvers._driver import Iteration, State
from proxtorch.solvers._splitting import SplittingIteration

# For the ℓ1 data term and a fixed number of iterations. Tuned on the training scenes.
# M+LFBF keeps its own, as what is safe depends on the penalties.
_STEPS = {"auto": 2.0, "ppxa": 3.0, "mlfbf": None}


class Problem(NamedTuple):
    """All that stays the same from one linearisation to the next."""

    data_term: str
    alpha: float | None
    priors: list[Prior]
    #: The term Σ anchor·huber(u − start), in units of the data term's typical force.
    anchor: Tensor
    start: Tensor
    #: The ends of u, and those of v.
    ranges: list[tuple[float, float]]
    solver: str
    is_unrolled: bool

    def iteration(self, data: Linearised, u: Tensor, v: Tensor) -> tuple[Iteration, State]:
        """With the cold state at u and v."""
        names = tuple(prior.name for prior in self.priors)
        if (self.solver, self.data_term, names) == ("auto", "l1", FIRST_PRIORS):
            zeros = torch.zeros_like(u)
            row = zeros, zeros, self.anchor * self.start, self.anchor
            rows = Linearised(*(torch.cat(pair, 1) for pair in zip(data, row, strict=True)))
            fused = Refinement(rows, self.priors, self.ranges)
            return fused, fused.start(u, v)
        force = objective.typical_force(self.data_term, self.alpha)
        total = objective.data_term(data, self.data_term, self.alpha, self.solver == "ppxa")
        total += objective.pixel_terms(force * self.anchor, self.start, self.ranges)
        total += objective.prior_terms(self.priors, u)
        # Run to a tolerance, a solver balances its own steps.
        step = (_STEPS[self.solver] or 0) / force if self.is_unrolled else 0
        kind = {"ppxa": PPXA, "mlfbf": MLFBF}.get(self.solver, ChambollePock)
        options = {"precondition": True} if kind is ChambollePock else {}
        x = torch.cat([u, (v - 1) / objective.V_UNIT], 1)
        general = kind(total, step=step or None, **options)._set_up(x, None)
        return general, general.start()


def fields(iteration: Iteration, state: State) -> tuple[Tensor, Tensor]:
    """u and v."""
    if not isinstance(iteration, SplittingIteration):
        return state[0], state[1]
    u, v = state[iteration.answer].split(1, 1)
    return u, 1 + v * objective.V_UNIT
