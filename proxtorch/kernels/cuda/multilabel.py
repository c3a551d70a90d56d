"""The step of `MultiLabel`'s minimal splitting: a descent, a projection, and the duals' ascent.

The space is (B, Q, H, W). The levels are one fewer than the labels, but for the simplex's.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from torch import Tensor

from proxtorch.kernels._fused import SKIP, Add, State, Transpose
from proxtorch.kernels._pointwise import confine
from proxtorch.kernels.cuda import chains
from proxtorch.kernels.cuda._language import (
    Value,
    difference,
    difference_adjoint,
    moved,
    on_simplex,
    shrinkage,
)
from proxtorch.kernels.cuda._launch import Replay
from proxtorch.kernels.cuda._stencil import Space

_LABELS, _DOWN, _ACROSS = 1, 2, 3


class Step:
    """A `FusedStep`. Its inputs are the slopes, and the linear, Potts and smoothing weights.

    `present` says which of the three weights count, and then whether the state is p itself.
    """

    def __init__(
        self, inputs: State, gaps: Tensor, present: tuple[bool, ...], steps: tuple[float, float]
    ) -> None:
        self.inputs, self._steps, self._is_simplex = inputs, steps, present[3]
        self._slopes = inputs[0].detach().transpose(1, 2)
        batch, levels, *size = self._slopes.shape
        count = levels + present[1]
        self._space = Space(
            "MultiLabel", (batch, count, *size), (_LABELS,), uneven=_LABELS if present[1] else None
        )
        linear, potts, self._smoothing = map(self._space.repeated, inputs[1:])
        self._weights = linear, potts, gaps[None, :, None, None]
        self._descend, self._ascend = _rules(*present)
        self._moved, self._ordered = (x.transpose(1, 2) for x in self._new_levels(2))
        self._bounds = gaps.new_zeros(()), gaps.new_full((), math.inf)
        self._ordered_rows, self._forward = _rows(self._ordered), Replay()

    def _scratch(self) -> State:
        """It is made for each step, as autograd's graph would keep it if the step did."""
        return () if self._is_simplex else (chains.new_scratch(self._ordered_rows),)

    def _new_levels(self, count: int) -> State:
        return tuple(self._slopes.new_empty(self.inputs[0].shape) for _ in range(count))

    def _parts(self, state: Sequence[Tensor]) -> State:
        duals = (part for y in state[1:] for part in y.unbind(3))
        return tuple(x.transpose(1, 2) for x in (state[0], *duals))

    def _sources(
        self, state: Sequence[Tensor], samples: Tensor | None, *scratch: Tensor
    ) -> tuple[Any, Any]:
        """Those of the descent, which it runs and projects, and those of the ascent."""
        parts, (tau, sigma) = self._parts(state), self._steps
        descent = self._slopes, self._smoothing, *parts, tau
        self._space.run(self._descend, descent, (self._moved,), samples)
        if self._is_simplex:
            return descent, (self._moved, *parts, *self._weights, sigma)
        chains.solve_into(_rows(self._moved), *self._bounds, self._ordered_rows, *scratch)
        return descent, (self._ordered, *parts, *self._weights, sigma)

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        size = len(state)

        def launches(given: Sequence[Tensor]) -> None:
            samples, *scratch = given[2 * size :]
            _, ascent = self._sources(given[:size], samples, *scratch)
            self._space.run(self._ascend, ascent, self._parts(given[size : 2 * size]), samples)

        self._forward.run(launches, (*state, *out, samples, *self._scratch()))

    def new_sums(self) -> State:
        batch, _, *size = self._space.shape
        shapes = self.inputs[0].shape, *[(batch, 1, *size)] * 3
        return tuple(self._slopes.new_zeros(shape) for shape in shapes)

    def transpose(self, sums: State | None) -> Transpose:
        g_projected, g_moved = (x.transpose(1, 2) for x in self._new_levels(2))
        slopes, linear, potts, smoothing = (
            map(Add, (sums[0].transpose(1, 2), *map(self._space.repeated, sums[1:])))
            if sums
            else [SKIP] * 4
        )

        def launches(size: int, given: Sequence[Tensor]) -> None:
            state, grad, out = (given[k * size : (k + 1) * size] for k in range(3))
            descent, ascent = self._sources(state, None, *given[3 * size :])
            parts = self._parts(out)
            targets = g_moved if self._is_simplex else g_projected, *parts, linear, potts
            self._space.pull(self._ascend, ascent, self._parts(grad), targets)
            if not self._is_simplex:
                rows = _rows(g_projected), self._ordered_rows
                chains.average_into(*rows, *self._bounds, _rows(g_moved))
            self._space.pull(
                self._descend, descent, (g_moved,), (slopes, smoothing, *map(Add, parts))
            )

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            replay.run(partial(launches, len(state)), (*state, *grad, *out, *self._scratch()))

        replay = Replay()
        return run


def _rows(levels: Tensor) -> Tensor:
    return levels.permute(0, 2, 3, 1).flatten(0, 1)


def _divergence(across: Value, down: Value) -> Value:
    return difference_adjoint(across, _ACROSS) + difference_adjoint(down, _DOWN)


def _risen(across: Value, down: Value, x: Value, radius: Value, sigma: Value) -> Value:
    across, down = across + sigma * difference(x, _ACROSS), down + sigma * difference(x, _DOWN)
    factor = shrinkage(across * across + down * down, radius)
    return factor * across, factor * down


@cache
def _rules(
    has_linear: bool, has_potts: bool, has_smoothing: bool, is_simplex: bool
) -> tuple[Callable[..., Value], Callable[..., Value]]:
    def descend(slopes: Value, smoothing: Value, old: Value, *rest: Value) -> Value:
        (*duals, tau), force = rest, slopes
        if has_smoothing:
            bend = 2 * old - moved(old, _LABELS, 1) - (moved(old - 1, _LABELS, -1) + 1)
            force = force + smoothing * (old if is_simplex else bend)
        if has_linear:
            force = force + _divergence(*duals[:2])
        if has_potts:
            force = force + difference(_divergence(*duals[-2:]), _LABELS)
        return on_simplex(old - tau * force, 1.0, _LABELS) if is_simplex else old - tau * force

    def ascend(projected: Value, old: Value, *rest: Value) -> Value:
        *duals, linear, potts, gaps, sigma = rest
        levels = confine(projected, 0.0, 1.0) if not is_simplex else projected
        ahead, results = 2 * levels - old, [levels]
        if has_linear:
            results += _risen(duals[0], duals[1], ahead, linear * gaps, sigma)
        if has_potts:
            results += _risen(duals[-2], duals[-1], moved(ahead, _LABELS, -1) - ahead, potts, sigma)
        return tuple(results)

    return descend, ascend
