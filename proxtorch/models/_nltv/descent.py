"""The default solver for the smooth penalties: gradient descent with momentum and a step a pixel.

The Hessian of a sum over edges is at most twice its diagonal, which gives the steps. They follow
the curvature, which for a divergence grows without bound towards black. So no prox is needed, and
no dual variable on the edges.
"""

from collections.abc import Callable
from copy import copy
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import flat, lead, length, ratio, total
from proxtorch.compiler import stage
from proxtorch.functional._divergences import divergence
from proxtorch.kernels import find_kernels
from proxtorch.kernels._pointwise import confine, nonzero
from proxtorch.linops._nonlocal import AlongEdges
from proxtorch.models._nltv.edge_terms import edge_term
from proxtorch.models._nltv.exchange import SeparatedSums
from proxtorch.models._nltv.separated import separated
from proxtorch.models._restoration.observation import NoiseBall, Observation
from proxtorch.solvers._driver import Iteration, State, Step
from proxtorch.solvers._driver.solver import warm_start

# A divergence's pixels stay above this share of the image's unit, where it is smooth.
_FLOOR = 1e-8
# They start above this fraction of the image's mean, and fall by at most this factor a step.
_DARKEST_START, _STEEPEST_FALL = 1e-3, 0.5
# Under χ² a pixel that falls too far drags others down, faster than Newton's steps lift it again.
_STEEPEST_CHI2_FALL = 0.8
# Momentum along the last gradient step, as in the optimised gradient method. At 1 it is on the
# verge of instability, where the bound on the Hessian is tight.
_OVERSHOOT = 0.8
# These two affect only the speed, and were tuned on photographs.
_GUESSED_CONVEXITY, _BALL_STIFFNESS = 0.01, 0.15
# The energy's error is about the square of the forces' imbalance, so that counts for a tenth.
_FORCE_SLACK = 0.1
# Rounding excuses at most this share of the forces, unless they are within this many last digits.
_MOST_EXCUSED, _LAST_DIGITS = 0.03, 100
# A pixel is held firmly by this share of the data term's largest curvature.
_FIRM = 0.01


@cache
def _pixel_rule(fall: float | None) -> Any:
    """`fall` is None where pixels need not be positive."""

    def pixel(
        u: Tensor,
        y: Tensor,
        z: Tensor,
        known: Tensor,
        slope: Tensor,
        curvature: Tensor,
        low: Number,
        black: Number,
        high: float,
        convexity: float,
        most_momentum: float,
        overshoot: float,
    ) -> tuple[Tensor, Tensor]:
        def confined(x: Tensor, before: Tensor) -> Tensor:
            if fall is not None:
                x = torch.where(x < fall * before, fall * before, x)
                # Black stays put in the derivative, which would otherwise have no solution there.
                x = torch.where(x < black, low, x)
            return confine(x, low, high)

        stiffness = nonzero(known + 2 * curvature)
        new = confined(y - (known * (y - z) + slope) / stiffness, y)
        # Nesterov's choice for this pixel's own condition number.
        root = torch.sqrt((1 + overshoot) * convexity / (stiffness + convexity))
        momentum = confine((1 - root) / (1 + root), 0.0, most_momentum)
        return new, confined(new + momentum * (new - u + overshoot * (new - y)), new)

    return pixel


class _Parts(NamedTuple):
    """A state: the image, the extrapolated point, and under a noise ball its dual."""

    u: Tensor
    y: Tensor
    q: Tensor | None = None


class Descent(Iteration):
    """Minimises ½‖Au − z‖² + Σ w·Φ."""

    certifies = True

    def __init__(
        self,
        seen: Observation,
        neighbours: Tensor,
        weights: Tensor,
        penalty: str,
        alpha: float | None,
    ) -> None:
        self.seen, self.penalty, self.alpha, u = seen, penalty, alpha, seen.start
        self.weights, self.edges = weights, AlongEdges(neighbours)
        self.edge, self.is_positive = edge_term(penalty, alpha), penalty != "squared"
        self.unit = seen.unit * seen.stretch
        floor = _FLOOR * self.unit
        self.low = (
            floor.clamp_min(seen.low) if self.is_positive else torch.full_like(floor, seen.low)
        )
        #: The least value of a pixel, and the value below which it counts as that.
        self._darkest: State = self.low, self.low + floor / 1000
        fall = _STEEPEST_CHI2_FALL if penalty == "chi2" else _STEEPEST_FALL
        self._pixel = _pixel_rule(fall if self.is_positive else None)
        self._is_settled, self._overshoot = False, 0.0
        self.convexity = 1.0 if seen.is_denoising else _GUESSED_CONVEXITY
        kernels = find_kernels("graph_descent", u, seen.z, seen.known, neighbours, weights)
        #: Behind an operator, the data term is bounded by a quadratic of this curvature.
        self.bound = self._choose_bound()
        self._scaled_weights = weights if seen.operator is None else weights / self.bound
        #: From an image to the penalty's slope and curvature at each pixel, divided by `bound`.
        self._add_up: Callable[[Tensor], tuple[Tensor, Tensor]] = self._add_up_edges
        if kernels:
            edges = kernels.Edges(neighbours, self._scaled_weights, u)
            self._add_up = SeparatedSums(edges, self._scaled_weights, u, separated(penalty, alpha))

    def _choose_bound(self) -> Number:
        return 1.0 if self.seen.operator is None else self.seen.gain.square()

    def start(self, init: State | None) -> State:
        u = self.seen.start
        if self.is_positive:
            u = torch.maximum(u, _DARKEST_START * lead(flat(u).abs().mean(1), u))
        u, y, *rest = warm_start(init, self.cold(u))
        return *(x.clamp(min=self.low).clamp(max=self.seen.high) for x in (u, y)), *rest

    def cold(self, u: Tensor) -> State:
        return u, u

    def numbers(self, k: Step) -> tuple[Number, ...]:
        pace = (1.0, 0.0) if self._is_settled else (k / (k + 3), self._overshoot)
        return *self._darkest, self.seen.high, self.convexity, *pace

    def adapt(self, state: State, steps: int) -> bool:
        """Only a run to a tolerance overshoots, as a fixed number of steps is itself the model."""
        before, self._overshoot = self._overshoot, _OVERSHOOT
        return before != _OVERSHOOT

    def step(self, state: State, k: Step) -> State:
        seen, y = self.seen, _Parts(*state).y
        if seen.operator is None:
            return self.move(state, k, seen.z, seen.known)
        target = y - self._data_slope(y) / self.bound
        return self.move(state, k, target, y.new_ones(1))

    def move(self, state: State, k: Step, z: Tensor, known: Tensor) -> State:
        """A step for denoising z."""
        u, y = state
        return self._pixel(u, y, z, known, *self._add_up(y), *self.numbers(k))

    def _add_up_edges(self, y: Tensor) -> tuple[Tensor, Tensor]:
        far, weights = self.edges.far_ends(y), self._scaled_weights
        parts = [x.expand_as(far) for x in self.edge(y[:, :, None], far, weights[:, None])]
        slope, curvature = (
            parts[k].sum(2) + self.edges.onto_far_ends(parts[k + 2]) for k in (0, 1)
        )
        return slope, curvature

    def _data_slope(self, u: Tensor) -> Tensor:
        seen = self.seen
        misfit = seen.known * (seen.predict(u) - seen.z)
        return misfit if seen.operator is None else seen.operator._adjoint_of(misfit, u.shape)

    def settled(self) -> Iteration:
        constant = copy(self)
        constant._is_settled = True
        return constant

    def price(self, u: Tensor) -> Tensor:
        own, far = u[:, :, None], self.edges.far_ends(u)
        if self.is_positive:
            return total(self.weights[:, None] * divergence(own, far, self.penalty, self.alpha))
        return total(self.weights[:, None] * (own - far).square())

    def energy(self, state: State) -> Tensor:
        u = _Parts(*state).u
        return self.seen.misfit(u) + self.price(u)

    def slope(self, u: Tensor) -> Tensor:
        """The penalty's gradient, divided by `bound`."""
        return self._add_up(u)[0]

    def residual(self, previous: State, state: State) -> Tensor:
        """The projected gradient, relative to the forces that must balance."""
        seen, u = self.seen, _Parts(*state).u
        misfit = seen.known * (seen.predict(u) - seen.z)
        if seen.operator is None:
            return self._imbalance(u, misfit, length(misfit))
        return self._imbalance(
            u, seen.operator.adjoint(misfit, u.shape), length(misfit / seen.gain)
        )

    def _imbalance(self, u: Tensor, data_slope: Tensor, misfit: Tensor) -> Tensor:
        """(B,). `misfit` is the size of the data's pull, in the unit of u."""
        slope, eps = self.slope(u), torch.finfo(u.dtype).eps
        net = confine(data_slope / self.bound + slope, u - self.seen.high, u - self.low).abs()
        forces, leverage = misfit + length(slope), self._leverage(u)
        left = length(leverage * (net - eps * self._sensitivity(u)).relu())
        is_exact = misfit <= _LAST_DIGITS * eps * length(u.abs() + self.unit)
        left = torch.where(is_exact, left, left.maximum(length(net) - _MOST_EXCUSED * forces))
        return _FORCE_SLACK * ratio(left, forces)

    def _leverage(self, u: Tensor) -> Number:
        """Above 1 at a pixel that the operator barely shows, where a weak force moves it far."""
        if self.seen.operator is None:
            return 1.0
        bend = self._ties / u if self.is_positive else self._ties
        curvature = (self.seen.visibility / self.seen.gain).square() + bend
        return (_FIRM / nonzero(curvature)).sqrt().clamp_min(1)

    def _sensitivity(self, u: Tensor) -> Tensor:
        """The error in each pixel's gradient that a relative error of 1 in its terms would make."""
        # A divergence's slope is a difference of logarithms, which grow towards black.
        size = 1 + u.log().abs() if self.is_positive else u.abs()
        return self._ties * size + (self.seen.known if self.seen.operator is None else 1) * u.abs()

    @cached_property
    def _ties(self) -> Tensor:
        return 4 * self._scaled_weights.detach().sum(1, keepdim=True)


class BallDescent(Descent):
    """Minimises Σ w·Φ over Au in the noise ball, as Condat and Vũ do but with a step a pixel."""

    certifies = False

    def _choose_bound(self) -> Number:
        u = self.seen.start
        level = nonzero(flat(u).abs().mean(1))
        typical = self.edge(level, level, nonzero(flat(self.weights.sum(1)).mean(1)))[1]
        return _BALL_STIFFNESS * lead(typical, u)

    @property
    def sigma(self) -> Tensor:
        return self.bound / self.seen.gain.square()

    def cold(self, u: Tensor) -> State:
        return u, u, torch.zeros_like(self.seen.z)

    def numbers(self, k: Step) -> tuple[Number, ...]:
        return *self._darkest, self.seen.high, 1.0, 0.0, 0.0

    def step(self, state: State, k: Step) -> State:
        old, y, q = state
        assert self.seen.operator is not None
        target = y - self.seen.operator._adjoint_of(q, y.shape) / self.bound
        u, y = self.move((old, y), k, target, y.new_ones(1))
        return u, y, stage(self.seen.ascend, q, 2 * u - old, self.sigma, like=q)

    def residual(self, previous: State, state: State) -> Tensor:
        """The largest of the forces' imbalance, the dual's change and the constraint's error."""
        seen, (u, _, q), (_, _, old_q) = self.seen, state, previous
        assert isinstance(seen, NoiseBall)
        assert seen.operator is not None
        reach = seen.radius / seen.gain.flatten()
        imbalance = self._imbalance(u, seen.operator.adjoint(q, u.shape), reach)
        rounding = torch.finfo(u.dtype).eps * seen.z.abs()
        moved = ratio(length(((q - old_q).abs() / self.sigma - rounding).relu()), seen.radius)
        return imbalance.maximum(_FORCE_SLACK * moved).maximum(seen.excess(u))
