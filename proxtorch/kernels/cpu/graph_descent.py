"""The products on a graph's edges that NLTV's smooth penalties need."""

from typing import NamedTuple

from torch import Tensor

from proxtorch.compiler import Pool
from proxtorch.kernels.cpu._bands import PHASES, band_at, band_count, reached_from
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._simd import (
    Columns,
    Fixed,
    Kernel,
    Prepared,
    View,
    columns,
    full_like,
    inline,
    lane,
    multiply_add,
    part,
    prefetch,
    share,
    task_count,
    unguarded,
    unguarded_of,
    where,
)
from proxtorch.kernels.cpu._windows import Graph, prepare_graph, run_from

# The edges are fetched this many pixels before their turn.
_AHEAD = 96


class _Cells(NamedTuple):
    """A pixel's cell has what it sends as a far end in a few channels, and then what it receives.

    So an edge costs one load and one store of a short pack, for both ends and all those channels.
    """

    #: (F, B, groups of channels, padded pixels, lanes).
    values: View
    lanes: Fixed


class _Ends(NamedTuple):
    """(F, B, C, pixels): what the edges' own ends hold, and what their far ends do."""

    own: View
    far: View


class _Group(NamedTuple):
    """The channels of one feature and sample that share cells."""

    cells: View
    lanes: Fixed
    first: int


class Edges:
    """It keeps each pixel's edges together."""

    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor) -> None:
        graph = prepare_graph(neighbours, len(image), by_pixel=True)
        self._graph, self._lines = Prepared(graph), graph.lines
        self._weights = as_rows(weights.flatten(2).mT, (len(image), -1, -1))
        self._count = Fixed(weights.shape[1])
        self._tasks, self._pool = task_count(image.numel() * weights.shape[1]), Pool()

    def exchange(self, sent: Tensor) -> Tensor:
        received = self._pool.empty(sent.shape, sent.dtype, sent.device)
        planes = _Ends(*sent.detach()), self._new_cells(sent), _Ends(*received)
        for phase in PHASES:
            _exchange(self._tasks, phase, self._graph, self._weights, self._count, *planes)
        return received

    def weight_gradient(self, sent: Tensor, pulled: Tensor) -> Tensor:
        out = self._pool.empty(self._weights.shape, sent.dtype, sent.device).zero_()
        _pull_weights(self._tasks, self._graph, self._padded(sent), self._padded(pulled), out)
        return out.mT

    def _new_cells(self, planes: Tensor) -> _Cells:
        _, features, batch, channels, pixels = self._lines.padded(planes.shape)
        together = channels if channels <= 2 else 4
        shape = features, batch, -(channels // -together), pixels, 2 * together
        return _Cells(self._pool.empty(shape, planes.dtype, planes.device), Fixed(2 * together))

    def _padded(self, planes: Tensor) -> _Ends:
        """Only the far ends are."""
        own, far = planes.detach()
        if self._lines.pitch == self._lines.width:
            return _Ends(own, far)
        padded = self._pool.empty(self._lines.padded(far.shape), far.dtype, far.device)
        self._lines.without_padding(padded).copy_(self._lines.split(far))
        return _Ends(own, padded)


@inline
def _cell(group: _Group, pixel: int) -> Columns:
    return unguarded_of(pixel * group.lanes.value, 0, group.lanes)


@inline
def _channel(group: _Group, planes: View, k: int) -> View:
    """A group that is not full repeats the last channel."""
    return part(planes, min(group.first + k, planes.shape[0] - 1))


@inline
def _fill(graph: Graph, group: _Group, sent: View, start: int, stop: int) -> None:
    half, flat = group.lanes.value // 2, part(group.cells, 0)
    while start < stop:
        end, padding = run_from(graph.lines, start, stop)
        for n in range(start, end):
            for k in range(half):
                place = 2 * half * (n + padding) + k
                flat[place], flat[place + half] = _channel(group, sent, k)[n], 0
        start = end


@inline
def _empty(graph: Graph, group: _Group, received: View, start: int, stop: int) -> None:
    half, flat = group.lanes.value // 2, part(group.cells, 0)
    while start < stop:
        end, padding = run_from(graph.lines, start, stop)
        for k in range(half):
            channel = _channel(group, received, k)
            for n in range(start, end):
                channel[n] = flat[2 * half * (n + padding) + half + k]
        start = end


@inline
def _trade(
    graph: Graph,
    b: int,
    weights: View,
    count: Fixed,
    group: _Group,
    own: tuple[View, View],
    start: int,
    stop: int,
) -> None:
    (sent, received), half = own, group.lanes.value // 2
    while start < stop:
        end, padding = run_from(graph.lines, start, stop)
        for n in range(start, end):
            offsets, strengths = part(part(graph.offsets, b), n), part(part(weights, b), n)
            prefetch(weights, (b, n + _AHEAD, unguarded(0, 0)))
            prefetch(graph.offsets, (b, n + _AHEAD, unguarded(0, 0)))
            cells = part(group.cells, n + padding)
            given = taken = other = full_like(cells[_cell(group, 0)], 0)
            for k in range(half):
                given = where(
                    columns(_cell(group, 0)) == half + k,
                    full_like(given, _channel(group, sent, k)[n]),
                    given,
                )
            for k in range(count.value):
                at, weight = _cell(group, offsets[k]), full_like(given, strengths[k])
                cell = cells[at]
                # There are two sums, so that neither waits.
                taken, other = other, multiply_add(weight, cell, taken)
                cells[at] = cell + weight * given
            for k in range(half):
                _channel(group, received, k)[n] = lane(taken + other, k)
        start = end


@Kernel
def _exchange(
    task: int,
    tasks: int,
    phase: int,
    graph: Graph,
    weights: View,
    count: Fixed,
    sent: _Ends,
    cells: _Cells,
    received: _Ends,
) -> None:
    """The first phase fills the cells and the last empties them, while they are in the cache."""
    (features, batch, groups, _, _), bands = cells.values.shape, graph.bands
    for job in range(*share(task, tasks, batch * band_count(bands, phase))):
        b, start, stop = band_at(bands, phase, job)
        first, last = reached_from(bands, start)
        for j in range(features):
            for g in range(groups):
                group = _Group(
                    part(part(part(cells.values, j), b), g), cells.lanes, g * cells.lanes.value // 2
                )
                if phase == 0:
                    _fill(graph, group, part(part(sent.far, j), b), first, last)
                own = part(part(sent.own, j), b), part(part(received.own, j), b)
                _trade(graph, b, weights, count, group, own, start, stop)
                if phase == 1 or band_count(bands, 1) == 0:
                    _empty(graph, group, part(part(received.far, j), b), first, last)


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
