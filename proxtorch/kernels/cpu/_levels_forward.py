"""One Chambolle-Pock step of the minimal splitting, which may overwrite its own input.

A task sweeps a band of rows, and the dual update trails by one row. That of a band's last row needs
the next band's first, so it waits for a second launch; until then it keeps the old value that the
next band reads.
"""

from typing import NamedTuple

from proxtorch.kernels.cpu._levels import Problem, force_on, jumps, radius
from proxtorch.kernels.cpu._simd import (
    LONG_LANES,
    Columns,
    Kernel,
    Pack,
    View,
    any_of,
    clamp,
    full_like,
    guarded_long,
    inline,
    inside,
    largest,
    maximum,
    part,
    share,
    sqrt,
    sweep_pairs,
    unguarded_long,
    where,
)

#: In `Scratch.ahead`, a band's first row has a slot of its own after the two that alternate.
FIRST = 2
_FAR = 1e30
_SUM, _LENGTH = range(2)


class Scratch(NamedTuple):
    #: (1, 3·tasks, Q − 1, W): rows of the extrapolated θ.
    ahead: View
    #: (tasks, Q − 1, W): a row on its way through the projection.
    row: View
    #: (tasks, 2, W): how many of a pixel's levels are 1, and how many not 0; or its threshold.
    ends: View
    #: (tasks, Q − 1, 2, lanes): the sums and lengths of the blocks that `_pool` has formed.
    blocks: View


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
def _project(at: Columns, s: Scratch, task: int) -> None:
    """With c the cumulative sums, the result is 1 up to argmax(c[k] − k), and 0 after argmax c."""
    total = best_full = best = ones = nonzeros = count = full_like(s.row[task, 0, at], 0)
    for level in range(s.row.shape[1]):
        total, count = total + s.row[task, level, at], count + 1
        ones, best_full = (
            where(total - count > best_full, count, ones),
            maximum(best_full, total - count),
        )
        nonzeros, best = where(total > best, count, nonzeros), maximum(best, total)
    s.ends[task, 0, at], s.ends[task, 1, at] = ones, nonzeros
    mixed = (nonzeros - ones > 1) & inside(at)
    if any_of(mixed):
        start, stop = -largest(where(mixed, -ones, -_FAR)), largest(where(mixed, nonzeros, 0))
        _pool(at, s, task, (int(start), int(stop)), (ones, nonzeros))


@inline
def _pool(
    at: Columns, s: Scratch, task: int, levels: tuple[int, int], ends: tuple[Pack, Pack]
) -> None:
    """Pool adjacent violators in all lanes at once, sweeping to and fro until none is left."""
    (start, stop), blocks, lanes = levels, part(s.blocks, task), unguarded_long(0, LONG_LANES)
    for level in range(start, stop):
        value = where((ends[1] > level) & inside(at), s.row[task, level, at], -_FAR)
        blocks[level, _SUM, lanes] = where(ends[0] > level, _FAR, value)
        blocks[level, _LENGTH, lanes] = 1.0
    _merge(blocks, start, stop - 1, 1)
    level, direction = start, 1
    while _merge(blocks, stop - 1, start, -1):
        if not _merge(blocks, start, stop - 1, 1):
            level, direction = stop - 1, -1
            break
    mean = full_like(ends[0], 0)
    for _ in range(stop - start):
        length = blocks[level, _LENGTH, lanes]
        mean = s.row[task, level, at] = where(length > 0, blocks[level, _SUM, lanes] / length, mean)
        level += direction


@inline
def _merge(blocks: View, first: int, last: int, direction: int) -> bool:
    """One sweep, and whether it merged any blocks.

    It leaves a block's sum and length at its last level, where the next sweep meets it first, and
    zeros at its other levels.
    """
    lanes = unguarded_long(0, LONG_LANES)
    total, length = blocks[first, _SUM, lanes], blocks[first, _LENGTH, lanes]
    changed = length < 0
    for level in range(first, last, direction):
        more, longer = (
            blocks[level + direction, _SUM, lanes],
            blocks[level + direction, _LENGTH, lanes],
        )
        ours, theirs = total * longer, more * length
        violates = theirs > ours if direction > 0 else ours > theirs
        joins, changed = violates | (longer == 0), changed | violates
        blocks[level, _SUM, lanes] = where(joins, 0, total)
        blocks[level, _LENGTH, lanes] = where(joins, 0, length)
        total, length = more + where(joins, total, 0), longer + where(joins, length, 0)
    blocks[last, _SUM, lanes], blocks[last, _LENGTH, lanes] = total, length
    return any_of(changed)


@inline
def _find_threshold(at: Columns, s: Scratch, task: int) -> None:
    """What the projection on the simplex takes off each entry, by Michelot's method."""
    threshold = s.row[task, 0, at]
    for q in range(1, s.row.shape[1]):
        threshold = maximum(threshold, s.row[task, q, at])
    threshold, last_count = threshold - 1, full_like(threshold, 0)
    for _ in range(s.row.shape[1] + 1):
        excess = count = full_like(threshold, 0)
        for q in range(s.row.shape[1]):
            above = s.row[task, q, at] - threshold
            excess, count = excess + maximum(above, 0), where(above > 0, count + 1, count)
        if not any_of(count != last_count):
            break
        threshold, last_count = threshold + maximum((excess - 1) / count, 0), count
    s.ends[task, 0, at] = threshold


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
            for first in range(0, width, LONG_LANES):
                if problem.on_simplex.value:
                    _find_threshold(guarded_long(first, width), s, task)
                else:
                    _project(guarded_long(first, width), s, task)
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
