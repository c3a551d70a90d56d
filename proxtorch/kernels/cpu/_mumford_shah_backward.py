"""The vector-Jacobian product of the Mumford-Shah step, in a single pass.

Three stages run down a band of rows, and hand rows on through rings of four:

1. undo the edge update, giving the cotangents of its numerator p and of |Du|²;
2. undo the data term's prox, giving y, the cotangent of its argument divided by c;
3. undo the gradient step, one row behind, since it needs y on both sides.

The first two also run on the rows around the band, but add to the sums only inside it.
"""

from typing import Any, NamedTuple

from proxtorch.kernels.cpu._mumford_shah_forward import (
    AMBROSIO_TORTORELLI,
    GAUSSIAN,
    IMPULSE,
    L0,
    QUADRATIC_L1,
    Problem,
    around,
    diffuse,
    jumps,
    links,
    prices,
)
from proxtorch.kernels.cpu._simd import Columns, Kernel, View, inline, share, sqrt, sweep, where

# Where each group of rings starts: two for p, two for twice |Du|², and one a channel for y.
NUMERATOR, JUMP, Y = 0, 2, 4


class Scratch(NamedTuple):
    """The rings, and the sums of the inputs' gradients. All but z's go by task first."""

    rings: View
    z: View
    lam: View
    beta: View
    c: View
    d: View


class Step(NamedTuple):
    """The step from (u, e), with the cotangents of its outputs and those to be found."""

    u: View
    e: View
    u_next: View
    e_next: View
    gu_next: View
    ge_next: View
    gu: View
    ge: View


@inline
def _slots(i: int, height: int) -> tuple[int, int, int]:
    up, here, down = around(i, height)
    return up & 3, here & 3, down & 3


@inline
def _undo_edges(at: Columns, problem: Problem, s: Step, scratch: Scratch, place: Any) -> None:
    task, b, group, i, summing = place
    down = min(i + 1, s.u.shape[2] - 1)
    across, downwards = jumps(at, problem.size.value, s.u_next, (b, group, i), s.u_next, down)
    g_lam = g_beta = g_d = 0.0
    # Each piece of the update is (p − slope·λ)/(q + steep·λ); the new edge's value tells which.
    knee = 4 * problem.eps if problem.penalty.value == QUADRATIC_L1 else 2.0
    knee = -1.0 if problem.penalty.value == AMBROSIO_TORTORELLI else knee
    slope, steep = 0.0 if problem.penalty.value == L0 else 1.0, 0.5 / problem.eps
    lam, beta, d = problem.lam[b, i, at], problem.beta[b, i, at], problem.d[b, i, at]
    for axis in range(2):
        jump, new = downwards if axis else across, s.e_next[b, group, axis, i, at]
        q = 2 * beta * jump + d + where(new > knee, steep * lam, 0)
        moving = (new > knee) | ((new > 0) & (new < knee))
        gp = where(moving, s.ge_next[b, group, axis, i, at] / q, 0)
        g_pull = 2 * gp * (1 - new)
        scratch.rings[task, NUMERATOR + axis, i & 3, at] = gp
        scratch.rings[task, JUMP + axis, i & 3, at] = 2 * beta * g_pull
        g_lam -= gp * where(new > knee, steep * new, slope)
        g_beta += jump * g_pull
        g_d += gp * (s.e[b, group, axis, i, at] - new)
    if summing:
        scratch.lam[task, b, i, at] += g_lam
        scratch.beta[task, b, i, at] += g_beta
        scratch.d[task, b, i, at] += g_d


@inline
def _undo_data(at: Columns, problem: Problem, s: Step, scratch: Scratch, place: Any) -> None:
    task, b, group, i, summing = place
    size, height = problem.size.value, s.u.shape[2]
    up, here, _ = _slots(i, height)
    ties = (
        scratch.rings[task, JUMP, here, at - 1],
        scratch.rings[task, JUMP, here, at],
        scratch.rings[task, JUMP + 1, up, at],
        scratch.rings[task, JUMP + 1, here, at],
    )
    c, g_c = problem.c[b, i, at], 0.0
    for k in range(size):
        ch = group * size + k
        old, new, known = s.u[b, ch, i, at], s.u_next[b, ch, i, at], problem.mask[b, ch, i, at]
        grad = s.gu_next[b, ch, i, at] - diffuse(at, ties, s.u_next, (b, ch), around(i, height))
        if problem.data.value == GAUSSIAN:
            y = grad * (1 / (c + known))
            g_z = known * y
        elif problem.data.value == IMPULSE:
            moving = (new != problem.z[b, ch, i, at]) | (known == 0)
            y, g_z = where(moving, grad / c, 0), where(moving, 0, grad)
        else:
            image_ties = links(at, problem.beta, s.e, b, group, i)
            shifted = old + (diffuse(at, image_ties, s.u, (b, ch), around(i, height)) - known) / c
            root = sqrt(shifted * shifted + 4 * known / c * problem.z[b, ch, i, at])
            scaled = where(root > 0, grad / (root * c), 0)
            y, g_z = scaled * new, scaled * known
        scratch.rings[task, Y + k, here, at] = y
        g_c += y * (old - new)
        if summing:
            scratch.z[b, ch, i, at] += g_z
    if summing:
        scratch.c[task, b, i, at] += g_c


@inline
def _undo_gradient_step(
    at: Columns, problem: Problem, s: Step, scratch: Scratch, place: Any
) -> None:
    task, b, group, i, summing = place
    size, height = problem.size.value, s.u.shape[2]
    slots, down = _slots(i, height), min(i + 1, height - 1)
    _, here, below = slots
    ties, c = links(at, problem.beta, s.e, b, group, i), problem.c[b, i, at]
    across = downwards = g_lam = g_beta = 0.0
    for k in range(size):
        ch = group * size + k
        y, u = scratch.rings[task, Y + k, here, at], s.u[b, ch, i, at]
        s.gu[b, ch, i, at] = c * y + diffuse(at, ties, scratch.rings, (task, Y + k), slots)
        across += (s.u[b, ch, i, at + 1] - u) * (scratch.rings[task, Y + k, here, at + 1] - y)
        downwards += (s.u[b, ch, down, at] - u) * (scratch.rings[task, Y + k, below, at] - y)
    for axis in range(2):
        ring = NUMERATOR + axis
        e, gp = s.e[b, group, axis, i, at], scratch.rings[task, ring, here, at]
        g_link = 2 * (downwards if axis else across) * (1 - e)
        g_e = problem.d[b, i, at] * gp + 2 * problem.beta[b, i, at] * g_link
        g_beta -= g_link * (1 - e)
        if problem.penalty.value == AMBROSIO_TORTORELLI:
            spread = diffuse(at, prices(at, problem.lam, b, i), scratch.rings, (task, ring), slots)
            g_e += 2 * problem.eps * spread
            dx = (s.e[b, group, axis, i, at + 1] - e) * (
                scratch.rings[task, ring, here, at + 1] - gp
            )
            dy = (s.e[b, group, axis, down, at] - e) * (scratch.rings[task, ring, below, at] - gp)
            g_lam -= 2 * problem.eps * (dx + dy)
        s.ge[b, group, axis, i, at] = g_e
    if summing:
        scratch.lam[task, b, i, at] += g_lam
        scratch.beta[task, b, i, at] += g_beta


@Kernel
def step_backward(
    task: int, tasks: int, problem: Problem, s: Step, scratch: Scratch, summing: int
) -> None:
    batch, groups, _, height, width = s.e.shape
    start, stop = share(task, tasks, batch * height)
    for b in range(start // height, (stop + height - 1) // height):
        top, bottom = max(start - b * height, 0), min(stop - b * height, height)
        for group in range(groups):
            for i in range(max(top - 2, 0), bottom + 1):
                if i < height:
                    place = task, b, group, i, summing > 0 and top <= i < bottom
                    sweep(_undo_edges, width, problem, s, scratch, place)
                    sweep(_undo_data, width, problem, s, scratch, place)
                if i > top:
                    place = task, b, group, i - 1, summing > 0
                    sweep(_undo_gradient_step, width, problem, s, scratch, place)
