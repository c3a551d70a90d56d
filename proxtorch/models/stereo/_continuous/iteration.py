"""The default problem by Chambolle-Pock with a step for each pixel, in fused passes.

It has the ℓ1 data term, total variation on u, and the gradient's energy on v. A bound is a penalty
whose multiplier takes one Newton step an iteration towards the exact projection's, which saves
sorting the pixels.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from proxtorch._batch import lead, total
from proxtorch.kernels import find_kernels
from proxtorch.kernels._pixelwise import Neighbour, pixelwise
from proxtorch.kernels._pointwise import confine, nonzero
from proxtorch.linops._stencils import gradient, gradient_adjoint
from proxtorch.models._certificates import relative_gap
from proxtorch.models.stereo._continuous.linearisation import Linearised
from proxtorch.models.stereo._continuous.priors import Prior
from proxtorch.solvers._driver import Iteration, State

# How far u and v typically move, and how large their priors' duals grow. They set only the speed.
_U_MOVES, _V_MOVES, _U_FORCE, _V_FORCE = 0.3, 0.005, 0.05, 3.0
_U_SIGMA, _V_SIGMA = _U_FORCE / (2 * _U_MOVES), _V_FORCE / (2 * _V_MOVES)
# The gap is several times the energy's error.
_GAP_SLACK = 0.2

Planes = tuple[Tensor, ...]


def _descend(x: Tensor, tau: Tensor, low: Tensor, high: Tensor, *rest: Tensor) -> Planes:
    """`rest` is the prior's dual here and at the pixels before, then each data row and its dual."""
    across, down, before, above, *data = rest
    force = (before - across) + (above - down)
    for row, dual in zip(data[::2], data[1::2], strict=True):
        force = force + row * dual
    new = confine(x - tau * force, low, high)
    return new, 2 * new - x


def _ascend_data(u: Tensor, v: Tensor, *rest: Tensor) -> Planes:
    """The last row is the anchor's, whose Huber function shrinks its dual."""

    def ascend(dual: Tensor, slope: Tensor, gain: Tensor, target: Tensor) -> Tensor:
        size = nonzero(_U_MOVES * abs(slope) + _V_MOVES * abs(gain))
        return dual + (slope * u + gain * v - target) / size

    *duals, anchor = (ascend(*rest[k : k + 4]) for k in range(0, len(rest), 4))
    return tuple(confine(y, -1.0, 1.0) for y in (*duals, anchor / (1 + 1 / _U_MOVES)))


@cache
def _ascend_prior(is_norm: bool) -> Any:
    """The dual before its prox; and the two sums that the multiplier's Newton step needs."""
    sigma = _U_SIGMA if is_norm else _V_SIGMA

    def ascend(x: Tensor, *rest: Tensor) -> Planes:
        right, below, has_right, has_below, across, down, weight, multiplier = rest
        across = has_right * (across + sigma * (right - x))
        down = has_below * (down + sigma * (below - x))
        squares = across * across + down * down
        if is_norm:
            excess = (
                torch.where(squares > 0, torch.sqrt(nonzero(squares)), 0.0) - weight * multiplier
            )
            share = torch.where(excess > 0, weight, 0.0)
            return across, down, share * excess, share * weight
        inverse = 1 / (sigma + 2 * weight * multiplier)
        energy = weight * squares * inverse * inverse
        return across, down, energy, 2 * energy * weight * inverse

    return ascend


def _clip(across: Tensor, down: Tensor, weight: Tensor, multiplier: Tensor) -> Planes:
    radius, squares = weight * multiplier, across * across + down * down
    factor = torch.where(squares > radius * radius, radius / torch.sqrt(nonzero(squares)), 1.0)
    return factor * across, factor * down


def _shrink(across: Tensor, down: Tensor, weight: Tensor, multiplier: Tensor) -> Planes:
    factor = weight * multiplier / (weight * multiplier + _V_SIGMA / 2)
    return factor * across, factor * down


class Refinement(Iteration):
    """The state is u, v, two duals for each prior, one for each data row, and the multipliers."""

    def __init__(self, data: Linearised, priors: list[Prior], ranges: list[Any]) -> None:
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
        self._one = data.gain.new_ones(1, 1, 1, 1)

    def start(self, u: Tensor, v: Tensor) -> State:
        duals = [torch.zeros_like(u)] * (4 + len(self.rows[0]))
        return u, v, *duals, *[u.new_zeros(len(u), 1, 1, 1)] * 2

    def step(self, state: State, k: int) -> State:
        duals, on_data = (state[2:4], state[4:6]), state[6:-2]
        (u, u_ahead), (v, v_ahead) = (self._descend(j, state[j], duals[j], on_data) for j in (0, 1))
        rows = (x for row in zip(on_data, *self.rows, strict=True) for x in row)
        on_data = pixelwise(_ascend_data, u_ahead, v_ahead, *rows)
        *on_u, lam = self._ascend(0, u_ahead, duals[0], state[-2])
        *on_v, beta = self._ascend(1, v_ahead, duals[1], state[-1])
        return u, v, *on_u, *on_v, *on_data, lam, beta

    def unfused(self) -> str | None:
        gain = self.data.gain
        return None if find_kernels("pixelwise", gain) else f"ContinuousDisparity on {gain.device}"

    def _descend(self, j: int, x: Tensor, duals: Planes, on_data: Planes) -> Planes:
        across, down = duals
        earlier = Neighbour(across, columns=-1), Neighbour(down, rows=-1)
        rows = (x for pair in zip(self.rows[j], on_data, strict=True) for x in pair)
        return pixelwise(_descend, x, self.taus[j], *self.ranges[j], across, down, *earlier, *rows)

    def _ascend(self, j: int, x: Tensor, duals: Planes, multiplier: Tensor) -> Planes:
        prior, is_norm = self.priors[j], j == 0
        later = [Neighbour(y, *move) for y in (x, self._one) for move in ((0, 1), (1, 0))]
        *duals_ahead, size, rate = pixelwise(
            _ascend_prior(is_norm), x, *later, *duals, prior.weights, multiplier
        )
        if prior.is_bound:
            size, rate = (lead(total(y), x) for y in (size, rate))
            if is_norm:
                change = size - _U_SIGMA * prior.amount
            else:  # 1/√size is nearly linear in the multiplier
                change = (nonzero(size / prior.amount).sqrt() - 1) * size
            multiplier = (multiplier + change / nonzero(rate)).relu()
        else:
            multiplier = prior.amount.expand_as(multiplier).clone()
        prox = _clip if is_norm else _shrink
        return *pixelwise(prox, *duals_ahead, prior.weights, multiplier), multiplier

    def residual(self, previous: State, state: State) -> Tensor:
        """A short step alone proves nothing, as the steps may not suit the weights."""
        return torch.maximum(self.least_residual(previous, state), _GAP_SLACK * self._gap(state))

    def _gap(self, state: State) -> Tensor:
        """The relative duality gap, over the fields within a typical move of these."""
        (u, v), on_priors, multipliers = state[:2], (state[2:4], state[4:6]), state[-2:]
        (gain, lit, level, slope), on_data = self.data, torch.cat(state[6:-2], 1)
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
        metric: list[Any] = [1 / tau for tau in self.taus]
        metric += [*[1 / _U_SIGMA] * 2, *[1 / _V_SIGMA] * 2, *sizes]
        parts = zip(previous, state, metric, strict=False)
        moved = torch.stack([total((new - old).square() * w) for old, new, w in parts]).sum(0)
        return (moved / total(_U_MOVES**2 / self.taus[0] + _V_MOVES**2 / self.taus[1])).sqrt()

    def energy(self, state: State) -> Tensor:
        gain, lit, level, slope = self.data
        misfits = (gain * state[1] + lit - level + slope * state[0]).abs()
        weight, pull = slope[:, -1:], misfits[:, -1:]
        inner = pull.minimum(weight)
        energy = total(misfits) - total(inner - inner.square() / (2 * nonzero(weight)))
        for prior, x in zip(self.priors, state, strict=False):
            if not prior.is_bound:
                energy = energy + prior.value(x)
        return energy
