"""The scan of `_taut_string`, with a row in each lane and so no branch to mispredict.

It is for bounds that are constant along a row. It writes only the first sample of each run, among
NaNs. A row that goes over budget is left unsolved.
"""

import math

from torch import Tensor

from proxtorch.kernels.cpu._simd import (
    LANES,
    Kernel,
    View,
    any_of,
    clamp,
    columns,
    either,
    full_like,
    gather,
    guarded_pair,
    inline,
    maximum,
    minimum,
    scatter,
    share,
    where,
    widen,
)

_ROWS, _VISITS = 2 * LANES, 4


def scan_together(
    tasks: int, x: Tensor, lower: Tensor, upper: Tensor, out: Tensor, solved: Tensor
) -> None:
    """Solve whole groups of the rows of x, and mark them in `solved`."""
    groups, size = len(x) // _ROWS, x.shape[1]
    if groups >= tasks and _ROWS * size < 2**31:
        signals, runs = (t[: groups * _ROWS].contiguous().view(groups, -1) for t in (x, out))
        _scan(tasks, signals, lower.contiguous(), upper.contiguous(), runs, solved, size)


@inline
def fill_runs(out: View, row: int) -> None:
    value = out[row, 0]
    for k in range(1, out.shape[1]):
        found = out[row, k]
        value = out[row, k] = either(found == found, found, value)


@Kernel
def _scan(
    task: int, tasks: int, x: View, lower: View, upper: View, out: View, solved: View, size: int
) -> None:
    for group in range(*share(task, tasks, x.shape[0])):
        for first in range(0, x.shape[1], _ROWS):
            out[group, guarded_pair(first, x.shape[1])] = math.nan
        rows = guarded_pair(group * _ROWS, lower.shape[0])
        below, above = widen(lower[rows]), widen(upper[rows])
        start = k = least_at = most_at = columns(guarded_pair(0, _ROWS)) * size
        end, active = start + (size - 1), start >= 0
        summed = length = value = full_like(below, 0)
        least, most = summed - math.inf, summed + math.inf
        for _ in range(_VISITS * size):
            summed, length, at_end = summed + gather(x, (group, k)), length + 1, k == end
            inverse = 1 / length
            low = (summed + where(at_end, 0, below)) * inverse
            high = (summed + where(at_end, 0, above)) * inverse
            rises, ends = low > most, active & ((low > most) | (high < least))
            value = where(active, clamp(low, least, most), value)
            scatter(out, (group, start), value)
            active = ends | (active & ~at_end)
            if not any_of(active):
                break
            start = where(ends, where(rises, most_at, least_at) + 1, start)
            least_at, most_at = where(low >= least, k, least_at), where(high <= most, k, most_at)
            k = where(ends, start, minimum(k + 1, end))
            least = where(ends, -math.inf, maximum(least, low))
            most = where(ends, math.inf, minimum(most, high))
            summed, length = (
                where(ends, -where(rises, above, below), summed),
                where(ends, 0, length),
            )
        solved[rows] = ~active
