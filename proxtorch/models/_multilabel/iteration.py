"""Chambolle-Pock on the lifted problem, with the three splittings of Pustelnik and Condat."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from proxtorch._runtime.context import is_readable
from proxtorch._tensors.batch import flat, lead, ratio, total
from proxtorch.compiler import stage
from proxtorch.functional import project_box, project_l2_ball
from proxtorch.functional._groups import norm
from proxtorch.kernels import find_kernels
from proxtorch.kernels._fused import FusedStep
from proxtorch.kernels._pointwise import nonzero
from proxtorch.models._certificates import relative_gap
from proxtorch.models._multilabel.problem import LiftedProblem, SimplexProblem, in_order
from proxtorch.solvers._driver import PrimalDualScheme, State, Step
from proxtorch.solvers._driver.solver import warm_start

# For weights near 1. The paper finds about the same.
_PRIMAL_STEP = 0.2
_NEWTON_STEPS = 50
# No energy is left if it is this share of the least differences between costs, in so many rows.
_NEGLIGIBLE, _ROWS = 1e-4, 16


def _order_pairs(levels: Tensor, first: int) -> Tensor:
    """Order every other pair of adjacent levels, from level `first` on."""
    rise = levels.diff(dim=2).relu() / 2
    rise = rise * (torch.arange(rise.shape[2], device=rise.device)[:, None] % 2 == first)
    return levels + torch.nn.functional.pad(rise, (0, 0, 1, 1)).diff(dim=2)


#: The projections on the order constraints that each splitting gives a dual variable.
SPLITTINGS: dict[str, list[Callable[[Tensor], Tensor]]] = {
    "minimal": [],
    "intermediate": [in_order],
    "full": [partial(_order_pairs, first=0), partial(_order_pairs, first=1)],
}


class Lifting(PrimalDualScheme):
    """The state is θ, a dual for each penalty, and one for each split constraint."""

    certifies, check_every = True, 20

    def __init__(self, problem: LiftedProblem, splitting: str) -> None:
        self.problem, self.cones = problem, SPLITTINGS[splitting]
        # In the paper's units, with D divided by √8, this is K.
        load = (problem.linear is not None) + 4 * (problem.potts is not None) + len(self.cones)
        room = 1 / _PRIMAL_STEP - (0 if problem.smoothing is None else 2)
        self.steps = _PRIMAL_STEP, room / (8 * load)
        fusable = problem.bound is None and not self.cones
        tensors = problem.slopes, problem.gaps, problem.linear, problem.potts, problem.smoothing
        self._kernels = find_kernels("multilabel", *tensors) if fusable else None

    def start(self, init: State | None, guess: Tensor | None) -> State:
        slopes, problem = self.problem.slopes, self.problem
        batch, height, count, width = slopes.shape
        sizes = (count, problem.linear), (count + 1, problem.potts)
        counts, zeros = [n for n, weight in sizes if weight is not None], slopes.new_zeros(width)
        first = (
            problem.start(None) + zeros
            if guess is None
            else problem.start(guess.transpose(1, 2).to(slopes))
        )
        duals = (zeros.expand(batch, height, n, 2, width) for n in counts)
        cold = first.expand_as(slopes), *duals, *(zeros.expand_as(slopes) for _ in self.cones)
        if init is None:
            return cold
        # The gap certifies only duals within their bounds, which may have changed.
        levels, *rest = warm_start(init, cold)
        kept = (
            rest[: len(counts)]
            if problem.bound is not None
            else self._project(rest[: len(counts)], 0)
        )
        return levels, *kept, *rest[len(counts) :]

    def descend(self, old: State, duals: State, k: Step) -> State:
        levels, duals, splits = self._parts((*old, *duals))
        moved = levels - self.steps[0] * sum(splits, self._force(levels, duals))
        if self.cones:
            return (project_box(moved, 0.0, 1.0),)
        return (stage(self.problem.project, moved, like=moved),)

    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        sigma, (levels, duals, splits) = self.steps[1], self._parts((*ahead, *duals))
        risen = [
            y + sigma * D(levels) for y, D in zip(duals, self.problem.variations(), strict=True)
        ]
        shifted = [y + 8 * sigma * levels for y in splits]
        cones = (
            y - stage(project, y, like=y, opaque=True)
            for y, project in zip(shifted, self.cones, strict=True)
        )
        return *self._project(risen, sigma), *cones

    def _parts(self, state: State) -> tuple[Tensor, State, State]:
        end = len(state) - len(self.cones)
        return state[0], state[1:end], state[end:]

    def _force(self, levels: Tensor, duals: State) -> Tensor:
        pairs = zip(duals, self.problem.variations(), strict=True)
        return sum((D.adjoint(y) for y, D in pairs), self.problem.gradient(levels))

    def _project(self, duals: list[Tensor], sigma: float) -> list[Tensor]:
        radii = [D.radius for D in self.problem.variations()]
        if self.problem.bound is not None:
            find = partial(_multiplier, radii, sigma * self.problem.bound)
            multiplier = stage(find, *duals, like=duals[0].shape[:1], opaque=True)
            radii = [lead(multiplier, radius) * radius for radius in radii]
        return [project_l2_ball(y, radius, 3) for y, radius in zip(duals, radii, strict=True)]

    def fused(self) -> FusedStep | None:
        if self._kernels is None:
            return None
        problem, absent = self.problem, self.problem.slopes.new_zeros(1, 1, 1, 1)
        weights = problem.linear, problem.potts, problem.smoothing
        inputs = problem.slopes, *(absent if w is None else w for w in weights)
        present = *(w is not None for w in weights), isinstance(problem, SimplexProblem)
        return self._kernels.Step(inputs, problem.gaps, present, self.steps)

    def levels(self, state: State) -> Tensor:
        return self.problem.project(state[0]) if self.cones else state[0]

    def probabilities(self, state: State) -> Tensor:
        return self.problem.probabilities(self.levels(state))

    def energy(self, state: State) -> Tensor:
        problem = self.problem
        is_tracked = torch.is_grad_enabled() and state[0].requires_grad
        if hasattr(self._measurer, "measure") and not is_tracked:
            return problem.floor + problem.scale * self._measurer.measure(state)[1]
        levels = self.levels(state)
        above = problem.smooth_value(levels) + (self._price(levels) if problem.bound is None else 0)
        return problem.floor + problem.scale * above

    def _price(self, levels: Tensor) -> Tensor:
        return torch.stack([D.value(D(levels)) for D in self.problem.variations()]).sum(0)

    def residual(self, previous: State, state: State) -> Tensor:
        """The duality gap, relative to the energy above each pixel's least cost."""
        rounding, zero = self._rounding
        if hasattr(self._measurer, "measure"):
            gap, above = self._measurer.measure(state)
            return relative_gap(gap, above, rounding, zero)
        levels, duals, bound = self.levels(state), self._parts(state)[1], self.problem.bound
        pairs = list(zip(duals, self.problem.variations(), strict=True))
        work = torch.stack([total(y * D(levels)) for y, D in pairs]).sum(0)
        gap = self.problem.vertex_gap(self._force(levels, duals), levels)
        price, above = self._price(levels), self.problem.smooth_value(levels)
        if bound is None:
            return relative_gap(gap + price - work, above + price, rounding, zero)
        used = [flat(norm(y, (3,)) / nonzero(D.radius)).amax(1) for y, D in pairs]
        gap = gap + (torch.stack(used).amax(0) * bound - work).abs()
        excess = ratio(price - bound - rounding, bound + 1)
        return torch.maximum(relative_gap(gap, above, rounding, zero), excess)

    @cached_property
    def _rounding(self) -> tuple[Tensor, Tensor]:
        """The gap that the levels' last digits can make, and the energy that counts as none."""
        slopes = self.problem.slopes.detach()
        eps, pixels = torch.finfo(slopes.dtype).eps, slopes.shape[1] * slopes.shape[3]
        rounding = slopes.new_full((1,), eps * slopes.shape[1:].numel())
        sizes = slopes[:, :: slopes.shape[1] // _ROWS + 1].abs()
        margins = torch.where(sizes > 0, sizes, sizes.amax(2, keepdim=True)).amin(2)
        # Under a large weight all costs are below the rounding, but they still choose the label.
        negligible = _NEGLIGIBLE * pixels * flat(margins).mean(1)
        if isinstance(self.problem, SimplexProblem):
            return rounding, torch.where(negligible > 0, negligible.minimum(rounding), rounding)
        cancelled = rounding + eps * pixels * flat(sizes.sum(2)).mean(1)
        return rounding, torch.where(negligible > 0, negligible.minimum(cancelled), rounding)

    @cached_property
    def _measurer(self) -> Any:
        return self.fused()


def _multiplier(radii: list[Tensor], budget: Tensor, *duals: Tensor) -> Tensor:
    """(B,): the least t ≥ 0 with Σ radius·max(‖dual‖ − t·radius, 0) ≤ budget, by Newton steps."""
    sizes = [norm(y, (3,)) for y in duals]
    weights = torch.cat([flat(r.expand_as(size)) for r, size in zip(radii, sizes, strict=True)], 1)
    lengths = torch.cat([flat(size) for size in sizes], 1)

    def improved(t: Tensor) -> Tensor:
        active = weights * (lengths > t[:, None] * weights)
        return (((active * lengths).sum(1) - budget) / nonzero((active * weights).sum(1))).relu()

    t = lengths.new_zeros(len(lengths))
    with torch.no_grad():
        for _ in range(_NEWTON_STEPS):
            following = torch.maximum(improved(t), t)
            if is_readable(t) and torch.equal(following, t):
                break
            t = following
    # From just below, as with no budget the last active entry sits exactly at t.
    return improved(t * (1 - 16 * torch.finfo(t.dtype).eps))
