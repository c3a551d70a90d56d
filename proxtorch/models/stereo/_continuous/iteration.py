"""The default problem by Chambolle-Pock with a step for each pixel.

It has the ℓ1 data term, total variation on u, and the gradient's energy on v. A bound is a penalty
whose multiplier takes one Newton step an iteration towards the exact projection's, which saves
sorting the pixels.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead, total
from proxtorch.compiler import inside, shift
from proxtorch.kernels._pointwise import confine, nonzero
from proxtorch.linops._stencils import gradient, gradient_adjoint
from proxtorch.models._certificates import relative_gap
from proxtorch.models.stereo._continuous.linearisation import Linearised
from proxtorch.models.stereo._continuous.priors import Prior
from proxtorch.solvers._driver import PrimalDualScheme, State, Step

# How far u and v typically move, and how large their priors' duals grow. They set only the speed.
_U_MOVES, _V_MOVES, _U_FORCE, _V_FORCE = 0.3, 0.005, 0.05, 3.0
_U_SIGMA, _V_SIGMA = _U_FORCE / (2 * _U_MOVES), _V_FORCE / (2 * _V_MOVES)
# The gap is several times the energy's error.
_GAP_SLACK = 0.2

Planes = tuple[Tensor, ...]


def _ascend_data(u: Tensor, v: Tensor, dual: Tensor, row: Planes) -> Tensor:
    """Before the prox."""
    slope, gain, target = row
    return dual + (slope * u + gain * v - target) / nonzero(
        _U_MOVES * abs(slope) + _V_MOVES * abs(gain)
    )


def _newton_change(squares: Tensor, multiplier: Tensor, prior: Prior, is_norm: bool) -> Tensor:
    """The multiplier's step, for duals with these squared lengths before their prox."""
    weight = prior.weights
    if is_norm:
        excess = torch.where(squares > 0, torch.sqrt(nonzero(squares)), 0.0) - weight * multiplier
        share = torch.where(excess > 0, weight, 0.0)
        size, rate = (lead(total(y), squares) for y in (share * excess, share * weight))
        return (size - _U_SIGMA * prior.amount) / nonzero(rate)
    inverse = 1 / (_V_SIGMA + 2 * weight * multiplier)
    energy = weight * squares * inverse * inverse
    size, rate = (lead(total(y), squares) for y in (energy, 2 * energy * weight * inverse))
    # 1/√size is nearly linear in the multiplier.
    return (nonzero(size / prior.amount).sqrt() - 1) * size / nonzero(rate)


class _Duals(NamedTuple):
    #: For each field's prior, the duals of the differences across and down.
    priors: tuple[Planes, Planes]
    #: One for each row of the data term.
    rows: Planes
    multipliers: Planes

    @classmethod
    def of(cls, duals: State) -> Self:
        return cls((duals[:2], duals[2:4]), duals[4:-2], duals[-2:])


class Refinement(PrimalDualScheme):
    """The state is u and v, and then the `_Duals`."""

    primals = 2

    def __init__(
        self, data: Linearised, priors: list[Prior], ranges: list[tuple[float, float]]
    ) -> None:
        self.data, self.priors = data, priors
        self.ranges = [[data.gain.new_full((1, 1, 1, 1), x) for x in ends] for ends in ranges]
        self.rows = [x.split(1, 1) for x in (data.slope, data.gain, data.level - data.lit)]
        self.taus = [
            moves / (4 * force + rows.abs().sum(1, keepdim=True))
            for moves, force, rows in (
                (_U_MOVES, _U_FORCE, data.slope),
                (_V_MOVES, _V_FORCE, data.gain),
            )
        ]

    def start(self, u: Tensor, v: Tensor) -> State:
        duals = [torch.zeros_like(u)] * (4 + len(self.rows[0]))
        return u, v, *duals, *[u.new_zeros(len(u), 1, 1, 1)] * 2

    def descend(self, old: State, duals: State, k: Step) -> State:
        named, new = _Duals.of(duals), []
        for j, (x, (across, down)) in enumerate(zip(old, named.priors, strict=True)):
            force = (shift(across, -1, -1, "zero") - across) + (shift(down, -2, -1, "zero") - down)
            for row, dual in zip(self.rows[j], named.rows, strict=True):
                force = force + row * dual
            new.append(confine(x - self.taus[j] * force, *self.ranges[j]))
        return tuple(new)

    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        named, (u, v) = _Duals.of(duals), ahead
        pairs = zip(named.rows, zip(*self.rows, strict=True), strict=True)
        *risen, anchor = (_ascend_data(u, v, dual, row) for dual, row in pairs)
        # The last row is the anchor's, whose Huber function shrinks its dual.
        on_data = (confine(y, -1.0, 1.0) for y in (*risen, anchor / (1 + 1 / _U_MOVES)))
        (*on_u, lam), (*on_v, beta) = map(
            self._ascend, (0, 1), ahead, named.priors, named.multipliers
        )
        return *on_u, *on_v, *on_data, lam, beta

    def _ascend(self, j: int, x: Tensor, duals: Planes, multiplier: Tensor) -> Planes:
        """The two duals of prior number j, and its multiplier."""
        prior, is_norm, sigma = self.priors[j], j == 0, (_U_SIGMA, _V_SIGMA)[j]
        across, down = (
            torch.where(inside(x, dim, 1), dual + sigma * (shift(x, dim, 1, "zero") - x), 0.0)
            for dim, dual in zip((-1, -2), duals, strict=True)
        )
        squares = across * across + down * down
        if prior.is_bound:
            multiplier = (multiplier + _newton_change(squares, multiplier, prior, is_norm)).relu()
        else:
            multiplier = prior.amount.expand_as(multiplier).clone()
        radius = prior.weights * multiplier
        if is_norm:
            factor = torch.where(squares > radius * radius, radius * nonzero(squares).rsqrt(), 1.0)
        else:
            factor = radius / (radius + _V_SIGMA / 2)
        return factor * across, factor * down, multiplier

    def residual(self, previous: State, state: State) -> Tensor:
        """A short step alone proves nothing, as the steps may not suit the weights."""
        return torch.maximum(self.least_residual(previous, state), _GAP_SLACK * self._gap(state))

    def _gap(self, state: State) -> Tensor:
        """The relative duality gap, over the fields within a typical move of these."""
        (u, v), (on_priors, on_rows, multipliers) = state[:2], _Duals.of(state[2:])
        (gain, lit, level, slope), on_data = self.data, torch.cat(on_rows, 1)
        energy = self.energy(state)
        gap = energy - total(on_data * (gain * v + lit - level + slope * u))
        gap = gap + total(slope[:, -1:] * on_data[:, -1:].square()) / 2
        for j, (x, rows, move) in enumerate([(u, slope, _U_MOVES), (v, gain, _V_MOVES)]):
            prior, dual, (low, high) = self.priors[j], torch.stack(on_priors[j], 2), self.ranges[j]
            gap = gap - total(dual * gradient(x))
            if j == 1:  # the conjugate of the gradient's energy
                stiffness = nonzero(4 * prior.weights * multipliers[j])
                gap = gap + total(dual.square().sum(2) / stiffness)
            if prior.is_bound:  # its multiplier prices both slack and excess
                used = prior._replace(amount=torch.ones_like(prior.amount)).value(x)
                gap = gap + multipliers[j].flatten() * (
                    used + (used - prior.amount.flatten()).abs()
                )
            force = gradient_adjoint(dual) + (rows * on_data).sum(1, keepdim=True)
            gap = gap + total(
                force.abs() * torch.where(force > 0, x - low, high - x).clamp_max(move)
            )
        # Views that match exactly leave only the rounding of their own values.
        rounding = torch.finfo(u.dtype).eps * total((gain * v).abs() + level.abs())
        return relative_gap(gap, energy, rounding)

    def least_residual(self, previous: State, state: State) -> Tensor:
        """The step's length in the method's own metric, relative to a typical move."""
        sizes = (_U_MOVES * self.data.slope.abs() + _V_MOVES * self.data.gain.abs()).split(1, 1)
        metric: list[Tensor | float] = [1 / tau for tau in self.taus]
        metric += [*[1 / _U_SIGMA] * 2, *[1 / _V_SIGMA] * 2, *sizes]
        parts = zip(previous, state, metric, strict=False)
        moved = torch.stack([total((new - old).square() * w) for old, new, w in parts]).sum(0)
        return (moved / total(_U_MOVES**2 / self.taus[0] + _V_MOVES**2 / self.taus[1])).sqrt()

    def energy(self, state: State) -> Tensor:
        (gain, lit, level, slope), (u, v) = self.data, state[:2]
        misfits = (gain * v + lit - level + slope * u).abs()
        weight, pull = slope[:, -1:], misfits[:, -1:]
        inner = pull.minimum(weight)
        energy = total(misfits) - total(inner - inner.square() / (2 * nonzero(weight)))
        for prior, x in zip(self.priors, state, strict=False):
            if not prior.is_bound:
                energy = energy + prior.value(x)
        return energy
