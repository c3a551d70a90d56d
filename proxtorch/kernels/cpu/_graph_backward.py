"""The transpose of a step of `graph_norms`."""

from typing import NamedTuple

from proxtorch.kernels.cpu._graph_forward import (
    Edges,
    ascend,
    difference,
    l1_threshold,
    squared_length,
    take_force,
)
from proxtorch.kernels.cpu._pixels import Pace, Pixels, Sums, undo_pixel
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Kernel,
    Pack,
    View,
    full_like,
    guarded,
    inline,
    maximum,
    moved,
    share,
    sqrt,
    where,
)
from proxtorch.kernels.cpu._windows import run_from


class Trail(NamedTuple):
    """The step from (u, p), with the cotangents of its outputs and those to be found."""

    u: View
    p: View
    gu_next: View
    gp_next: View
    gu: View
    gp: View
    #: Padded: the extrapolated image, and later the cotangent of the force.
    plane: View
    pace: Pace


class Totals(NamedTuple):
    """The gradients of the inputs, which are left alone unless `is_wanted`."""

    pixels: Sums
    scales: View
    is_wanted: int


@inline
def _undo_l2(s: Trail, b: int, at: Columns, lam: Pack) -> Pack:
    """Turn y, which `gp` holds, into its cotangent; return λ's."""
    squares, along = squared_length(s.gp, b, at), 0.0
    for ch in range(s.p.shape[1]):
        for k in range(s.p.shape[2]):
            along += s.gp[b, ch, k, at] * s.gp_next[b, ch, k, at]
    outside = squares > lam * lam
    inverse = where(outside, 1 / sqrt(squares), 0)
    shrink, radial = where(outside | (lam == 0), lam * inverse, 1), along * inverse * inverse
    for ch in range(s.p.shape[1]):
        for k in range(s.p.shape[2]):
            s.gp[b, ch, k, at] = shrink * (s.gp_next[b, ch, k, at] - radial * s.gp[b, ch, k, at])
    return along * inverse


@inline
def _undo_l1(s: Trail, b: int, at: Columns, lam: Pack) -> Pack:
    level, along, count = l1_threshold(s.gp, b, at, lam), 0.0, 0.0
    for ch in range(s.p.shape[1]):
        for k in range(s.p.shape[2]):
            y, one = s.gp[b, ch, k, at], full_like(lam, 1)
            sign = s.gp[b, ch, k, at] = where(y > level, one, where(y < -level, -one, 0))
            along, count = along + sign * s.gp_next[b, ch, k, at], count + abs(sign)
    within = (level == 0) & (lam > 0)
    mean = where(within, 0, along / maximum(count, 1))
    for ch in range(s.p.shape[1]):
        for k in range(s.p.shape[2]):
            sign, grad = s.gp[b, ch, k, at], s.gp_next[b, ch, k, at]
            s.gp[b, ch, k, at] = where(within, grad, abs(sign) * grad - sign * mean)
    return mean


@Kernel
def undo_dual(task: int, tasks: int, pixels: Pixels, edges: Edges, views: Totals, s: Trail) -> None:
    (sums, g_scales, summing), (batch, channels, count, size) = views, s.p.shape
    for b in range(batch):
        start, stop = share(task, tasks, size)
        while start < stop:
            run = run_from(edges.graph.lines, start, stop)
            ascend(pixels, edges, s.pace, (s.plane, s.p, s.gp), (b, start, run), (b, 0))
            for first in range(start, run.end, LANES):
                at = guarded(first, run.end)
                lam, sigma = pixels.lam[b, 0, at], pixels.sigma[b, 0, at]
                g_lam = _undo_l1(s, b, at, lam) if edges.is_linf.value else _undo_l2(s, b, at, lam)
                if summing:
                    sums.lam[task, b, 0, at] += g_lam
                    for ch in range(channels):
                        for k in range(count):
                            jump = difference(at, run, edges, s.plane, (b, ch, k))
                            pull = s.gp[b, ch, k, at] * jump * s.pace[1]
                            g_scales[b, k, at] += sigma * pull
                            sums.sigma[task, b, 0, at] += edges.scales[b, k, at] * pull
            start = run.end


@Kernel
def undo_primal(
    task: int,
    tasks: int,
    pixels: Pixels,
    edges: Edges,
    views: Totals,
    s: Trail,
    force: View,
    ascent: View,
) -> None:
    (sums, _, summing), (batch, channels, size) = views, s.u.shape
    (start, stop), summer = share(task, tasks, size), task if summing else -1
    while start < stop:
        run = run_from(edges.graph.lines, start, stop)
        for plane in range(batch * channels):
            b, ch = divmod(plane, channels)
            for first in range(start, run.end, LANES):
                at = guarded(first, run.end)
                padded = moved(at, run.padding)
                g_ahead = take_force(ascent, b, ch, padded) * (pixels.sigma[b, 0, at] * s.pace[1])
                grad = s.gu_next[b, ch, at] + g_ahead * (1 + s.pace[2])
                point = s.u[b, ch, at], take_force(force, b, ch, padded), grad
                g_u, s.plane[b, ch, padded] = undo_pixel(
                    at, pixels, (b, ch, 0), point, s.pace, sums, summer
                )
                s.gu[b, ch, at] = g_u - g_ahead * s.pace[2]
        start = run.end


@Kernel
def undo_force(
    task: int, tasks: int, pixels: Pixels, edges: Edges, views: Totals, s: Trail
) -> None:
    (_, g_scales, summing), (batch, channels, count, size) = views, s.p.shape
    start, stop = share(task, tasks, size)
    while start < stop:
        run = run_from(edges.graph.lines, start, stop)
        for plane in range(batch * channels):
            b, ch = divmod(plane, channels)
            for k in range(count):
                for first in range(start, run.end, LANES):
                    at = guarded(first, run.end)
                    jump = difference(at, run, edges, s.plane, (b, ch, k))
                    s.gp[b, ch, k, at] += edges.scales[b, k, at] * jump
                    if summing:
                        g_scales[b, k, at] += s.p[b, ch, k, at] * jump
        start = run.end
