"""Chain proxes and their backward pass, with rows shared among the threads."""

import math

import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from proxtorch.kernels.cpu._layout import as_matrix, new_output
from proxtorch.kernels.cpu._row_scan import fill_runs, scan_together
from proxtorch.kernels.cpu._simd import (
    LANES,
    Fixed,
    Kernel,
    View,
    columns,
    guarded,
    inline,
    inside,
    lane_bits,
    part,
    share,
    task_count,
    total,
    where,
    widen,
)
from proxtorch.kernels.cpu._taut_string import fill, funnel, pool, scan

_NO_BOUNDS, _PER_ROW, _PER_EDGE = range(3)


def solve(x: Tensor, lower: Tensor, upper: Tensor, monotone: int) -> Tensor:
    """Along the last dimension. `monotone` is ±1 if the bounds say just that, else 0."""
    out, size = new_output(x, x.shape), x.shape[-1]
    rows = out.view(-1, size)
    tasks = min(task_count(x.numel()), len(rows))
    # Only the pages that a row reaches are ever touched.
    work = new_output(x.new_empty(0, dtype=torch.float64), (tasks, 2, size + 2, 3))
    bounds = _bounds(lower, upper, x)
    signals, solved = as_matrix(x, x.shape), x.new_zeros(len(rows), dtype=torch.int32)
    if not monotone and max(lower.shape[-1], upper.shape[-1]) == 1:
        scan_together(tasks, signals, bounds[0][:, 0], bounds[1][:, 0], rows, solved)
    _solve(tasks, signals, *bounds, monotone, solved, rows, work)
    return out


def backward(
    grad: Tensor, u: Tensor, lower: Tensor, upper: Tensor, with_bounds: bool
) -> list[Tensor]:
    """The gradient of x, and if asked those of the bounds, before summing over rows."""
    size, per_edge = u.shape[-1], max(lower.shape[-1], upper.shape[-1]) > 1
    mode = (_PER_EDGE if per_edge else _PER_ROW) if with_bounds else _NO_BOUNDS
    width = size - 1 if mode == _PER_EDGE else 1
    outs = [new_output(u, (*u.shape[:-1], count)) for count in (size, width, width)]
    inputs = as_matrix(grad, u.shape), as_matrix(u, u.shape), *_bounds(lower, upper, u)
    targets = (out.view(-1, out.shape[-1]) for out in outs)
    _backward(task_count(u.numel()), *inputs, Fixed(mode), *targets)
    return outs if with_bounds else outs[:1]


def _bounds(lower: Tensor, upper: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    shape = (*x.shape[:-1], x.shape[-1] - 1)
    return as_matrix(lower, shape), as_matrix(upper, shape)


@inline
def _mean(x: View, row: int) -> float:
    summed, size = widen(0), x.shape[1]
    for first in range(0, size, LANES):
        at = guarded(first, size)
        summed += widen(where(inside(at), x[row, at], 0)) * (1 / size)
    return total(summed)


@Kernel
def _solve(
    task: int,
    tasks: int,
    x: View,
    lower: View,
    upper: View,
    monotone: int,
    solved: View,
    out: View,
    work: View,
) -> None:
    size, own = x.shape[1], part(work, task)
    for row in range(*share(task, tasks, x.shape[0])):
        mean = _mean(x, row)
        if not math.isfinite(mean):
            fill(out, row, 0, size, math.nan)
        elif solved[row]:
            fill_runs(out, row)
        elif monotone:
            pool(x, out, row, float(monotone), monotone * mean, own)
        else:
            start, left = scan(x, lower, upper, out, row)
            funnel(x, lower, upper, out, row, start, left, own)


@Kernel
def _backward(
    task: int,
    tasks: int,
    grad: View,
    u: View,
    lower: View,
    upper: View,
    mode: Fixed,
    g_x: View,
    g_lower: View,
    g_upper: View,
) -> None:
    size = u.shape[1]
    for row in range(*share(task, tasks, u.shape[0])):
        start, summed = 0, 0.0
        for first in range(0, size - 1, LANES):
            at, edge = guarded(first, size), guarded(first, size - 1)
            ends = (u[row, at] != u[row, at + 1]) | (lower[row, edge] == upper[row, edge])
            bits = lane_bits(ends & inside(edge))
            # A pack at a time, since a branch for each sample would be mispredicted too often.
            values, lanes = widen(grad[row, at]), columns(at)
            while bits:
                stop = first + trailing_zeros(bits) + 1
                summed += total(where((lanes >= start) & (lanes < stop), values, 0))
                fill(g_x, row, start, stop, summed / (stop - start))
                start, summed, bits = stop, 0.0, bits & (bits - 1)
            summed += total(where((lanes >= start) & inside(edge), values, 0))
        fill(g_x, row, start, size, (summed + grad[row, size - 1]) / (size - start))
        if mode.value == _NO_BOUNDS:
            continue
        below, above = widen(0), widen(0)
        for first in range(0, size - 1, LANES):
            at = guarded(first, size)
            change, rise = widen(g_x[row, at] - g_x[row, at + 1]), u[row, at + 1] - u[row, at]
            upwards = where(rise > 0, change, where(rise < 0, 0, 0.5 * change))
            below, above = below + (change - upwards), above + upwards
            if mode.value == _PER_EDGE:
                edge = guarded(first, size - 1)
                g_lower[row, edge], g_upper[row, edge] = change - upwards, upwards
        if mode.value == _PER_ROW:
            g_lower[row, 0], g_upper[row, 0] = total(below), total(above)
