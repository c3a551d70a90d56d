"""How far a state's energy may be above the least, in any units.

Take true subgradients yᵢ of the terms gᵢ(Lᵢx), each at some point vᵢ. By convexity,

    E(x) − E(x*) ≤ Σ [gᵢ(Lᵢx) − gᵢ(vᵢ) − ⟨yᵢ, Lᵢx − vᵢ⟩] + ⟨Σ Lᵢᵀyᵢ, x − x*⟩.

The first sum is the duality gap, and is computed. The second part vanishes when the forces Lᵢᵀyᵢ
balance. Their sum is compared, direction by direction, with the forces that make it up, which tells
by what share the yᵢ would have to change for an exact balance.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead, ratio
from proxtorch.linops import Identity
from proxtorch.linops._gains import probes
from proxtorch.solvers._driver import State
from proxtorch.solvers._rounding import ULPS, exact_fit_share, length, rms
from proxtorch.solvers._splitting.directions import Directions, other_directions
from proxtorch.solvers._splitting.forces import Force, Reading
from proxtorch.solvers._splitting.parts import Zero
from proxtorch.solvers._splitting.pieces import Piece, Roles, is_plain, peel, piece, summands
from proxtorch.solvers._splitting.problem import Problem

# The forces must balance to this many times `tol`. The energy's error is of the same order at a
# kink, and of its square elsewhere.
_SLACK = 30.0
# A direction whose gain is below this many units in the last place counts as having none.
_WEAKEST = 300.0
# An element that tends to zero is exact once it is lost in the rounding of this share of its start.
_OF_START = 0.01


class _Dual(NamedTuple):
    """A term whose force the solver keeps as a dual variable."""

    force: Force
    #: Its place among the duals, and the solver's step for its prox.
    place: int
    step: Tensor
    #: The places of the smooth terms whose gradients that dual includes.
    peeled: range


class Certificate:
    """A pure function of an answer and its duals. All that it holds is measured when it is made."""

    @torch.no_grad()
    def __init__(
        self, problem: Problem, roles: Roles, tau: Tensor, sigmas: Sequence[Tensor]
    ) -> None:
        x = problem.start.detach()
        from_f, f = problem.peel(roles.f)
        smooth = [piece(term, x) for term in (*summands(roles.h), *from_f)]
        split: list[tuple[Piece, int, range]] = []
        for index, term in enumerate(roles.g):
            peeled, rest = peel(term.term, x) if is_plain(term) else ([], term)
            places = range(len(smooth), len(smooth) + len(peeled))
            smooth += [piece(each, x) for each in peeled]
            if not isinstance(rest, Zero):
                whole = Piece(rest, Identity(), None) if is_plain(term) else piece(term, x)
                split.append((whole, index, places))
        weighted = [(p.operator, _row_weights(p, x)) for p in (*smooth, *(s[0] for s in split))]
        self.directions = [Directions(), *other_directions(weighted, x)]
        self.smooth = [Force(each, x, self.directions) for each in smooth]
        self.duals = [
            _Dual(Force(each, x, self.directions), index, 1 / sigmas[index].detach(), places)
            for each, index, places in split
        ]
        self.f = (
            None if isinstance(f, Zero) else Force(Piece(f, Identity(), None), x, self.directions)
        )
        self.tau, self.eps = tau.detach(), torch.finfo(x.dtype).eps
        self.forces = [*self.smooth, *(d.force for d in self.duals), *filter(None, [self.f])]
        bare = [f.lipschitz is None and isinstance(f.operator, Identity) for f in self.forces]
        gains = (f.columns for f, is_bare in zip(self.forces, bare, strict=True) if not is_bare)
        unseen = reduce(torch.add, gains, torch.zeros_like(x)) == 0
        #: For each term that leaves it to the others to tell the units, where they do not.
        self.unseen = [unseen if is_bare else None for is_bare in bare]
        self.near_zero, self.pattern = _OF_START * x.abs(), next(probes(x, 1))

    def __call__(self, x: Tensor, duals: State) -> Tensor:
        """The larger of the forces' imbalance and the square of the relative gap, shape (B,)."""
        readings, net, sizes = self._read(x, duals)
        pairs = list(zip(self.forces, readings, strict=True))
        magnitude = x.abs() + self.near_zero
        noise = _add([force.rounding(x, magnitude, reading) for force, reading in pairs])
        root = math.sqrt(x.shape[1:].numel())
        raw, beyond_rounding = [], []
        for k, directions in enumerate(self.directions):
            digit = self.eps * directions.gather(sizes[0])
            # The last addend keeps a size that has overflowed from passing for a balance.
            size = sizes[k] + _WEAKEST * digit + 0 * sizes[k]
            error = directions.along(net)
            raw.append(length(ratio(error, size)))
            excess = (error - noise[k] - ULPS * digit / root).relu()
            beyond_rounding.append(length(ratio(excess, size)))
        # Rounding excuses an imbalance, but not the energy that the imbalance costs.
        stake = sum(force.stake(x, reading) for force, reading in pairs)
        gap = sum(r.gap for r in readings) + reduce(torch.maximum, raw).square() * stake
        energy = torch.stack([reading.value for reading in readings]).sum(0)
        imbalance = reduce(torch.maximum, beyond_rounding) / _SLACK
        found = torch.maximum(imbalance, ratio(gap, energy.abs()).clamp_max(1).square())
        # One large element's rounding must not excuse elements that it is not coupled to.
        is_uncoupled = any(force.is_pixelwise for force in self.smooth)
        if_exact = beyond_rounding[0] / _SLACK if is_uncoupled else torch.zeros_like(found)
        found = torch.where(self._is_exact(x, magnitude, readings), if_exact, found)
        return found.nan_to_num(1, 1)

    def _read(self, x: Tensor, duals: State) -> tuple[list[Reading], Tensor, list[Tensor]]:
        """Each term's reading, the sum of their forces, and their sizes along each direction."""
        readings = [force.smooth(x) for force in self.smooth]
        pulls = [_pull(*pair, x) for pair in zip(self.smooth, readings, strict=True)]
        for force, index, step, peeled in self.duals:
            guess = reduce(torch.sub, (pulls[k] for k in peeled), duals[index])
            readings.append(force.probed(x, guess, lead(rms(guess), guess), step))
            pulls.append(_pull(force, readings[-1], x))
        net = reduce(torch.add, pulls, torch.zeros_like(x))
        parts = zip(self.forces, readings, self.unseen, strict=False)
        sizes = [force.sizes(reading, unseen) for force, reading, unseen in parts]
        if self.f is not None:
            others = reduce(torch.add, (each[0] for each in sizes), torch.zeros_like(x))
            typical = net.abs() + others / math.sqrt(x.shape[1:].numel())
            readings.append(self.f.probed(x, -net, typical, self.tau))
            sizes.append(self.f.sizes(readings[-1], self.unseen[-1]))
            net = net + readings[-1].subgradient
        return readings, net, _add(sizes)

    def _is_exact(self, x: Tensor, magnitude: Tensor, readings: Sequence[Reading]) -> Tensor:
        """Whether x is feasible, and has less energy than a change of its last digits would add.

        At an exact fit all forces vanish, so there is nothing left to compare an imbalance with.
        """
        change = exact_fit_share(x.dtype) * magnitude * self.pattern
        rises = []
        for moved in (x + change, x - change):
            pairs = zip(self.forces, readings, strict=True)
            steps = [force.value(force.operator(moved)) - reading.value for force, reading in pairs]
            rises.append(torch.stack(steps).nan_to_num(0, 0, 0).sum(0))
        left = torch.stack([reading.value.abs() for reading in readings]).sum(0)
        trespass = torch.stack([reading.trespass for reading in readings]).sum(0)
        is_known = all(force.has_value and force.is_convex for force in self.forces)
        return (left <= torch.minimum(*rises)) & (trespass == 0) & is_known


def _row_weights(each: Piece, x: Tensor) -> Tensor:
    image = each.operator(x)
    weights = each.weights(image)
    return image.new_ones(()).expand_as(image) if weights is None else weights


def _pull(force: Force, reading: Reading, x: Tensor) -> Tensor:
    return force.operator.adjoint(reading.subgradient, x.shape)


def _add(terms: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """For each set of directions, the sum over the terms."""
    return [reduce(torch.add, column) for column in zip(*terms, strict=True)]
