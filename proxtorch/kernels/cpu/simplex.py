"""Projection on the simplex without sorting."""

import math

from torch import Tensor

from proxtorch.kernels.cpu._layout import as_matrix, new_output
from proxtorch.kernels.cpu._simd import (
    LANES,
    Kernel,
    View,
    guarded,
    inline,
    inside,
    largest,
    maximum,
    share,
    task_count,
    total,
    where,
    widen,
)


def project(x: Tensor, radius: Tensor) -> Tensor:
    """Along the last dimension of x; `radius` has size 1 there."""
    out = new_output(x, x.shape)
    radii = as_matrix(radius, (*x.shape[:-1], 1))
    _project(task_count(x.numel()), as_matrix(x, x.shape), radii, out.view(-1, x.shape[-1]))
    return out


@inline
def _peak(x: View, row: int) -> float:
    """The row's largest entry, or NaN if it has one."""
    peak, poison = widen(-math.inf), widen(0)
    for first in range(0, x.shape[1], LANES):
        value = widen(x[row, guarded(first, x.shape[1])])
        peak, poison = maximum(peak, value), where(value != value, value, poison)
    return largest(peak) + total(poison)


@Kernel
def _project(task: int, tasks: int, x: View, radii: View, out: View) -> None:
    """Michelot's iteration: the level rises to the solution as entries drop below it.

    Entries are measured from the peak, so that a radius far smaller than they are is not lost.
    """
    size = x.shape[1]
    for row in range(*share(task, tasks, x.shape[0])):
        peak, radius = _peak(x, row), radii[row, 0]
        level, previous = -1.0 * radius, size + 1.0
        while True:
            above, count = widen(0), widen(0)
            for first in range(0, size, LANES):
                at = guarded(first, size)
                value = widen(x[row, at]) - peak
                active = (value >= level) & inside(at)
                above += where(active, value, 0)
                count += widen(active)
            remaining = total(count)
            if not 0 < remaining < previous:
                break
            level, previous = (total(above) - radius) / remaining, remaining
        level = level if abs(peak) < math.inf else math.nan
        for first in range(0, size, LANES):
            at = guarded(first, size)
            out[row, at] = maximum(widen(x[row, at]) - peak - level, 0)
