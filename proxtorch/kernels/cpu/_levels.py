"""What the kernels of `MultiLabel` share: the problem, and its operators on one row.

Levels θ are (B, H, Q − 1, W), so that a row's labels lie together. The linear penalty's dual is
(B, H, Q − 1, 2, W), and that of the Potts penalty, on p[q] = θ[q − 1] − θ[q], is (B, H, Q, 2, W).

`on_simplex`, the variable is p itself. It takes the place of θ, with the costs as its slopes and
the Potts penalty as its linear one.
"""

from typing import NamedTuple

from proxtorch.kernels.cpu._simd import Columns, Fixed, Pack, View, inline, inside, where


class Problem(NamedTuple):
    #: Like θ: the differences of the costs.
    slopes: View
    #: (B, H, W): the two penalties' weights, and that of ½‖p‖².
    linear: View
    potts: View
    smoothing: View
    #: (Q − 1,): the gaps between the labels.
    gaps: View
    has_linear: Fixed
    has_potts: Fixed
    has_smoothing: Fixed
    on_simplex: Fixed


@inline
def adjoint(at: Columns, dual: View, b: int, i: int, q: int) -> Pack:
    """Dᵀ of one label's dual."""
    force = where(inside(at - 1), dual[b, i, q, 0, at - 1], 0)
    force -= where(inside(at + 1), dual[b, i, q, 0, at], 0)
    force += dual[b, max(i - 1, 0), q, 1, at] * (1.0 * (i > 0))
    return force - dual[b, i, q, 1, at] * (1.0 * (i < dual.shape[1] - 1))


@inline
def share_of(at: Columns, levels: View, b: int, i: int, q: int, top: float) -> Pack:
    """θ[q − 1] − θ[q], with θ[−1] = `top` and 0 after the last level."""
    last = levels.shape[2] - 1
    above = levels[b, i, max(q - 1, 0), at] * (1.0 * (q > 0)) + top * (q == 0)
    return above - levels[b, i, min(q, last), at] * (1.0 * (q <= last))


@inline
def dual_force(
    at: Columns, problem: Problem, duals: tuple[View, ...], b: int, i: int, level: int
) -> Pack:
    force = 0.0
    if problem.has_linear.value:
        force = adjoint(at, duals[0], b, i, level)
    if problem.has_potts.value:
        force += adjoint(at, duals[1], b, i, level + 1) - adjoint(at, duals[1], b, i, level)
    return force


@inline
def smoothing_force(
    at: Columns, problem: Problem, levels: View, place: tuple[int, int, int], top: float
) -> Pack:
    b, i, level = place
    if problem.on_simplex.value:
        return levels[b, i, level, at]
    return share_of(at, levels, b, i, level + 1, top) - share_of(at, levels, b, i, level, top)


@inline
def force_on(
    at: Columns, problem: Problem, state: tuple[View, ...], b: int, i: int, level: int
) -> Pack:
    """The Lagrangian's gradient in θ, for the state (θ, linear dual, Potts dual)."""
    force = problem.slopes[b, i, level, at] + dual_force(at, problem, state[1:], b, i, level)
    if problem.has_smoothing.value:
        force += problem.smoothing[b, i, at] * smoothing_force(
            at, problem, state[0], (b, i, level), 1.0
        )
    return force


@inline
def jumps(
    at: Columns, levels: View, b: int, rows: tuple[int, int], q: int, is_potts: int
) -> tuple[Pack, Pack]:
    """D of θ[q], or of p[q], given this row and the one below it."""
    if is_potts:
        here = share_of(at, levels, b, rows[0], q, 0.0)
        right = share_of(at + 1, levels, b, rows[0], q, 0.0)
        return right - here, share_of(at, levels, b, rows[1], q, 0.0) - here
    here = levels[b, rows[0], q, at]
    return levels[b, rows[0], q, at + 1] - here, levels[b, rows[1], q, at] - here


@inline
def radius(at: Columns, problem: Problem, b: int, i: int, q: int, is_potts: int) -> Pack:
    return problem.potts[b, i, at] if is_potts else problem.linear[b, i, at] * problem.gaps[q]
