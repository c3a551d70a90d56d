"""The prox of a chain in plain PyTorch, along the last dimension.

It divides and conquers on values. Each round finds, in every run, the samples whose solution is
above the run's mean: a binary labelling that a scan solves. Where the label changes, the solution
jumps, so that edge's interval shrinks to one end and the run splits. A run that does not split is
constant.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._runtime.context import any_left, widened
from proxtorch._tensors.batch import lead


def run_means(x: Tensor, ends: Tensor) -> Tensor:
    """The mean of x over each run; `ends` marks the edges between runs."""
    x, runs = torch.broadcast_tensors(x, pad(ends, (1, 0)).cumsum(-1))
    zeros = torch.zeros_like(x)
    sums, lengths = (zeros.scatter_add(-1, runs, values) for values in (x, torch.ones_like(x)))
    return sums.gather(-1, runs) / lengths.gather(-1, runs)


def run_ends(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return (u.detach().diff() != 0) | (lower == upper)


def by_bounds(by_x: Tensor, u: Tensor) -> Iterator[Tensor]:
    """The gradients of the lower and upper bounds, from that of x.

    A run's value is (Σx + s_right − s_left)/length, with s the bound that a jump meets.
    """
    change, direction = by_x.diff(), u.detach().diff().sign()
    yield change * (direction - 1) / 2
    yield change * (direction + 1) / -2


def solve(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    size, dtype = x.shape[-1], x.dtype
    poison = (x * 0).sum(-1, keepdim=True)
    x = widened(torch.where(poison == 0, x, 0.0))
    lower, upper = (pad(b.to(x).expand(*x.shape[:-1], size - 1), (0, 1)) for b in (lower, upper))
    for _ in range(size):
        known = lower == upper
        flow = torch.where(known, upper, 0.0)
        u = run_means(x + flow - flow.roll(1, -1), known[..., :-1])
        above = _label(u - x, lower, upper)
        following = above.roll(-1, -1)
        rises, falls = ~known & ~above & following, ~known & above & ~following
        if not any_left(rises | falls):
            break
        lower, upper = torch.where(rises, upper, lower), torch.where(falls, lower, upper)
    return u.to(dtype) + poison


def solve_monotone(x: Tensor, direction: int) -> Tensor:
    """Isotonic regression, as u[i] = min over k ≥ i of max over j ≤ i of the mean from j to k.

    It is quadratic in the length, but on short rows far quicker than `solve`, and never waits.
    """
    lines = widened(direction * x).movedim(-1, 0).contiguous()
    counts = lead(torch.arange(1, len(lines) + 1, dtype=lines.dtype, device=x.device), lines)
    highest = torch.full_like(lines, -torch.inf)
    for j in range(len(lines)):
        highest[j:].clamp_min_(lines[j:].cumsum(0).div_(counts[: len(lines) - j]))
        highest[j] = highest[j:].amin(0)
    return direction * highest.movedim(0, -1).to(x.dtype) + (x * 0).sum(-1, keepdim=True)


def _label(cost: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Minimise Σ cost·label, plus `upper` for a step up and −`lower` for a step down."""
    # Label 1's extra cost obeys m[n] = cost[n] + clamp(m[n − 1]). Maps of that form compose.
    shift, low, high = cost.clone(), cost + lower.roll(1, -1), cost + upper.roll(1, -1)
    size, span = cost.shape[-1], 1
    while span < size:
        later = shift[..., span:]
        ends = [
            (e[..., :-span] + later).clamp(low[..., span:], high[..., span:]) for e in (low, high)
        ]
        low[..., span:], high[..., span:] = ends
        shift[..., span:] = shift[..., :-span] + later
        span *= 2
    # Where neither label wins outright, a sample takes that of the next one.
    above = low < lower
    decided = above | (low > upper) | (lower == upper)
    places = torch.where(decided, torch.arange(size, device=cost.device), size)
    return above.gather(-1, places.flip(-1).cummin(-1).values.flip(-1))
