"""The prox of a chain, one row at a time.

With s[n] the dual value on the edge after sample n, a constant run has the value
(Σx + s_right − s_left)/length. s is `upper` at a jump up, `lower` at a jump down, between the two
inside a run, and 0 at the row's ends. So the cumulative sum of the solution is the shortest path
through a tube around that of x: a taut string. Sums are in float64.
"""

import math

from proxtorch.kernels.cpu._simd import LANES, View, either, guarded, helper, inline, part

# Rescanning may cost this many visits a sample before the linear-time method takes over.
_VISITS = 6


@inline
def fill(out: View, row: int, start: int, stop: int, value: float) -> None:
    """Write a run. It may spill over the samples that follow, which are written later."""
    size = out.shape[1]
    out[row, guarded(start, size)] = value
    out[row, guarded(start + LANES, size)] = value
    while start + 2 * LANES < stop:
        start += LANES
        out[row, guarded(start + LANES, size)] = value


@helper
def scan(x: View, lower: View, upper: View, out: View, row: int) -> tuple[int, float]:
    """Grow a run while some value fits it, end it at the tightest edge, and rescan from there.

    This is the fastest way on noisy data, but quadratic on smooth ramps, so it stops when over
    budget. It selects by min, max and `either`, as no predictor could follow branches here.
    Returns the first sample not written, and s on the edge before it.
    """
    size, start, left, visits = x.shape[1], 0, 0.0, 0
    while start < size and visits <= _VISITS * start + size // 4 + 64:
        least, most, least_at, most_at = -math.inf, math.inf, start, start
        k, summed, length = start, -left, 0.0
        while True:
            summed += x[row, k]
            length += 1.0
            share = 1.0 / length
            if k == size - 1:
                low = high = summed * share
                break
            low, high = (summed + lower[row, k]) * share, (summed + upper[row, k]) * share
            if max(least, low) > min(most, high):
                break
            least_at, most_at = either(low >= least, k, least_at), either(high <= most, k, most_at)
            least, most = max(least, low), min(most, high)
            k += 1
        visits += k - start
        if k == size - 1 and least <= low <= most:
            fill(out, row, start, size, low)
            return size, 0.0
        last = either(low > most, most_at, least_at)
        fill(out, row, start, last + 1, min(max(low, least), most))
        left = min(max(math.copysign(math.inf, low - most), lower[row, last]), upper[row, last])
        start = last + 1
    return start, left


@helper
def funnel(
    x: View, lower: View, upper: View, out: View, row: int, start: int, left: float, work: View
) -> None:
    """Finish a row from `start` in linear time, keeping the hulls of the tube's two walls.

    `work[side, k]` holds the k-th block of a wall's hull: its end, its Σx, and s at its end. The
    entry before a hull's first block is the apex, up to which the output is known. The lower wall
    is stored negated, so that one piece of code serves both.
    """
    size = x.shape[1]
    head, tail, pending, other_head, other_tail, other_pending = 1, 1, 0.0, 1, 1, 0.0
    work[0, 0, 0], work[0, 0, 2], work[1, 0, 0], work[1, 0, 2] = start, left, start, -left
    for k in range(start, size):
        for side in range(2):
            sign, other = 1.0 - 2 * side, 1 - side
            pending += sign * x[row, k]
            wall = 0.0 if k == size - 1 else sign * (lower[row, k] if side else upper[row, k])
            if wall < math.inf:
                summed, end, pending = pending, k + 1.0, 0.0
                while tail > head and not _is_below(
                    work, side, tail - 1, tail - 1, end, summed, wall
                ):
                    tail -= 1
                    summed += work[side, tail, 1]
                while tail == head and other_head < other_tail and work[other, other_head, 0] < end:
                    if not _is_below(work, other, other_head, other_head - 1, end, -summed, -wall):
                        break
                    _emit(out, row, work, other, other_head, -sign)
                    summed += work[other, other_head, 1]
                    head = tail = 1
                    work[side, 0, 0] = work[other, other_head, 0]
                    work[side, 0, 2] = -work[other, other_head, 2]
                    other_head += 1
                work[side, tail, 0], work[side, tail, 1], work[side, tail, 2] = end, summed, wall
                tail += 1
            if k == size - 1:
                for block in range(head, tail):
                    _emit(out, row, work, side, block, sign)
                return
            head, other_head, tail, other_tail = other_head, head, other_tail, tail
            pending, other_pending = other_pending, pending


@inline
def _block(work: View, side: int, block: int) -> tuple[float, float]:
    """A block's rise and length."""
    rise = work[side, block, 1] + (work[side, block, 2] - work[side, block - 1, 2])
    return rise, work[side, block, 0] - work[side, block - 1, 0]


@inline
def _is_below(
    work: View, side: int, block: int, origin: int, end: float, summed: float, wall: float
) -> bool:
    """Whether a block is less steep than the line from the end of block `origin` to a new point."""
    rise, length = _block(work, side, block)
    return rise * (end - work[side, origin, 0]) < (summed + (wall - work[side, origin, 2])) * length


@inline
def _emit(out: View, row: int, work: View, side: int, block: int, sign: float) -> None:
    rise, length = _block(work, side, block)
    stop = int(work[side, block, 0])
    fill(out, row, stop - int(length), stop, sign * rise / length)


@helper
def pool(x: View, out: View, row: int, sign: float, mean: float, work: View) -> None:
    """Isotonic regression of sign·x, whose mean is given.

    The cumulative sum of sign·x − mean is least where one run ends, so each side is solved alone.
    """
    size = x.shape[1]
    lefts, middle = _pool_records(x, row, 0, 1, size, sign, mean, part(work, 0))
    rights, _ = _pool_records(x, row, size - 1, -1, size - middle, -sign, -mean, part(work, 1))
    start, value = 0, -math.inf
    for k in range(lefts + rights):
        side, block = (0, k + 1) if k < lefts else (1, lefts + rights - k)
        length = work[side, block, 1]
        value = max(value, (1 - 2 * side) * work[side, block, 0] / length)  # in spite of rounding
        fill(out, row, start, start + int(length), sign * value)
        start += int(length)


@helper
def _pool_records(
    x: View, row: int, first: int, step: int, count: int, sign: float, mean: float, stack: View
) -> tuple[int, int]:
    """Pool adjacent violators on a stack of (Σx, length); return its height and the samples taken.

    A run can end only where the cumulative sum sets a record low. On noise that is rare, which
    spares most of the mispredicted branches. Going backwards, it takes all `count` samples.
    """
    stack[0, 0], stack[0, 1] = -math.inf, 1.0
    top, taken, summed, depth, lowest = 0, 0, 0.0, 0.0, 0.0
    for k in range(count):
        value = sign * x[row, first + step * k]
        summed, depth = summed + value, depth + (value - mean)
        if depth <= lowest or (step < 0 and k == count - 1):
            length = k + 1.0 - taken
            while stack[top, 0] * length > summed * stack[top, 1]:
                summed, length = summed + stack[top, 0], length + stack[top, 1]
                top -= 1
            top += 1
            stack[top, 0], stack[top, 1] = summed, length
            taken, summed, lowest = k + 1, 0.0, depth
    return top, taken
