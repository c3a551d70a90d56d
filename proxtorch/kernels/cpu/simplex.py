"""Projection on the simplex, and on the ℓ1 ball, without sorting."""

import math

from torch import Tensor

from proxtorch.kernels.cpu._layout import as_matrix, new_output
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Kernel,
    Pack,
    View,
    any_of,
    either,
    guarded,
    inline,
    inside,
    largest,
    maximum,
    share,
    sweep,
    task_count,
    total,
    where,
    widen,
)

# Any nearer than a page, and the cores' prefetchers fight over two tasks' scratch.
_GAP = 1024


def project(x: Tensor, radius: Tensor, is_ball: bool = False) -> Tensor:
    """Along the last dimension of x; `radius` has size 1 there."""
    out, size = new_output(x, x.shape), x.shape[-1]
    rows, radii = as_matrix(x, x.shape), as_matrix(radius, (*x.shape[:-1], 1))
    tasks = min(task_count(x.numel()), len(rows))
    scratch = x.new_empty(tasks, size + _GAP)
    _project(tasks, rows, radii, int(is_ball), scratch, out.view(-1, size))
    return out


@inline
def _entries(x: View, row: int, at: Columns, is_ball: int) -> Pack:
    value = x[row, at]
    return either(is_ball != 0, abs(value), value)


@inline
def _peak(x: View, row: int, is_ball: int) -> float:
    """The row's largest entry, or NaN if it has one."""
    peak = _entries(x, row, guarded(0, x.shape[1]), is_ball)
    is_nan = peak != peak
    for first in range(LANES, x.shape[1], LANES):
        value = _entries(x, row, guarded(first, x.shape[1]), is_ball)
        peak, is_nan = maximum(peak, value), is_nan | (value != value)
    return math.nan if any_of(is_nan) else largest(widen(peak))


@inline
def _level(scratch: View, task: int, size: int, peak: float, radius: float) -> float:
    """Michelot's iteration: the level rises to the solution as entries drop below it."""
    level, previous = -1.0 * radius, size + 1.0
    while True:
        above, count = widen(0), widen(0)
        for first in range(0, size, LANES):
            value = widen(scratch[task, guarded(first, size)]) - peak
            above += where(value >= level, value, 0)
            count += widen(value >= level)
        remaining = total(count)
        if not 0 < remaining < previous:
            return level
        level, previous = (total(above) - radius) / remaining, remaining


@inline
def _lower(at: Columns, x: View, out: View, row: int, peak: float, level: float) -> None:
    out[row, at] = maximum(widen(x[row, at]) - peak - level, 0)


@inline
def _shrink(at: Columns, x: View, out: View, row: int, peak: float, level: float) -> None:
    value = widen(x[row, at])
    size = maximum(abs(value) - peak - level, 0)
    out[row, at] = where(value < 0, -size, size)


@Kernel
def _project(
    task: int, tasks: int, x: View, radii: View, is_ball: int, scratch: View, out: View
) -> None:
    """Entries are measured from the peak, so that a radius far smaller than they are is not lost.

    Only those within the radius of it can stay positive, so only their packs are searched.
    """
    size = x.shape[1]
    for row in range(*share(task, tasks, x.shape[0])):
        peak, radius, level = _peak(x, row, is_ball), radii[row, 0], math.nan
        if abs(peak) < math.inf:
            kept = 0
            for first in range(0, size, LANES):
                at = guarded(first, size)
                value = where(inside(at), _entries(x, row, at, is_ball), -math.inf)
                scratch[task, guarded(kept, scratch.shape[1])] = value
                kept += LANES * any_of(value >= peak - radius)
            level = _level(scratch, task, kept, peak, radius)
        if is_ball and peak + level <= 0:  # the row lies inside the ball
            peak = level = 0.0
        if is_ball:
            sweep(_shrink, size, x, out, row, peak, level)
        else:
            sweep(_lower, size, x, out, row, peak, level)
