"""The fused step of scaled gradient descent on a smooth function of a graph's edges.

That function separates into features of an edge's two ends. So all that happens on the edges is a
product with the weights and one with their transpose, and the logarithms are taken once a pixel.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._formula import trace, trace_pullback
from proxtorch.kernels._fused import State, Transpose
from proxtorch.kernels.cpu._bands import PHASES, band_at, band_count, bands_for
from proxtorch.kernels.cpu._layout import as_rows, new_output
from proxtorch.kernels.cpu._simd import SKIP, Add, Kernel, Prepared, View, part, share, task_count
from proxtorch.kernels.cpu.pixelwise import apply

Function = Callable[..., Any]
# Planes that are a multiple of 4 kB apart make each load wait for a store to another.
_SKEW = 272


class Edges:
    """A weighted graph and a penalty in the form of `models._nltv.separated.Separated`.

    Planes are (2, 1 + size, B, C, N): those of the own ends and of the far ends, of which the
    first is for the constant feature 1.
    """

    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor, penalty: Any) -> None:
        self.penalty, self.shape, self.all = penalty, image.shape, torch.arange(len(image))
        by_pixel = [
            as_rows(x.flatten(2).mT, (len(image), -1, -1)) for x in (neighbours.int(), weights)
        ]
        self._graph = Prepared((*by_pixel, bands_for(neighbours)))
        self.tasks = task_count(image.numel() * weights.shape[1])
        self._like = by_pixel[1]
        self.features, self.sums = self.new_planes(), self.new_planes()
        self.features[:, 0] = 1
        self._exchange(self.all, self.features[:, :1], self.sums[:, :1])
        self._wanted, self._sums = Prepared(self.each(self.features[:, 1:])), self.each(self.sums)

    def new_planes(self) -> Tensor:
        count, size = 1 + self.penalty.size, self.shape.numel()
        planes = new_output(self._like, (2, count, size + _SKEW))[..., :size]
        return planes.unflatten(2, (*self.shape[:2], -1))

    def each(self, planes: Tensor) -> State:
        return tuple(plane.view(self.shape) for end in planes for plane in end)

    def sums_at(self, y: Tensor, samples: Tensor) -> State:
        apply(self.tasks, samples, trace(self.penalty.features, 1), (y,), self._wanted)
        self._exchange(samples, self.features[:, 1:], self.sums[:, 1:])
        return self._sums

    def pull_back(self, y: Tensor, pulled: Tensor, scratch: Tensor, out: Tensor) -> None:
        """Add to `out` the part of y's cotangent that comes from `pulled`, that of its sums."""
        self._exchange(self.all, pulled[:, 1:], scratch[:, 1:])
        formula = trace_pullback(self.penalty.features, 1)
        apply(self.tasks, self.all, formula, (y, *self.each(scratch[:, 1:])), (Add(out),))

    def add_weight_gradient(self, pulled: Tensor, out: Tensor) -> None:
        _pull_weights(self.tasks, self._graph, self.features, pulled, out)

    def slope(self, u: Tensor) -> Tensor:
        y = u.detach().contiguous()
        sources, out = (y, *self.sums_at(y, self.all)), torch.empty_like(y)
        apply(self.tasks, self.all, trace(self.penalty.combine, len(sources)), sources, (out,))
        return out

    def step(self, inputs: State, known: Tensor, pixel: Function, numbers: Function) -> "Step":
        return Step(self, inputs, known, pixel, numbers)

    def _exchange(self, samples: Tensor, sent: Tensor, received: Tensor) -> None:
        received[1].zero_()
        arguments = Prepared((samples, sent, received))
        for phase in PHASES:
            _exchange(self.tasks, phase, self._graph, arguments)


class Step:
    """A `FusedStep` on (u, y), whose inputs are z and the weights that `edges` has.

    `pixel(u, y, z, known, slope, curvature, *numbers(k))` gives the next u and y.
    """

    def __init__(
        self, edges: Edges, inputs: State, known: Tensor, pixel: Function, numbers: Function
    ) -> None:
        self.inputs, self._edges, self._numbers = inputs, edges, numbers
        self._data = tuple(as_rows(x, edges.shape) for x in (inputs[0], known))
        self._rule = _on_sums(pixel, edges.penalty)

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        sources = self._sources(state, samples, k)
        apply(self._edges.tasks, samples, trace(self._rule, len(sources)), sources, out)

    def new_sums(self) -> State:
        z, weights = self.inputs
        by_pixel = z.new_zeros(len(z), *weights.shape[2:], weights.shape[1])
        return z.new_zeros(z.shape), by_pixel.movedim(3, 1)

    def transpose(self, sums: State | None) -> Transpose:
        edges = self._edges
        pulled, scratch = edges.new_planes(), edges.new_planes()
        others = Add(sums[0]) if sums else SKIP, SKIP, *edges.each(pulled)

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            sources = self._sources(state, edges.all, k)
            formula, targets = trace_pullback(self._rule, len(sources)), out
            apply(edges.tasks, edges.all, formula, sources + grad, targets + others)
            edges.pull_back(sources[1], pulled, scratch, targets[1])
            if sums:
                edges.add_weight_gradient(pulled, sums[1].flatten(2).mT)

        return run

    def _sources(self, state: State, samples: Tensor, k: int) -> tuple[Any, ...]:
        u, y = state
        return u, y, *self._data, *self._edges.sums_at(y, samples), *self._numbers(k)


@cache
def _on_sums(pixel: Function, penalty: Any) -> Function:
    count = 2 * (1 + penalty.size)

    def rule(u: Any, y: Any, z: Any, known: Any, *rest: Any) -> Any:
        return pixel(u, y, z, known, *penalty.combine(y, *rest[:count]), *rest[count:])

    return rule


@Kernel
def _exchange(task: int, tasks: int, phase: int, graph: Any, arguments: Any) -> None:
    """Each end of an edge receives what the other sends, times the weight."""
    (neighbours, weights, bands), (samples, sent, received) = graph, arguments
    for job in range(*share(task, tasks, samples.shape[0] * band_count(bands, phase))):
        position, start, stop = band_at(bands, phase, job)
        b = samples[position]
        for j in range(sent.shape[1]):
            for ch in range(sent.shape[3]):
                for n in range(start, stop):
                    ends, strengths = part(part(neighbours, b), n), part(part(weights, b), n)
                    own = sent[0, j, b, ch, n]
                    total = strengths[0] - strengths[0]
                    for k in range(ends.shape[0]):
                        far, weight = ends[k], strengths[k]
                        total += weight * sent[1, j, b, ch, far]
                        received[1, j, b, ch, far] += weight * own
                    received[0, j, b, ch, n] = total


@Kernel
def _pull_weights(task: int, tasks: int, graph: Any, sent: View, pulled: View, out: View) -> None:
    neighbours, (_, count, batch, channels, pixels) = graph[0], sent.shape
    for b in range(batch):
        for j in range(count):
            for ch in range(channels):
                for n in range(*share(task, tasks, pixels)):
                    own, grad = sent[0, j, b, ch, n], pulled[0, j, b, ch, n]
                    for k in range(neighbours.shape[2]):
                        far = neighbours[b, n, k]
                        out[b, n, k] += (
                            grad * sent[1, j, b, ch, far] + pulled[1, j, b, ch, far] * own
                        )
