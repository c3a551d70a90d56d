"""The kernels of a step of `graph_norms`, on the runs of pixels of `_windows`."""

from collections.abc import Callable
from typing import NamedTuple

from proxtorch.kernels.cpu._bands import band_at, band_count
from proxtorch.kernels.cpu._pixels import Pace, Pixels, next_pixel
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Fixed,
    Kernel,
    Pack,
    View,
    add_at_offset,
    any_of,
    clamp,
    full_like,
    gather_offset,
    guarded_pair,
    inline,
    inside,
    maximum,
    moved,
    part,
    prefetch,
    share,
    sqrt,
    unguarded_pair,
    where,
)
from proxtorch.kernels.cpu._windows import Graph, Run, run_from

_PAIR = 2 * LANES


class Edges(NamedTuple):
    graph: Graph
    scales: View
    is_linf: Fixed


#: A sample, a channel and one of each pixel's edges.
Plane = tuple[int, int, int]


@inline
def _along(body: Callable[..., None], start: int, run: Run, *arguments: object) -> None:
    """Calls `body(at, run, *arguments)` for the run's packs, of which only the last is guarded."""
    while start + _PAIR <= run.end:
        body(unguarded_pair(start, run.end), run, *arguments)
        start += _PAIR
    if start < run.end:
        body(guarded_pair(start, run.end), run, *arguments)


@inline
def _offsets(edges: Edges, b: int, k: int) -> View:
    return part(part(edges.graph.offsets, b), k)


@inline
def difference(at: Columns, run: Run, edges: Edges, padded: View, plane: Plane) -> Pack:
    b, ch, k = plane
    far = gather_offset(part(part(padded, b), ch), _offsets(edges, b, k), at, run.padding)
    return far - padded[b, ch, moved(at, run.padding)]


@inline
def _ask_for_next(at: Columns, edges: Edges, p: View, plane: Plane) -> None:
    """A run is too short for the processor to see the next edge's rows coming."""
    b, ch, k = plane
    prefetch(p, (b, ch, k + 1, at))
    prefetch(edges.scales, (b, k + 1, at))
    prefetch(edges.graph.offsets, (b, k + 1, at))


@inline
def _send(at: Columns, run: Run, edges: Edges, p: View, force: View, plane: Plane) -> None:
    b, ch, k = plane
    _ask_for_next(at, edges, p, plane)
    flow = where(inside(at), edges.scales[b, k, at] * p[b, ch, k, at], 0)
    force[0, b, ch, moved(at, run.padding)] -= flow
    far = part(part(part(force, 1), b), ch)
    add_at_offset(far, _offsets(edges, b, k), at, run.padding, flow)


@Kernel
def spread(
    task: int, tasks: int, samples: View, phase: int, edges: Edges, p: View, force: View
) -> None:
    bands = edges.graph.bands
    for job in range(*share(task, tasks, samples.shape[0] * band_count(bands, phase))):
        position, start, stop = band_at(bands, phase, job)
        b = samples[position]
        while start < stop:
            run = run_from(edges.graph.lines, start, stop)
            for ch in range(p.shape[1]):
                for k in range(p.shape[2]):
                    _along(_send, start, run, edges, p, force, (b, ch, k))
            start = run.end


@inline
def take_force(force: View, b: int, ch: int, at: Columns) -> Pack:
    """It leaves zeros for the next step."""
    total = force[0, b, ch, at] + force[1, b, ch, at]
    force[0, b, ch, at] = force[1, b, ch, at] = 0.0
    return total


@Kernel
def primal(
    task: int,
    tasks: int,
    samples: View,
    pixels: Pixels,
    edges: Edges,
    pace: Pace,
    force: View,
    images: tuple[View, View, View],
) -> None:
    u, out, ahead = images
    for position in range(samples.shape[0]):
        b, (start, stop) = samples[position], share(task, tasks, u.shape[2])
        while start < stop:
            run = run_from(edges.graph.lines, start, stop)
            for ch in range(u.shape[1]):
                for first in range(start, run.end, _PAIR):
                    at = guarded_pair(first, run.end)
                    padded = moved(at, run.padding)
                    old = u[b, ch, at]
                    new = next_pixel(
                        at, pixels, (b, ch, 0), old, take_force(force, b, ch, padded), pace
                    )
                    out[b, ch, at], ahead[b, ch, padded] = new, new + (new - old) * pace[2]
            start = run.end


@inline
def _rise(
    at: Columns,
    run: Run,
    pixels: Pixels,
    edges: Edges,
    pace: Pace,
    images: tuple[View, View, View],
    plane: Plane,
    target: tuple[int, int],
) -> None:
    (ahead, p, y), (b, ch, k), (slot, origin) = images, plane, target
    _ask_for_next(at, edges, p, plane)
    step = pixels.sigma[b, 0, at] * pace[1] * edges.scales[b, k, at]
    y[slot, ch, k, moved(at, -origin)] = p[b, ch, k, at] + step * difference(
        at, run, edges, ahead, plane
    )


@inline
def ascend(
    pixels: Pixels,
    edges: Edges,
    pace: Pace,
    images: tuple[View, View, View],
    source: tuple[int, int, Run],
    target: tuple[int, int],
) -> None:
    """y = p + σLū, an edge at a time, so that few arrays are streamed at once.

    `target` is the sample of y to write to, and the pixel that its first column stands for.
    """
    (b, start, run), (_, channels, count, _) = source, images[1].shape
    for ch in range(channels):
        for k in range(count):
            _along(_rise, start, run, pixels, edges, pace, images, (b, ch, k), target)


@inline
def squared_length(y: View, b: int, at: Columns) -> Pack:
    squares = 0.0
    for ch in range(y.shape[1]):
        for k in range(y.shape[2]):
            squares += y[b, ch, k, at] * y[b, ch, k, at]
    return squares


@inline
def l1_threshold(y: View, b: int, at: Columns, radius: Pack) -> Pack:
    """What the projection on the ℓ1 ball takes off each entry, by Michelot's method."""
    level, one = full_like(radius, 0), full_like(radius, 1)
    for _ in range(y.shape[1] * y.shape[2] + 1):
        total = count = 0.0
        for ch in range(y.shape[1]):
            for k in range(y.shape[2]):
                size = abs(y[b, ch, k, at])
                total, count = (
                    total + where(size > level, size, 0),
                    count + where(size > level, one, 0),
                )
        following = (total - radius) / maximum(count, 1)
        if not any_of(following > level):
            break
        level = maximum(level, following)
    return level


@Kernel
def dual(
    task: int,
    tasks: int,
    samples: View,
    pixels: Pixels,
    edges: Edges,
    pace: Pace,
    images: tuple[View, View, View],
    y: View,
    amounts: View,
) -> None:
    ahead, p, out = images
    for position in range(samples.shape[0]):
        b, (start, stop) = samples[position], share(task, tasks, p.shape[3])
        while start < stop:
            run = run_from(edges.graph.lines, start, stop)
            ascend(pixels, edges, pace, (ahead, p, y), (b, start, run), (task, start))
            for first in range(start, run.end, _PAIR):
                at, lam = (
                    guarded_pair(first - start, run.end - start),
                    pixels.lam[b, 0, guarded_pair(first, run.end)],
                )
                if edges.is_linf.value:
                    amounts[task, at] = l1_threshold(y, task, at, lam)
                else:
                    squares = squared_length(y, task, at)
                    amounts[task, at] = where(squares > lam * lam, lam / sqrt(squares), 1)
            for ch in range(p.shape[1]):
                for k in range(p.shape[2]):
                    for first in range(start, run.end, _PAIR):
                        at = unguarded_pair(first - start, 0)
                        value, amount = y[task, ch, k, at], amounts[task, at]
                        kept = value - clamp(value, -amount, amount)
                        out[b, ch, k, guarded_pair(first, run.end)] = (
                            kept if edges.is_linf.value else amount * value
                        )
            start = run.end
