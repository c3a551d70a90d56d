"""The fused Chambolle-Pock step of total variation, its transpose, and its duality gap.

A volume's slices lie one below another, so that every array has rows and columns only. Within one
launch, no task reads what another writes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels._formula import Formula, trace
from proxtorch.kernels._fused import State, Transpose, packed
from proxtorch.kernels.cpu._layout import task_scratch
from proxtorch.kernels.cpu._pixels import Pace, PrimalDualStep, Sums, next_pixel, undo_pixel
from proxtorch.kernels.cpu._simd import (
    Columns,
    Fixed,
    Kernel,
    Pack,
    Prepared,
    View,
    evaluate,
    inline,
    inside,
    share,
    sqrt,
    sweep,
    where,
)

# The steps in one pass. More gain nothing.
_DEPTH = 10


class Grid(NamedTuple):
    #: The rows of a slice.
    height: int
    #: The inverse spacing across, down and in depth.
    gains: tuple[float, float, float]
    dims: Fixed
    #: How many directions, and how many channels, share a norm.
    span: Fixed
    size: Fixed


class Step(PrimalDualStep):
    """A `FusedStep` on the state (u, p)."""

    def __init__(
        self, *common: Any, height: int, spacing: Sequence[float], span: int, size: int
    ) -> None:
        super().__init__(*common)
        gains = (*(1 / step for step in reversed(spacing)), 0.0)[:3]
        grid = Grid(height, gains, Fixed(len(spacing)), Fixed(span), Fixed(size))  # type: ignore[arg-type]
        self._problem, self._is_volume = Prepared((self.pixels, grid)), len(spacing) == 3
        self._lag = height if self._is_volume else 1

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        self.leap(state, out, samples, k, 1)

    def leap(self, state: State, spare: State, samples: Tensor, k: int, most: int) -> int:
        band = len(samples) * self.inputs[0].shape[2] // self.tasks
        depth = max(min(most, _DEPTH, band // (2 * self._lag)), 1)  # or two seams would meet
        paces = samples.new_tensor([self.pace(k + j) for j in range(depth)], dtype=torch.float64)
        arguments = Prepared((samples, (self._rows(state), self._rows(spare)), paces, self._lag))
        for seams in (0, 1):
            _steps(self.tasks, self._problem, arguments, seams)
        return depth

    def transpose(self, sums: State | None) -> Transpose:
        views = Prepared(self.views(sums))
        g_force = torch.empty_like(self.inputs[0], memory_format=torch.contiguous_format)

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            tensors = self._rows((*state, following[0], *grad, *out))
            step = Prepared(Trail._make((*tensors, g_force, self.pace(k), int(sums is not None))))
            for stage in range(3):
                _step_backward(self.tasks, self._problem, step, views, stage)

        return run

    def gap(self, state: State, measure: Callable[..., Any], box: Tensor) -> Tensor:
        """(2, B): the duality gap and the energy, from a pixel's `measure` and each box."""
        z = self.inputs[0]
        totals = task_scratch(z, self.tasks, 2, len(z), z.shape[3])
        rows = self._rows(packed(state))
        _gap(self.tasks, self._problem, rows, trace(measure, 6), box, totals)
        return totals.sum((0, 3))

    def _rows(self, state: State) -> State:
        return tuple(x.flatten(-3, -2) for x in state) if self._is_volume else state


@inline
def _around(grid: Grid, i: int, rows: int) -> tuple[int, int, int, int]:
    """The rows above, below, in front and behind; i itself where there is none."""
    within = i % grid.height if grid.dims.value == 3 else i
    above, below = i - (within > 0), i + (within < grid.height - 1)
    front = i - grid.height if i >= grid.height else i
    return above, below, front, i + grid.height if i + grid.height < rows else i


@inline
def _difference(at: Columns, grid: Grid, u: View, place: Any, near: Any, axis: int) -> Pack:
    b, ch, i = place
    if axis == 0:
        return (u[b, ch, i, at + 1] - u[b, ch, i, at]) * grid.gains[0]
    return (u[b, ch, near[1] if axis == 1 else near[3], at] - u[b, ch, i, at]) * grid.gains[axis]


@inline
def _adjoint(at: Columns, grid: Grid, p: View, place: Any, near: Any) -> Pack:
    """Dᵀp."""
    b, ch, i = place
    left = where(inside(at - 1), p[b, ch, 0, i, at - 1], 0)
    force = (left - where(inside(at + 1), p[b, ch, 0, i, at], 0)) * grid.gains[0]
    for axis in range(1, grid.dims.value):
        before, after = (near[0], near[1]) if axis == 1 else (near[2], near[3])
        force += p[b, ch, axis, before, at] * (grid.gains[axis] * (before != i))
        force -= p[b, ch, axis, i, at] * (grid.gains[axis] * (after != i))
    return force


@inline
def _ascent(
    at: Columns, grid: Grid, images: Any, place: Any, near: Any, axis: int, theta: float
) -> Pack:
    """D of the extrapolated image."""
    new = _difference(at, grid, images[1], place, near, axis)
    return new + (new - _difference(at, grid, images[0], place, near, axis)) * theta


@inline
def _primal(
    at: Columns, problem: Any, state: Any, out: View, place: Any, near: Any, pace: Pace
) -> None:
    (pixels, grid), (u, p) = problem, state
    force = _adjoint(at, grid, p, place, near)
    out[place + (at,)] = next_pixel(at, pixels, place, u[place + (at,)], force, pace)


@inline
def _dual(
    at: Columns, problem: Any, state: Any, out: Any, place: Any, near: Any, pace: Pace
) -> None:
    (pixels, grid), (b, first, i) = problem, place
    lam, sigma = pixels.lam[b, i, at], pixels.sigma[b, i, at] * pace[1]
    for start in range(0, grid.dims.value, grid.span.value):
        squares = 0.0
        for ch in range(first, first + grid.size.value):
            for axis in range(start, start + grid.span.value):
                ascent = _ascent(at, grid, (state[0], out[0]), (b, ch, i), near, axis, pace[2])
                y = out[1][b, ch, axis, i, at] = state[1][b, ch, axis, i, at] + sigma * ascent
                squares += y * y
        shrink = where(squares > lam * lam, lam / sqrt(squares), 1)
        for ch in range(first, first + grid.size.value):
            for axis in range(start, start + grid.span.value):
                out[1][b, ch, axis, i, at] *= shrink


@inline
def _locate(samples: View, rows: int, row: int) -> tuple[int, int]:
    """A division costs as much as several packs, so one image goes without."""
    position, i = divmod(row, rows) if row >= rows else (0, row)
    return samples[position], i


@Kernel
def _steps(task: int, tasks: int, problem: Any, arguments: Any, seams: int) -> None:
    """A step for each pace, from the first buffer to and fro.

    Each half step trails the last by `lag` rows, which is as far as it reads. So a task's band
    narrows with each, and a second launch fills in the seam at its end.
    """
    (samples, buffers, paces, lag), grid = arguments, problem[1]
    (_, channels, rows, width), depth = buffers[0][0].shape, paces.shape[0]
    total = samples.shape[0] * rows
    start, stop = share(task, tasks, total)
    for front in range(stop, stop + 2 * depth * lag) if seams else range(start, stop):
        for k in range(depth):
            state, out, reach = buffers[k % 2], buffers[1 - k % 2], k * lag
            first = start + reach if start and not seams else start
            end = min(stop + reach, total) if seams else stop
            row, pace = front - reach, (paces[k, 0], paces[k, 1], paces[k, 2])
            if first <= row < end:
                b, i = _locate(samples, rows, row)
                near = _around(grid, i, rows)
                for ch in range(channels):
                    sweep(_primal, width, problem, state, out[0], (b, ch, i), near, pace)
            if first <= row - lag < end:
                b, i = _locate(samples, rows, row - lag)
                near = _around(grid, i, rows)
                for ch in range(0, channels, grid.size.value):
                    sweep(_dual, width, problem, state, out, (b, ch, i), near, pace)


class Trail(NamedTuple):
    """The step from (u, p), with the cotangents of its outputs and those to be found."""

    u: View
    p: View
    u_next: View
    gu_next: View
    gp_next: View
    gu: View
    gp: View
    g_force: View
    pace: Pace
    summing: int


@inline
def _undo_dual(
    at: Columns, problem: Any, s: Trail, sums: Sums, place: Any, near: Any, task: int
) -> None:
    (pixels, grid), (b, first, i) = problem, place
    lam, sigma = pixels.lam[b, i, at], pixels.sigma[b, i, at] * s.pace[1]
    for start in range(0, grid.dims.value, grid.span.value):
        squares = along = pulled = ahead = 0.0
        for ch in range(first, first + grid.size.value):
            for axis in range(start, start + grid.span.value):
                ascent = _ascent(at, grid, (s.u, s.u_next), (b, ch, i), near, axis, s.pace[2])
                y = s.gp[b, ch, axis, i, at] = s.p[b, ch, axis, i, at] + sigma * ascent
                grad = s.gp_next[b, ch, axis, i, at]
                squares, along = squares + y * y, along + grad * y
                pulled, ahead = pulled + grad * ascent, ahead + y * ascent
        outside = squares > lam * lam
        inverse = where(outside, 1 / sqrt(squares), 0)
        shrink, radial = where(outside | (lam == 0), lam * inverse, 1), along * inverse * inverse
        for ch in range(first, first + grid.size.value):
            for axis in range(start, start + grid.span.value):
                y = s.gp[b, ch, axis, i, at]
                s.gp[b, ch, axis, i, at] = shrink * (s.gp_next[b, ch, axis, i, at] - radial * y)
        if task >= 0:
            sums.lam[task, b, i, at] += along * inverse
            sums.sigma[task, b, i, at] += shrink * (pulled - radial * ahead) * s.pace[1]


@inline
def _undo_primal(
    at: Columns, problem: Any, s: Trail, sums: Sums, place: Any, near: Any, task: int
) -> None:
    (pixels, grid), (b, _, i), here = problem, place, place + (at,)
    g_ahead = _adjoint(at, grid, s.gp, place, near) * (pixels.sigma[b, i, at] * s.pace[1])
    grad = s.gu_next[here] + g_ahead * (1 + s.pace[2])
    point = s.u[here], _adjoint(at, grid, s.p, place, near), grad
    g_u, s.g_force[here] = undo_pixel(at, pixels, place, point, s.pace, sums, task)
    s.gu[here] = g_u - g_ahead * s.pace[2]


@inline
def _undo_force(at: Columns, grid: Grid, s: Trail, place: Any, near: Any) -> None:
    b, ch, i = place
    for axis in range(grid.dims.value):
        s.gp[b, ch, axis, i, at] += _difference(at, grid, s.g_force, place, near, axis)


@Kernel
def _step_backward(task: int, tasks: int, problem: Any, s: Trail, sums: Sums, stage: int) -> None:
    (batch, channels, rows, width), grid = s.u.shape, problem[1]
    summer = task if s.summing else -1
    for row in range(*share(task, tasks, batch * rows)):
        b, i = divmod(row, rows)
        near = _around(grid, i, rows)
        for ch in range(0, channels, 1 if stage else grid.size.value):
            if stage == 0:
                sweep(_undo_dual, width, problem, s, sums, (b, ch, i), near, summer)
            elif stage == 1:
                sweep(_undo_primal, width, problem, s, sums, (b, ch, i), near, summer)
            else:
                sweep(_undo_force, width, grid, s, (b, ch, i), near)


@inline
def _measure(
    at: Columns, problem: Any, state: Any, rule: Any, place: Any, near: Any, out: Any
) -> None:
    (pixels, grid), (u, p), (b, first, i) = problem, state, place
    (formula, low, high), (totals, task) = rule, out
    gap = energy = 0.0
    for ch in range(first, first + grid.size.value):
        data = pixels.z[b, ch, i, at], pixels.known[b, ch, i, at], low, high
        own = evaluate(formula, (u[b, ch, i, at], _adjoint(at, grid, p, (b, ch, i), near)) + data)
        gap, energy = gap + own[0], energy + own[1]
    for start in range(0, grid.dims.value, grid.span.value):
        squares = 0.0
        for ch in range(first, first + grid.size.value):
            for axis in range(start, start + grid.span.value):
                jump = _difference(at, grid, u, (b, ch, i), near, axis)
                squares, gap = squares + jump * jump, gap - jump * p[b, ch, axis, i, at]
        price = pixels.lam[b, i, at] * sqrt(squares)
        gap, energy = gap + price, energy + price
    totals[task, 0, b, at] += gap
    totals[task, 1, b, at] += energy


@Kernel
def _gap(
    task: int, tasks: int, problem: Any, state: Any, formula: Formula, box: View, totals: View
) -> None:
    (batch, channels, rows, width), grid = state[0].shape, problem[1]
    for row in range(*share(task, tasks, batch * rows)):
        b, i = divmod(row, rows)
        rule, near = (formula, box[b, 0], box[b, 1]), _around(grid, i, rows)
        for ch in range(0, channels, grid.size.value):
            sweep(_measure, width, problem, state, rule, (b, ch, i), near, (totals, task))
