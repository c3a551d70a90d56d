"""One Chambolle-Pock step of the minimal splitting, which may overwrite its own input.

A task sweeps a band of rows, and the dual update trails by one row. That of a band's last row needs
the next band's first, so it waits for a second launch; until then it keeps the old value that the
next band reads.
"""

from typing import NamedTuple

from proxtorch.kernels.cpu._levels import Problem, force_on, jumps, radius
from proxtorch.kernels.cpu._levels_projection import Row, Stretch, find_threshold, project
from proxtorch.kernels.cpu._simd import (
    LONG_LANES,
    Columns,
    Fixed,
    Kernel,
    View,
    clamp,
    guarded_long,
    guarded_of,
    inline,
    maximum,
    part,
    share,
    sqrt,
    sweep_pairs,
    where,
)

#: In `Scratch.ahead`, a band's first row has a slot of its own after the two that alternate.
FIRST = 2


class Scratch(NamedTuple):
    #: (1, 3·tasks, Q − 1, W): rows of the extrapolated θ.
    ahead: View
    #: The fields of a `Row`, for each task.
    row: View
    ends: View
    blocks: View
    lanes: Fixed


@inline
def _descend(
    at: Columns,
    problem: Problem,
    state: tuple[View, ...],
    s: Scratch,
    place: tuple[int, ...],
    tau: float,
) -> None:
    task, b, i, level = place
    s.row[task, level, at] = state[0][b, i, level, at] - tau * force_on(
        at, problem, state, b, i, level
    )


@inline
def _project(problem: Problem, state: tuple[View, ...], row: Row, b: int, i: int) -> None:
    levels, width = row.values.shape
    if problem.on_simplex.value:
        for first in range(0, width, LONG_LANES):
            find_threshold(guarded_long(first, width), row)
        return
    dual = part(_next_row(state[1], b, i), 0)
    for first in range(0, width, row.lanes.value):
        done = first * levels
        coming = (
            Stretch(_next_row(state[0], b, i), done),
            Stretch(dual, 2 * done),
            Stretch(dual, 2 * done + row.lanes.value * levels),
            Stretch(_next_row(problem.slopes, b, i), done),
        )
        project(guarded_of(first, width, row.lanes), row, coming)


@inline
def _next_row(volume: View, b: int, i: int) -> View:
    """Its first level, which the others follow in memory."""
    return part(part(part(volume, b), i + 1), 0)


@inline
def _commit(
    at: Columns, problem: Problem, old: View, out: View, s: Scratch, place: tuple[int, ...]
) -> None:
    task, b, i, level, slot = place
    value = s.row[task, level, at]
    if problem.on_simplex.value:
        new = maximum(value - s.ends[task, 0, at], 0)
    else:
        # The bound by the level before keeps rounding from making a probability negative.
        value = clamp(value, 0, out[b, i, level - 1, at] if level else 1.0)
        new = where(s.ends[task, 0, at] > level, 1, where(s.ends[task, 1, at] > level, value, 0))
    s.ahead[0, slot, level, at] = 2 * new - old[b, i, level, at]
    out[b, i, level, at] = new


@inline
def _ascend(
    at: Columns,
    problem: Problem,
    duals: tuple[View, ...],
    ahead: View,
    place: tuple[int, int, int, tuple[int, int]],
    sigma: float,
    is_potts: int,
) -> None:
    (old, out), (b, i, q, slots) = duals, place
    across, down = jumps(at, ahead, 0, slots, q, is_potts)
    across, down = old[b, i, q, 0, at] + sigma * across, old[b, i, q, 1, at] + sigma * down
    squares, limit = across * across + down * down, radius(at, problem, b, i, q, is_potts)
    shrink = where(squares > limit * limit, limit / sqrt(squares), 1)
    out[b, i, q, 0, at], out[b, i, q, 1, at] = shrink * across, shrink * down


@inline
def _slot(task: int, row: int, start: int) -> int:
    return 3 * task + (FIRST if row == start else row % 2)


@Kernel
def step(
    task: int,
    tasks: int,
    problem: Problem,
    s: Scratch,
    arguments: tuple[View, tuple[View, ...], tuple[View, ...], float, float],
    is_tail: int,
) -> None:
    samples, state, out, tau, sigma = arguments
    _, height, levels, width = state[0].shape
    start, stop = share(task, tasks, samples.shape[0] * height)
    for row in range(stop if is_tail else start, stop + is_tail):
        slot = 3 * (task + 1) + FIRST if is_tail else _slot(task, row, start)
        b, i = samples[(row - is_tail) // height], row % height
        if not is_tail:
            for level in range(levels):
                sweep_pairs(_descend, width, problem, state, s, (task, b, i, level), tau)
            scratch = Row(part(s.row, task), part(s.ends, task), part(s.blocks, task), s.lanes)
            _project(problem, state, scratch, b, i)
        trailing, above = max(row - 1, 0), _slot(task, row - 1, start)
        slots = above, slot if i else above
        # A level's duals follow it at once, while it is still in the nearest cache.
        for q in range(levels + 1):
            if not is_tail and q < levels:
                sweep_pairs(_commit, width, problem, state[0], out[0], s, (task, b, i, q, slot))
            if row == start:
                continue
            place = samples[trailing // height], trailing % height, q, slots
            if problem.has_linear.value and q < levels:
                sweep_pairs(_ascend, width, problem, (state[1], out[1]), s.ahead, place, sigma, 0)
            if problem.has_potts.value:
                sweep_pairs(_ascend, width, problem, (state[2], out[2]), s.ahead, place, sigma, 1)
