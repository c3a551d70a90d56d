"""The fused Chambolle-Pock step for ℓ2 or ℓ∞ norms of each pixel's differences along a graph.

An image is one row, (B, C, 1, N). The dual variable is (B, C, K, N), and edges are (B, K, N).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels._fused import State, Transpose
from proxtorch.kernels.cpu._bands import PHASES, Graph, band_at, band_count, prepare_graph
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._pixels import Pace, PrimalDualStep, next_pixel, undo_pixel
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Fixed,
    Kernel,
    Pack,
    Prepared,
    View,
    any_of,
    clamp,
    full_like,
    gather,
    guarded,
    inline,
    inside,
    maximum,
    scatter_add,
    share,
    sqrt,
    task_count,
    where,
)

# Pixels whose dual entries stay in the cache between `_ascend` and their projection.
_CHUNK = 512


class Edges(NamedTuple):
    graph: Graph
    scales: View
    is_linf: Fixed


def step_maker(neighbours: Tensor, batch: int, is_linf: bool) -> Callable[..., "Step"]:
    return partial(Step, graph=prepare_graph(neighbours, batch), is_linf=is_linf)


class Step(PrimalDualStep):
    """A `FusedStep` on (u, p), whose last input is the edges' scales."""

    def __init__(self, *common: Any, graph: Graph, is_linf: bool) -> None:
        super().__init__(*common)
        z, scales = self.inputs[0], self.inputs[4]
        self.tasks = task_count(z.numel() * scales.shape[1])
        edges = Edges(graph, as_rows(scales.flatten(2), (len(z), -1, -1)), Fixed(is_linf))
        self._edges, self._pixels = Prepared(edges), Prepared(self.pixels)
        # Lᵀ of something, as what the own and the far ends add; and the extrapolated image.
        self._force, self._ahead = (
            z.new_zeros(2, *z.flatten(2).shape),
            z.new_empty(z.flatten(2).shape),
        )

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        (u, p), (u_next, p_next), pace = map(_flat, state), map(_flat, out), self.pace(k)
        self._spread(p, samples, self._force)
        _primal(self.tasks, samples, self._pixels, pace, self._force, (u, u_next, self._ahead))
        _dual(self.tasks, samples, self._pixels, self._edges, pace, (self._ahead, p, p_next))

    def new_sums(self) -> State:
        z, scales = self.inputs[0], self.inputs[4]
        return *super().new_sums(), z.new_zeros(len(z), *scales.shape[1:])

    def transpose(self, sums: State | None) -> Transpose:
        views = Prepared(
            (self.views(sums), _flat(sums[4]) if sums else self._ahead, int(bool(sums)))
        )
        samples = torch.arange(len(self._ahead), device=self._ahead.device)
        ascent = torch.zeros_like(self._force)
        common = self.tasks, self._pixels, self._edges, views

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            trail = Trail._make((*map(_flat, (*state, *grad, *out)), self._ahead, self.pace(k)))
            torch.lerp(trail.u, _flat(following[0]), 1 + trail.pace[2], out=self._ahead)
            _undo_dual(*common, trail)
            self._spread(trail.p, samples, self._force)
            self._spread(trail.gp, samples, ascent)
            _undo_primal(*common, trail, self._force, ascent)
            _undo_force(*common, trail)

        return run

    def _spread(self, p: Tensor, samples: Tensor, force: Tensor) -> None:
        for phase in PHASES:
            _spread(self.tasks, samples, phase, self._edges, p, force)


def _flat(x: Tensor) -> Tensor:
    return x.flatten(-2)


@Kernel
def _spread(
    task: int, tasks: int, samples: View, phase: int, edges: Edges, p: View, force: View
) -> None:
    bands = edges.graph.bands
    for job in range(*share(task, tasks, samples.shape[0] * band_count(bands, phase))):
        position, start, stop = band_at(bands, phase, job)
        b = samples[position]
        for ch in range(p.shape[1]):
            for k in range(p.shape[2]):
                for first in range(start, stop, LANES):
                    at = guarded(first, stop)
                    flow = where(inside(at), edges.scales[b, k, at] * p[b, ch, k, at], 0)
                    force[0, b, ch, at] -= flow
                    scatter_add(force, (1, b, ch, edges.graph.neighbours[b, k, at]), flow)


@inline
def _take(force: View, b: int, ch: int, at: Columns) -> Pack:
    """It leaves zeros for the next step."""
    total = force[0, b, ch, at] + force[1, b, ch, at]
    force[0, b, ch, at] = force[1, b, ch, at] = 0.0
    return total


@Kernel
def _primal(
    task: int, tasks: int, samples: View, pixels: Any, pace: Pace, force: View, images: Any
) -> None:
    u, out, ahead = images
    start, stop = share(task, tasks, u.shape[2])
    for position in range(samples.shape[0]):
        b = samples[position]
        for ch in range(u.shape[1]):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                old = u[b, ch, at]
                new = next_pixel(at, pixels, (b, ch, 0), old, _take(force, b, ch, at), pace)
                out[b, ch, at], ahead[b, ch, at] = new, new + (new - old) * pace[2]


@inline
def _jump(edges: Edges, u: View, b: int, ch: int, k: int, at: Columns) -> Pack:
    return gather(u, (b, ch, edges.graph.neighbours[b, k, at])) - u[b, ch, at]


@inline
def _ascend(
    pixels: Any, edges: Edges, pace: Pace, images: Any, b: int, start: int, stop: int
) -> None:
    """y = p + σLū, an edge at a time, so that few arrays are streamed at once."""
    ahead, p, y = images
    for ch in range(p.shape[1]):
        for k in range(p.shape[2]):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                step = pixels.sigma[b, 0, at] * pace[1] * edges.scales[b, k, at]
                y[b, ch, k, at] = p[b, ch, k, at] + step * _jump(edges, ahead, b, ch, k, at)


@inline
def _squares(y: View, b: int, at: Columns) -> Pack:
    squares = 0.0
    for ch in range(y.shape[1]):
        for k in range(y.shape[2]):
            squares += y[b, ch, k, at] * y[b, ch, k, at]
    return squares


@inline
def _threshold(y: View, b: int, at: Columns, radius: Pack) -> Pack:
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
def _dual(
    task: int, tasks: int, samples: View, pixels: Any, edges: Edges, pace: Pace, images: Any
) -> None:
    y = images[2]
    start, stop = share(task, tasks, y.shape[3])
    for position in range(samples.shape[0]):
        b = samples[position]
        for chunk in range(start, stop, _CHUNK):
            end = min(chunk + _CHUNK, stop)
            _ascend(pixels, edges, pace, images, b, chunk, end)
            for first in range(chunk, end, LANES):
                at = guarded(first, end)
                lam = pixels.lam[b, 0, at]
                if edges.is_linf.value:
                    shrink, level = 1.0, _threshold(y, b, at, lam)
                else:
                    squares = _squares(y, b, at)
                    shrink, level = where(squares > lam * lam, lam / sqrt(squares), 1), 0.0
                for ch in range(y.shape[1]):
                    for k in range(y.shape[2]):
                        value = y[b, ch, k, at]
                        kept = value - clamp(value, -level, level)
                        y[b, ch, k, at] = kept if edges.is_linf.value else shrink * value


class Trail(NamedTuple):
    """The step from (u, p), with the cotangents of its outputs and those to be found."""

    u: View
    p: View
    gu_next: View
    gp_next: View
    gu: View
    gp: View
    #: The extrapolated image, and later the cotangent of the force.
    plane: View
    pace: Pace


@inline
def _undo_l2(s: Trail, b: int, at: Columns, lam: Pack) -> Pack:
    """Turn y, which `gp` holds, into its cotangent; return λ's."""
    squares, along = _squares(s.gp, b, at), 0.0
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
    level, along, count = _threshold(s.gp, b, at, lam), 0.0, 0.0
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
def _undo_dual(task: int, tasks: int, pixels: Any, edges: Edges, views: Any, s: Trail) -> None:
    (sums, g_scales, summing), (batch, channels, count, size) = views, s.p.shape
    start, stop = share(task, tasks, size)
    for b in range(batch):
        for chunk in range(start, stop, _CHUNK):
            end = min(chunk + _CHUNK, stop)
            _ascend(pixels, edges, s.pace, (s.plane, s.p, s.gp), b, chunk, end)
            for first in range(chunk, end, LANES):
                at = guarded(first, end)
                lam, sigma = pixels.lam[b, 0, at], pixels.sigma[b, 0, at]
                g_lam = _undo_l1(s, b, at, lam) if edges.is_linf.value else _undo_l2(s, b, at, lam)
                if summing:
                    sums.lam[task, b, 0, at] += g_lam
                    for ch in range(channels):
                        for k in range(count):
                            pull = (
                                s.gp[b, ch, k, at] * _jump(edges, s.plane, b, ch, k, at) * s.pace[1]
                            )
                            g_scales[b, k, at] += sigma * pull
                            sums.sigma[task, b, 0, at] += edges.scales[b, k, at] * pull


@Kernel
def _undo_primal(
    task: int,
    tasks: int,
    pixels: Any,
    edges: Edges,
    views: Any,
    s: Trail,
    force: View,
    ascent: View,
) -> None:
    (sums, _, summing), (batch, channels, size) = views, s.u.shape
    start, stop = share(task, tasks, size)
    for b in range(batch):
        for ch in range(channels):
            for first in range(start, stop, LANES):
                at = guarded(first, stop)
                g_ahead = _take(ascent, b, ch, at) * (pixels.sigma[b, 0, at] * s.pace[1])
                grad = s.gu_next[b, ch, at] + g_ahead * (1 + s.pace[2])
                point, summer = (
                    (s.u[b, ch, at], _take(force, b, ch, at), grad),
                    task if summing else -1,
                )
                g_u, s.plane[b, ch, at] = undo_pixel(
                    at, pixels, (b, ch, 0), point, s.pace, sums, summer
                )
                s.gu[b, ch, at] = g_u - g_ahead * s.pace[2]


@Kernel
def _undo_force(task: int, tasks: int, pixels: Any, edges: Edges, views: Any, s: Trail) -> None:
    (_, g_scales, summing), (batch, channels, count, size) = views, s.p.shape
    start, stop = share(task, tasks, size)
    for b in range(batch):
        for ch in range(channels):
            for k in range(count):
                for first in range(start, stop, LANES):
                    at = guarded(first, stop)
                    jump = _jump(edges, s.plane, b, ch, k, at)
                    s.gp[b, ch, k, at] += edges.scales[b, k, at] * jump
                    if summing:
                        g_scales[b, k, at] += s.p[b, ch, k, at] * jump
