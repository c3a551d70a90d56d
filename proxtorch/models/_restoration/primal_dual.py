"""Chambolle-Pock for a data term plus a weighted sum of norms of Lu."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import flat, lead, length, ratio, total
from proxtorch.compiler import Untraceable, stage
from proxtorch.kernels._fused import FusedStep, call_fused
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import LinearOperator
from proxtorch.models._certificates import relative_gap
from proxtorch.models._restoration.data_terms import LINEAR
from proxtorch.models._restoration.observation import Observation
from proxtorch.models._units import Interval, extremes
from proxtorch.solvers._driver import Iteration, PrimalDualScheme, State, Step, at_most
from proxtorch.solvers._driver.solver import warm_start

# These were tuned on photographs; any values converge, if the first rate is below τ/2.
_FIRST_STEP = 0.3
_ACCELERATED, _PLAIN = (0.12, 1000), (0.02, 150)
# The steps of about this iteration solve the adjoint system fastest.
_SETTLED = 40
# A multiple of every `check_every`.
_FIRST_REVIEW = 90
_BALANCED, _MOST_CHANGE = (0.1, 5.0), 1e3


class _Parts(NamedTuple):
    """A state: the image, the dual of the norms, and that of the data if behind an operator."""

    u: Tensor
    p: Tensor
    q: State

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(state[0], state[1], state[2:])


class Norms(ABC):
    """The regulariser Σ λ·‖Lu‖, over groups of L's output."""

    operator: LinearOperator
    #: L takes (B, C, ...) to (B, C, count, ...).
    count: int
    #: Broadcasts to (B, 1, ...) at the image's rank.
    lam: Tensor
    #: The tensors other than λ that a fused step's gradients must reach.
    extras: State = ()

    @abstractmethod
    def value(self, image: Tensor) -> Tensor:
        """(B,), for `image` = Lu."""

    @abstractmethod
    def project(self, p: Tensor) -> Tensor:
        """On the dual norms' balls of radius λ."""

    def kernel(self, u: Tensor) -> Callable[..., FusedStep] | None:
        """What makes a hand-written step from the arguments of a `PrimalDualStep`, if any does."""
        return None


class PrimalDual(PrimalDualScheme):
    """The state is u, the regulariser's dual p and, behind an operator, the data term's dual q.

    At step k, τ is divided and σ multiplied by 1 + rate·k, up to a last value. For denoising that
    is the accelerated algorithm; otherwise it only starts the plain one with longer primal steps.
    """

    certifies = True

    def __init__(self, seen: Observation, norms: Norms) -> None:
        self.seen, self.norms, u = seen, norms, seen.start
        self._make = norms.kernel(u)
        self._frozen: int | None = None
        self._rate, self._last = _ACCELERATED if seen.is_denoising else _PLAIN
        self._mark: State | None = None
        self._last_digits: Tensor | None = None
        self._norm = norm = lead(nonzero(norms.operator.norm_bound(u)), u)
        if seen.is_denoising:
            self.tau = u.new_full([1] * u.ndim, _FIRST_STEP)
        else:
            price = flat(norms.lam).mean(1)
            self.tau = lead(_FIRST_STEP * seen.spread() / nonzero(price), u) * seen.stretch / norm
        share = 1.0 if seen.operator is None else 0.5
        self.sigma = share / (self.tau * norm.square())
        if seen.operator is not None:
            self.data_sigma = (1 - share) / (self.tau * seen.gain.square())

    def start(self, init: State | None) -> State:
        seen, u = self.seen, self.seen.start
        p = u.new_zeros(u.shape[-1]).expand(*u.shape[:2], self.norms.count, *u.shape[2:])
        cold = (u, p) if seen.operator is None else (u, p, torch.zeros_like(seen.z))
        if init is None:
            return cold
        # The gap certifies only points within the bounds, which may have changed.
        u, p, *q = warm_start(init, cold)
        return u.clamp(seen.low, seen.high), self.norms.project(p), *(x * seen.known for x in q)

    def pace(self, k: Step) -> tuple[Number, Number, Number]:
        """The factors of τ and σ, and the extrapolation θ."""
        steps = (k, k + 1) if self._frozen is None else (self._frozen, self._frozen)
        now, then = (1 + self._rate * at_most(each, self._last) for each in steps)
        return 1 / now, then, now / then

    def descend(self, old: State, duals: State, k: Step) -> State:
        seen, (u, p, q) = self.seen, _Parts.of((*old, *duals))
        z, known, update = self._pixel_problem(u, q)
        force = self.norms.operator._adjoint_of(p, u.shape)
        return (update(u, force, z, known, self.pace(k)[0] * self.tau, seen.low, seen.high),)

    def extrapolation(self, k: Step) -> Number:
        return self.pace(k)[2]

    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        u, p, q = _Parts.of((*ahead, *duals))
        ascent = self.norms.operator._apply_to(u)
        p = stage(self.norms.project, p + lead(self.pace(k)[1] * self.sigma, p) * ascent, like=p)
        return p, *self._ascend_data(q, u, k)

    def step(self, state: State, k: Step) -> State:
        if self._make is None or self.seen.operator is None:
            return super().step(state, k)
        if isinstance(k, Tensor):
            raise Untraceable("it calls a hand-written kernel")
        old = _Parts.of(state)
        z, known, update = self._pixel_problem(old.u, old.q)
        make = partial(self._fused_step, known=known, update=update)
        u, p = call_fused(make, self._inputs(z), (old.u, old.p), k)
        return u, p, *self._ascend_data(old.q, torch.lerp(old.u, u, 1 + self.pace(k)[2]), k)

    def _pixel_problem(self, u: Tensor, q: State) -> tuple[Tensor, Tensor, Callable[..., Tensor]]:
        """The data, its mask and a pixel's update. Behind an operator, the data is q's force."""
        seen = self.seen
        if seen.operator is None:
            return seen.z, seen.known, seen.data.update
        return seen.operator._adjoint_of(q[0], u.shape), u.new_ones([1] * u.ndim), LINEAR.update

    def _ascend_data(self, q: State, ahead: Tensor, k: Step) -> State:
        growth = self.pace(k)[1]
        return tuple(stage(self.seen.ascend, y, ahead, growth * self.data_sigma, like=y) for y in q)

    def fused(self) -> FusedStep | None:
        seen = self.seen
        if self._make is None or seen.operator is not None:
            return None
        return self._fused_step(self._inputs(seen.z), seen.known, seen.data.update)

    def unfused(self) -> str | None:
        return None if self._make else f"{type(self.norms).__name__} on {self.tau.device}"

    def _inputs(self, z: Tensor) -> State:
        rows = (_as_row(x, z.shape) for x in (z, self.norms.lam, self.tau, self.sigma))
        return *rows, *self.norms.extras

    def _fused_step(self, inputs: State, known: Tensor, update: Callable[..., Tensor]) -> FusedStep:
        assert self._make is not None
        known, bounds = _as_row(known, self.seen.start.shape), (self.seen.low, self.seen.high)
        return self._make(inputs, known, update, bounds, self.pace)

    def lengthen(self, factor: Tensor) -> bool:
        factor = factor.to(self.tau)
        self.tau, self.sigma = self.tau * factor, self.sigma / factor
        if self.seen.operator is not None:
            self.data_sigma = self.data_sigma / factor
        return True

    def adapt(self, state: State, steps: int) -> bool:
        """Rebalance the steps if u and its duals move at very different paces.

        It happens after twice as many steps each time, so the steps are constant for long enough.
        """
        rounds = steps // _FIRST_REVIEW
        if self.seen.is_denoising or steps % _FIRST_REVIEW or rounds & (rounds - 1):
            return False
        mark, self._mark = self._mark, tuple(part.clone() for part in state)
        if mark is None:
            return False
        pairs = zip(mark, state, strict=True)
        moved = _Parts.of(tuple(lead(length(b - a), self.seen.start) for a, b in pairs))
        pushed = moved.p * self._norm
        for q in moved.q:
            pushed = torch.hypot(pushed, q * self.seen.gain)
        factor = ratio(moved.u, pushed) / (self.tau * self.pace(steps)[0])
        factor = factor.clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        # Inside the band the usual steps are as good, so only the excess is corrected.
        self.lengthen(factor / factor.clamp(*_BALANCED))
        self._last_digits = None
        return True

    def settled(self) -> Iteration:
        constant = copy(self)
        constant._frozen = _SETTLED
        return constant

    def energy(self, state: State) -> Tensor:
        u = _Parts.of(state).u
        return self.seen.misfit(u) + self.norms.value(self.norms.operator._apply_to(u))

    def residual(self, previous: State, state: State) -> Tensor:
        """The duality gap, relative to the energy."""
        seen, u = self.seen, _Parts.of(state).u
        if seen.operator is not None:
            return torch.maximum(self._operator_residual(state), seen.excess(u))
        gap, energy = self._gap(state)
        if self._last_digits is None:
            self._last_digits = self._rounding(seen.start, self._box)
        return relative_gap(gap, energy, self._last_digits)

    def _prior_gap(self, u: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The regulariser's shares of the gap and of the energy, and its force on u."""
        jumps = self.norms.operator._apply_to(u)
        price = self.norms.value(jumps)
        return price - total(p * jumps), price, self.norms.operator._adjoint_of(p, u.shape)

    def _gap(self, state: State) -> tuple[Tensor, Tensor]:
        seen, (u, p) = self.seen, state
        gap, price, force = self._prior_gap(u, p)
        own, misfit = map(total, seen.data.measure(u, force, seen.z, seen.known, *self._box))
        return gap + own, price + misfit

    def _operator_residual(self, state: State) -> Tensor:
        seen, (u, p, q) = self.seen, state
        assert seen.operator is not None
        gap, price, force = self._prior_gap(u, p)
        own, misfit = seen.gap(u, q)
        # The solution need not lie within the data's range, so the iterate's stands in.
        box = seen.box(seen.guess, u)
        pull = seen.operator._adjoint_of(q, u.shape)
        force = force + pull
        own = own + seen.hidden_gap(u, pull, self.norms.lam * self._norm)
        unbalanced = total(force * (u - torch.where(force > 0, box.low, box.high)))
        return relative_gap(gap + own + unbalanced, price + misfit, self._rounding(u, box))

    @cached_property
    def _box(self) -> Interval:
        """Clipping to the data's range lowers the energy, so a solution lies within it."""
        seen = self.seen
        if not seen.is_denoising:
            return seen.box(seen.filled)
        return Interval(*(end.clamp(seen.low, seen.high) for end in extremes(seen.z)))

    def _rounding(self, u: Tensor, box: Interval) -> Tensor:
        """(B,): the gap that an error in its own last digit can make, summed over the pixels."""
        weight = self.norms.lam * self._norm
        if not self.seen.is_denoising:  # a force too weak to change a pixel is never balanced
            weight = weight + box.span / (4 * self.tau * self.pace(self._last)[0])
        return torch.finfo(u.dtype).eps * total(weight * u.abs())


def _as_row(x: Tensor, shape: torch.Size) -> Tensor:
    """What broadcasts to an image of this shape, with all pixels in one row."""
    return x if x.shape[2:] == (1, 1) else x.expand(-1, -1, *shape[2:]).flatten(2)[:, :, None]
