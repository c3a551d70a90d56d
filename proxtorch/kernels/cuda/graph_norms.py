"""The Chambolle-Pock step for ℓ2 or ℓ∞ norms of each pixel's differences along a graph.

The space is (B, C, K, 1, N). A step sums what arrives at each pixel, and then updates the image and
the dual.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._fused import SKIP, Add, State, Transpose
from proxtorch.kernels.cuda._arrivals import Arrivals
from proxtorch.kernels.cuda._language import Value, on_simplex, once, shrinkage, total
from proxtorch.kernels.cuda._launch import Replay
from proxtorch.kernels.cuda._primal_dual import PrimalDualStep
from proxtorch.kernels.cuda._stencil import Far, Space

_CHANNELS, _EDGES = 1, 2


def step_maker(neighbours: Tensor, batch: int, is_linf: bool) -> Callable[..., "Step"]:
    return partial(Step, arrivals=Arrivals(neighbours), is_linf=is_linf)


class Step(PrimalDualStep):
    """A `FusedStep` on (u, p), whose last input is the edges' scales."""

    def __init__(self, *common: Any, arrivals: Arrivals, is_linf: bool) -> None:
        super().__init__(*common)
        self._z, self._lam, self._tau, self._sigma = map(_at_pixels, self.inputs[:4])
        self._arrivals, self._scales = arrivals, _on_edges(self.inputs[4][:, None])
        self._ends, self._known = _on_edges(arrivals.neighbours[:, None]), _at_pixels(self.known)
        shape = *self._z.shape[:2], *self._ends.shape[2:]
        self._space = Space("NLTV", shape, (_CHANNELS, _EDGES))
        self._primal, self._dual = (
            _primal_rule(self.update),
            _on_l1_ball if is_linf else _on_l2_ball,
        )
        self._arrived, self._ahead = self._z.new_empty(2, *self._z.shape)
        self._forward = Replay()

    def _parts(self, state: Sequence[Tensor]) -> State:
        return _at_pixels(state[0]), _on_edges(state[1])

    def _gather(self, values: Tensor, weights: Tensor, out: Tensor) -> None:
        self._arrivals.gather(values[:, :, :, 0], weights[:, 0, :, 0], out[:, :, 0, 0])

    def _sources(self, state: Sequence[Tensor], pace: Sequence[float]) -> tuple[Any, Any]:
        (u, p), (shrink, growth, theta), ahead = self._parts(state), pace, self._ahead
        self._gather(p, self._scales, self._arrived)
        data = self._z, self._tau, self._known, shrink, theta, *self.value_range
        return (
            (u, p, self._arrived, self._scales, *data),
            (p, ahead, Far(ahead, self._ends), self._scales, self._lam, self._sigma, growth),
        )

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        self._forward.run(self._launch, (*state, *out, samples), *self.pace(k))

    def _launch(self, given: Sequence[Tensor], *pace: float) -> None:
        u, p, *out, samples = given
        (primal, dual), (u_next, p_next) = self._sources((u, p), pace), self._parts(out)
        self._space.run(self._primal, primal, (u_next, self._ahead), samples)
        self._space.run(self._dual, dual, (p_next,), samples)

    def new_sums(self) -> State:
        scales = self.inputs[4]
        return *self.new_weight_sums(1), scales.new_zeros(len(self._z), *scales.shape[1:])

    def transpose(self, sums: State | None) -> Transpose:
        g_own, g_reached, g_arrived = self._z.new_empty(3, *self._z.shape)
        g_far, ones = self._z.new_empty(self._space.shape), self._z.new_ones([1] * 5)
        z, lam, tau, sigma, scales = (
            map(Add, (*map(_at_pixels, sums[:4]), _on_edges(sums[4][:, None])))
            if sums
            else [SKIP] * 5
        )

        replay, pull = Replay(), self._space.pull

        def launches(given: Sequence[Tensor], *pace: float) -> None:
            primal, dual = self._sources(given[:2], pace)
            (g_u_next, g_p_next), (g_u, g_p) = self._parts(given[2:4]), self._parts(given[4:])
            pull(self._dual, dual, (g_p_next,), (g_p, g_own, g_far, scales, lam, sigma))
            self._gather(g_far, ones, g_reached)
            targets = g_u, Add(g_p), g_arrived, scales, z, tau
            pull(self._primal, primal, (g_u_next, g_own, g_reached), targets)
            pull(
                _flow, (primal[1], self._scales), (Far(g_arrived, self._ends),), (Add(g_p), scales)
            )

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            pace = self.pace(k)
            torch.lerp(state[0], following[0], 1 + pace[2], out=self._ahead.view_as(state[0]))
            replay.run(launches, (*state, *grad, *out), *pace)

        return run


def _at_pixels(x: Tensor) -> Tensor:
    return x.detach().flatten(2)[:, :, None, None]


def _on_edges(x: Tensor) -> Tensor:
    return x.detach().flatten(3)[:, :, :, None]


def _flow(p: Value, scale: Value) -> Value:
    return scale * p


@cache
def _primal_rule(update: Callable[..., Value]) -> Callable[..., Value]:
    def primal(old: Value, p: Value, arrived: Value, scale: Value, *rest: Value) -> Value:
        """The next image, and its extrapolation for each end of an edge."""
        z, tau, known, shrink, theta, low, high = rest
        u = update(old, arrived - total(scale * p, _EDGES), z, known, shrink * tau, low, high)
        ahead = once(u + theta * (u - old), _EDGES)
        return once(u, _EDGES), ahead, ahead

    return primal


def _on_l2_ball(
    p: Value, own: Value, far: Value, scale: Value, lam: Value, sigma: Value, growth: Value
) -> Value:
    y = p + growth * sigma * scale * (far - own)
    return y * shrinkage(total(y * y, _CHANNELS, _EDGES), lam)


def _on_l1_ball(
    p: Value, own: Value, far: Value, scale: Value, lam: Value, sigma: Value, growth: Value
) -> Value:
    y = p + growth * sigma * scale * (far - own)
    is_inside = (total(abs(y), _CHANNELS, _EDGES) <= lam) & (lam > 0)
    return torch.where(is_inside, y, torch.sign(y) * on_simplex(abs(y), lam, _CHANNELS, _EDGES))
