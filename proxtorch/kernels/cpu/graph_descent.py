"""The products on a graph's edges that NLTV's smooth penalties need."""

from typing import NamedTuple

from torch import Tensor

from proxtorch.compiler import Pool
from proxtorch.kernels.cpu._bands import PHASES, band_at, band_count
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._simd import Fixed, Kernel, Prepared, View, part, share, task_count
from proxtorch.kernels.cpu._windows import Graph, prepare_graph, run_from

# Planes that are a multiple of 4 kB apart make each load wait for a store to another.
_SKEW = 272


class _Ends(NamedTuple):
    """(F, B, C, pixels): what the edges' own ends hold, and padded, what their far ends do."""

    own: View
    far: View


class Edges:
    """It keeps each pixel's edges together."""

    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor) -> None:
        graph = prepare_graph(neighbours, len(image), by_pixel=True)
        self._graph, self._lines = Prepared(graph), graph.lines
        self._weights = as_rows(weights.flatten(2).mT, (len(image), -1, -1))
        self._tasks, self._pool = task_count(image.numel() * weights.shape[1]), Pool()

    def exchange(self, sent: Tensor) -> Tensor:
        received, given = self._pool.empty(sent.shape, sent.dtype, sent.device), self._ends(sent)
        sums = self._pool.empty((given.far.numel() + _SKEW,), sent.dtype, sent.device)
        sums = sums[_SKEW:].view(given.far.shape).zero_()
        taken, count = _Ends(received[0], sums), Fixed(self._weights.shape[2])
        for phase in PHASES:
            _exchange(self._tasks, phase, self._graph, self._weights, given, taken, count)
        self._lines.split(received[1]).copy_(self._lines.without_padding(sums))
        return received

    def weight_gradient(self, sent: Tensor, pulled: Tensor) -> Tensor:
        out = self._pool.empty(self._weights.shape, sent.dtype, sent.device).zero_()
        _pull_weights(self._tasks, self._graph, self._ends(sent), self._ends(pulled), out)
        return out.mT

    def _ends(self, planes: Tensor) -> _Ends:
        own, far = planes.detach()
        if self._lines.pitch == self._lines.width:
            return _Ends(own, far)
        padded = self._pool.empty(self._lines.padded(far.shape), far.dtype, far.device)
        self._lines.without_padding(padded).copy_(self._lines.split(far))
        return _Ends(own, padded)


@Kernel
def _exchange(
    task: int,
    tasks: int,
    phase: int,
    graph: Graph,
    weights: View,
    sent: _Ends,
    received: _Ends,
    count: Fixed,
) -> None:
    features, batch, channels, _ = sent.own.shape
    for job in range(*share(task, tasks, batch * band_count(graph.bands, phase))):
        b, start, stop = band_at(graph.bands, phase, job)
        while start < stop:
            end, padding = run_from(graph.lines, start, stop)
            for plane in range(features * channels):
                j, ch = divmod(plane, channels)
                for n in range(start, end):
                    offsets, strengths = part(part(graph.offsets, b), n), part(part(weights, b), n)
                    own = sent.own[j, b, ch, n]
                    total = other = strengths[0] - strengths[0]  # Two, so that neither waits.
                    for k in range(count.value):
                        far, weight = n + padding + offsets[k], strengths[k]
                        total, other = other, total + weight * sent.far[j, b, ch, far]
                        received.far[j, b, ch, far] += weight * own
                    received.own[j, b, ch, n] = total + other
            start = end


@Kernel
def _pull_weights(
    task: int, tasks: int, graph: Graph, sent: _Ends, pulled: _Ends, out: View
) -> None:
    features, batch, channels, pixels = sent.own.shape
    start, stop = share(task, tasks, pixels)
    while start < stop:
        end, padding = run_from(graph.lines, start, stop)
        for b in range(batch):
            for plane in range(features * channels):
                j, ch = divmod(plane, channels)
                for n in range(start, end):
                    own, grad = sent.own[j, b, ch, n], pulled.own[j, b, ch, n]
                    for k in range(out.shape[2]):
                        far = n + padding + graph.offsets[b, n, k]
                        out[b, n, k] += (
                            grad * sent.far[j, b, ch, far] + pulled.far[j, b, ch, far] * own
                        )
        start = end
