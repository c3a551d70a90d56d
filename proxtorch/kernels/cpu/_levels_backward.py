"""The transpose of `MultiLabel`'s step, in three launches that each undo one part of it."""

from typing import Any, NamedTuple

from proxtorch.kernels.cpu._levels import Problem, dual_force, jumps, radius, smoothing_force
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Kernel,
    View,
    full_like,
    guarded,
    inline,
    share,
    sqrt,
    sweep,
    where,
)


class Trail(NamedTuple):
    """States are (θ, linear dual, Potts dual)."""

    state: tuple[View, ...]
    following: View
    grad: Any
    out: Any
    #: Like θ: the cotangent of the projection's argument.
    moved: View
    tau: float
    sigma: float
    summing: int


class Sums(NamedTuple):
    """The gradients of the inputs. All but the first go by task first."""

    slopes: View
    linear: View
    potts: View
    smoothing: View


@inline
def _undo_ascent(
    at: Columns, problem: Problem, s: Trail, views: tuple[View, ...], place: Any, is_potts: int
) -> None:
    (old, grad, out, sums), (task, b, rows, q) = views, place
    i, new = rows[0], jumps(at, s.following, b, rows, q, is_potts)
    before = jumps(at, s.state[0], b, rows, q, is_potts)
    across = old[b, i, q, 0, at] + s.sigma * (2 * new[0] - before[0])
    down = old[b, i, q, 1, at] + s.sigma * (2 * new[1] - before[1])
    squares, limit = across * across + down * down, radius(at, problem, b, i, q, is_potts)
    outside = squares > limit * limit
    inverse = where(outside, 1 / sqrt(squares), 0)
    along = (grad[b, i, q, 0, at] * across + grad[b, i, q, 1, at] * down) * inverse
    shrink = where(outside | (limit == 0), limit * inverse, 1)
    out[b, i, q, 0, at] = shrink * (grad[b, i, q, 0, at] - along * inverse * across)
    out[b, i, q, 1, at] = shrink * (grad[b, i, q, 1, at] - along * inverse * down)
    if s.summing:
        sums[task, b, i, at] += along if is_potts else along * problem.gaps[q]


@inline
def _undo_extrapolation(
    at: Columns, problem: Problem, s: Trail, b: int, i: int, level: int
) -> None:
    g_ahead = s.sigma * dual_force(at, problem, s.out[1:], b, i, level)
    s.moved[b, i, level, at] = s.grad[0][b, i, level, at] + 2 * g_ahead
    s.out[0][b, i, level, at] = -g_ahead


@inline
def _undo_projection(at: Columns, s: Trail, b: int, i: int) -> None:
    """The mean over each run of equal levels, and zero where they are 0 or 1."""
    levels = s.moved.shape[2]
    mean = count = full_like(s.moved[b, i, 0, at], 0)
    last = mean - 1
    for level in range(levels):
        value = s.following[b, i, level, at]
        count = where(value == last, count + 1, 1)
        mean = where(
            value == last,
            mean + (s.moved[b, i, level, at] - mean) / count,
            s.moved[b, i, level, at],
        )
        s.moved[b, i, level, at], last = mean, value
    last = full_like(mean, -1)
    for level in range(levels - 1, -1, -1):
        value = s.following[b, i, level, at]
        mean, last = where(value == last, mean, s.moved[b, i, level, at]), value
        s.moved[b, i, level, at] = where((value > 0) & (value < 1), mean, 0)


@inline
def _undo_simplex(at: Columns, s: Trail, b: int, i: int) -> None:
    """On the support, the cotangent less its mean there."""
    total = count = full_like(s.moved[b, i, 0, at], 0)
    for q in range(s.moved.shape[2]):
        kept = s.following[b, i, q, at] > 0
        total, count = total + where(kept, s.moved[b, i, q, at], 0), where(kept, count + 1, count)
    for q in range(s.moved.shape[2]):
        centred = s.moved[b, i, q, at] - total / count
        s.moved[b, i, q, at] = where(s.following[b, i, q, at] > 0, centred, 0)


@inline
def _undo_descent(at: Columns, problem: Problem, s: Trail, sums: Sums, place: Any) -> None:
    task, b, i, level = place
    moved = s.moved[b, i, level, at]
    g_old = s.out[0][b, i, level, at] + moved
    if problem.has_smoothing.value:
        g_old -= (
            s.tau
            * problem.smoothing[b, i, at]
            * smoothing_force(at, problem, s.moved, (b, i, level), 0.0)
        )
        if s.summing:
            sums.smoothing[task, b, i, at] -= (
                s.tau * moved * smoothing_force(at, problem, s.state[0], (b, i, level), 1.0)
            )
    s.out[0][b, i, level, at] = g_old
    if s.summing:
        sums.slopes[b, i, level, at] -= s.tau * moved


@inline
def _undo_force(
    at: Columns, s: Trail, out: View, b: int, rows: tuple[int, int], q: int, is_potts: int
) -> None:
    across, down = jumps(at, s.moved, b, rows, q, is_potts)
    out[b, rows[0], q, 0, at] -= s.tau * across
    out[b, rows[0], q, 1, at] -= s.tau * down


@Kernel
def step_backward(
    task: int, tasks: int, problem: Problem, s: Trail, sums: Sums, stage: int
) -> None:
    batch, height, levels, width = s.moved.shape
    linear = s.state[1], s.grad[1], s.out[1], sums.linear
    potts = s.state[2], s.grad[2], s.out[2], sums.potts
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        rows = i, min(i + 1, height - 1)
        if stage == 1:
            for level in range(levels):
                sweep(_undo_extrapolation, width, problem, s, b, i, level)
            for first in range(0, width, LANES):
                if problem.on_simplex.value:
                    _undo_simplex(guarded(first, width), s, b, i)
                else:
                    _undo_projection(guarded(first, width), s, b, i)
            for level in range(levels):
                sweep(_undo_descent, width, problem, s, sums, (task, b, i, level))
            continue
        for q in range(levels + 1):
            if problem.has_linear.value and q < levels:
                if stage == 0:
                    sweep(_undo_ascent, width, problem, s, linear, (task, b, rows, q), 0)
                else:
                    sweep(_undo_force, width, s, s.out[1], b, rows, q, 0)
            if problem.has_potts.value:
                if stage == 0:
                    sweep(_undo_ascent, width, problem, s, potts, (task, b, rows, q), 1)
                else:
                    sweep(_undo_force, width, s, s.out[2], b, rows, q, 1)
