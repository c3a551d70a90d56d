"""The fused step of scaled gradient descent on a smooth function of a graph's edges.

Images are flat, (B, C, N), and edges (B, K, N). The edges first add up each pixel's slope and
curvature; the pixels then move.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._formula import Formula, trace, trace_pullback
from proxtorch.kernels._fused import State, Transpose
from proxtorch.kernels.cpu._bands import PHASES, Graph, band_at, band_count, prepare_graph
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Kernel,
    Prepared,
    View,
    evaluate,
    gather,
    guarded,
    inline,
    inside,
    scatter_add,
    share,
    task_count,
    where,
)

# Pixels whose sums stay in the first cache while their K edges go by.
_CHUNK = 1024


def step_maker(neighbours: Tensor, batch: int) -> Callable[..., "Step"]:
    return partial(Step, graph=prepare_graph(neighbours, batch))


class Step:
    """A `FusedStep` on (u, y), whose inputs are z and the edges' weights.

    `edge(own, far, weight)` gives the slope and curvature at the own end, then at the far one.
    `pixel(u, y, z, known, slope, curvature, *numbers(k))` gives the next u and y.
    """

    def __init__(
        self,
        inputs: State,
        known: Tensor,
        edge: Callable[..., Any],
        pixel: Callable[..., Any],
        numbers: Callable[[int], tuple[float, ...]],
        graph: Graph,
    ) -> None:
        self.inputs, (z, weights) = inputs, inputs
        self._edge, self._pixel, self._numbers = edge, pixel, numbers
        self._arity, self._tasks = 6 + len(numbers(0)), task_count(z.numel() * weights.shape[1])
        self._edges = Prepared((graph, as_rows(weights.flatten(2), (len(z), -1, -1))))
        self._data = Prepared(tuple(as_rows(x, z.shape).flatten(2) for x in (z, known)))
        # The own and the far ends add to planes of their own, or each load would wait for a store.
        self._totals = z.new_zeros(4, *z.flatten(2).shape)
        self._all = torch.arange(len(z))

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        self._add_up(state[1], samples)
        rule = trace(self._pixel, self._arity), self._numbers(k)
        _move(self._tasks, samples, rule, self._data, self._totals, _flat(state), _flat(out))

    def slope(self, u: Tensor) -> Tensor:
        self._add_up(u.detach().contiguous(), self._all)
        slope = self._totals[0] + self._totals[2]
        self._totals.zero_()
        return slope.view(u.shape)

    def new_sums(self) -> State:
        z, weights = self.inputs
        return z.new_zeros(z.shape), z.new_zeros(len(z), *weights.shape[1:])

    def transpose(self, sums: State | None) -> Transpose:
        # Without sums they are never touched, so any views of the right type will do.
        targets = _flat(sums) if sums else (self._totals[0], self._totals[0]), int(bool(sums))
        pulled = self._totals.new_empty(self._totals[:2].shape)

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            self._add_up(state[1], self._all)
            rule = trace_pullback(self._pixel, self._arity), self._numbers(k)
            states = _flat(state), _flat(grad), _flat(out)
            _undo_move(self._tasks, rule, self._data, self._totals, states, pulled, targets)
            formula, images = trace_pullback(self._edge, 3), (states[0][1], pulled, states[2][1])
            for phase in PHASES:
                _undo_edges(self._tasks, phase, self._edges, formula, images, targets)

        return run

    def _add_up(self, y: Tensor, samples: Tensor) -> None:
        arguments = Prepared((samples, trace(self._edge, 3), y.flatten(2), self._totals))
        for phase in PHASES:
            _add_edges(self._tasks, phase, self._edges, arguments)


def _flat(state: State) -> State:
    return tuple(x.flatten(2) for x in state)


@Kernel
def _add_edges(task: int, tasks: int, phase: int, edges: Any, arguments: Any) -> None:
    (graph, weights), (samples, formula, y, totals) = edges, arguments
    for job in range(*share(task, tasks, samples.shape[0] * band_count(graph.bands, phase))):
        position, start, stop = band_at(graph.bands, phase, job)
        b = samples[position]
        for chunk in range(start, stop, _CHUNK):
            for ch in range(y.shape[1]):
                for k in range(weights.shape[1]):
                    for first in range(chunk, min(chunk + _CHUNK, stop), LANES):
                        at = guarded(first, stop)
                        far = graph.neighbours[b, k, at]
                        weight = where(inside(at), weights[b, k, at], 0)
                        parts = evaluate(formula, (y[b, ch, at], gather(y, (b, ch, far)), weight))
                        totals[0, b, ch, at] += parts[0]
                        totals[1, b, ch, at] += parts[1]
                        scatter_add(totals, (2, b, ch, far), parts[2])
                        scatter_add(totals, (3, b, ch, far), parts[3])


@inline
def _take(at: Columns, b: int, ch: int, state: Any, data: Any, totals: View) -> Any:
    """The first arguments of the pixel's formula. It leaves the totals zero for the next step."""
    slope = totals[0, b, ch, at] + totals[2, b, ch, at]
    curvature = totals[1, b, ch, at] + totals[3, b, ch, at]
    for plane in range(4):
        totals[plane, b, ch, at] = 0.0
    here = b, ch, at
    return state[0][here], state[1][here], data[0][here], data[1][here], slope, curvature


@Kernel
def _move(
    task: int, tasks: int, samples: View, rule: Any, data: Any, totals: View, state: Any, out: Any
) -> None:
    _, channels, pixels = out[0].shape
    start, stop = share(task, tasks, pixels)
    for position in range(samples.shape[0]):
        b = samples[position]
        for ch in range(channels):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                moved = evaluate(rule[0], _take(at, b, ch, state, data, totals) + rule[1])
                out[0][b, ch, at], out[1][b, ch, at] = moved


@Kernel
def _undo_move(
    task: int,
    tasks: int,
    rule: Any,
    data: Any,
    totals: View,
    states: Any,
    pulled: View,
    targets: Any,
) -> None:
    """`pulled` gets the cotangents of the slope and the curvature."""
    (state, grad, out), (sums, summing) = states, targets
    batch, channels, pixels = out[0].shape
    start, stop = share(task, tasks, pixels)
    for b in range(batch):
        for ch in range(channels):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                given = _take(at, b, ch, state, data, totals) + rule[1]
                grads = evaluate(rule[0], given + (grad[0][b, ch, at], grad[1][b, ch, at]))
                out[0][b, ch, at], out[1][b, ch, at] = grads[0], grads[1]
                pulled[0, b, ch, at], pulled[1, b, ch, at] = grads[4], grads[5]
                if summing:
                    sums[0][b, ch, at] += grads[2]


@Kernel
def _undo_edges(
    task: int, tasks: int, phase: int, edges: Any, formula: Formula, images: Any, targets: Any
) -> None:
    (graph, weights), (y, pulled, out), (sums, summing) = edges, images, targets
    for job in range(*share(task, tasks, y.shape[0] * band_count(graph.bands, phase))):
        b, start, stop = band_at(graph.bands, phase, job)
        for ch in range(y.shape[1]):
            for k in range(weights.shape[1]):
                for first in range(start, stop, LANES):
                    at = guarded(first, stop)
                    far = graph.neighbours[b, k, at]
                    weight = where(inside(at), weights[b, k, at], 0)
                    given = y[b, ch, at], gather(y, (b, ch, far)), weight
                    own = pulled[0, b, ch, at], pulled[1, b, ch, at]
                    theirs = gather(pulled, (0, b, ch, far)), gather(pulled, (1, b, ch, far))
                    grads = evaluate(formula, given + own + theirs)
                    out[b, ch, at] += grads[0]
                    scatter_add(out, (b, ch, far), grads[1])
                    if summing:
                        sums[1][b, k, at] += grads[2]
