"""Projecting a row of pixels on falling levels, or on the simplex, with one pixel in each lane.

Each sweep over the levels is a chain of dependent results, so the packs are long. The sweeps leave
the memory idle, so they fetch what the next row will need.
"""

from typing import NamedTuple

from proxtorch.kernels.cpu._simd import (
    Columns,
    Fixed,
    Pack,
    View,
    any_of,
    full_like,
    inline,
    inside,
    largest,
    maximum,
    prefetch,
    unguarded,
    unguarded_of,
    where,
)

# As a power of two it has exact multiples, so rounding makes no violators among such values.
_FAR = 2.0**100
_SUM, _LENGTH = range(2)
#: In numbers of float32.
CACHE_LINE = 16


class Row(NamedTuple):
    #: (Q − 1, W): the values on their way through the projection.
    values: View
    #: (2, W): how many of a pixel's levels are 1, and how many not 0; or its threshold.
    ends: View
    #: (Q − 1, 2, lanes): the sums and lengths of the blocks that `_pool` has formed.
    blocks: View
    lanes: Fixed


class Stretch(NamedTuple):
    """Memory for one sweep to fetch: a pack for each level, from `start` on."""

    memory: View
    start: int


@inline
def _fetch(coming: Stretch, count: int, lanes: Fixed) -> None:
    for k in range(0, lanes.value, CACHE_LINE):
        prefetch(coming.memory, (unguarded(coming.start + count * lanes.value + k, 0),))


@inline
def project(at: Columns, row: Row, coming: tuple[Stretch, ...]) -> None:
    """With c the cumulative sums, the result is 1 up to argmax(c[k] − k), and 0 after argmax c."""
    total = best_full = best = ones = nonzeros = count = full_like(row.values[0, at], 0)
    for level in range(row.values.shape[0]):
        _fetch(coming[0], level, row.lanes)
        total, count = total + row.values[level, at], count + 1
        ones, best_full = (
            where(total - count > best_full, count, ones),
            maximum(best_full, total - count),
        )
        nonzeros, best = where(total > best, count, nonzeros), maximum(best, total)
    row.ends[0, at], row.ends[1, at] = ones, nonzeros
    mixed = (nonzeros - ones > 1) & inside(at)
    if any_of(mixed):
        start, stop = -largest(where(mixed, -ones, -_FAR)), largest(where(mixed, nonzeros, 0))
        _pool(at, row, (int(start), int(stop)), (ones, nonzeros), coming)


@inline
def _pool(
    at: Columns,
    row: Row,
    levels: tuple[int, int],
    ends: tuple[Pack, Pack],
    coming: tuple[Stretch, ...],
) -> None:
    """Pool adjacent violators in all lanes at once, sweeping to and fro until none is left."""
    (start, stop), blocks, lanes = levels, row.blocks, unguarded_of(0, 0, row.lanes)
    for level in range(start, stop):
        value = where((ends[1] > level) & inside(at), row.values[level, at], -_FAR)
        blocks[level, _SUM, lanes] = where(ends[0] > level, _FAR, value)
        blocks[level, _LENGTH, lanes] = 1.0
    _merge(row, start, stop - 1, 1, coming[1])
    level, direction = start, 1
    while _merge(row, stop - 1, start, -1, coming[2]):
        if not _merge(row, start, stop - 1, 1, coming[3]):
            level, direction = stop - 1, -1
            break
    mean = full_like(ends[0], 0)
    for _ in range(stop - start):
        length = blocks[level, _LENGTH, lanes]
        mean = row.values[level, at] = where(length > 0, blocks[level, _SUM, lanes] / length, mean)
        level += direction


@inline
def _merge(row: Row, first: int, last: int, direction: int, coming: Stretch) -> bool:
    """One sweep, and whether it met any violators.

    It leaves a block's sum and length at its last level, where the next sweep meets it first, and
    zeros at its other levels. Those zeros tie with any block, and so join it.
    """
    blocks, lanes = row.blocks, unguarded_of(0, 0, row.lanes)
    total, length = blocks[first, _SUM, lanes], blocks[first, _LENGTH, lanes]
    changed = length < 0
    for level in range(first, last, direction):
        _fetch(coming, (level - first) * direction, row.lanes)
        more, longer = (
            blocks[level + direction, _SUM, lanes],
            blocks[level + direction, _LENGTH, lanes],
        )
        ours, theirs = total * longer, more * length
        earlier, later = (ours, theirs) if direction > 0 else (theirs, ours)
        joins, changed = later >= earlier, changed | (later > earlier)
        blocks[level, _SUM, lanes] = where(joins, 0, total)
        blocks[level, _LENGTH, lanes] = where(joins, 0, length)
        total, length = where(joins, more + total, more), where(joins, longer + length, longer)
    blocks[last, _SUM, lanes], blocks[last, _LENGTH, lanes] = total, length
    return any_of(changed)


@inline
def find_threshold(at: Columns, row: Row) -> None:
    """What the projection on the simplex takes off each entry, by Michelot's method."""
    threshold, labels = row.values[0, at], row.values.shape[0]
    for q in range(1, labels):
        threshold = maximum(threshold, row.values[q, at])
    threshold, last_count = threshold - 1, full_like(threshold, 0)
    for _ in range(labels + 1):
        excess = count = full_like(threshold, 0)
        for q in range(labels):
            above = row.values[q, at] - threshold
            excess, count = excess + maximum(above, 0), where(above > 0, count + 1, count)
        if not any_of(count != last_count):
            break
        threshold, last_count = threshold + maximum((excess - 1) / count, 0), count
    row.ends[0, at] = threshold
