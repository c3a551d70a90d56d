"""Minimising a costly function of a few logarithms from its values alone."""

from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

_FIRST_WIDTH, _LEAST_WIDTH, _WIDEST = 0.35, 0.03, 3.0
# How many widths a step may go beyond the points that its model was fitted to.
_REACH, _ROUNDS = 3.0, 20


def minimise(loss: Callable[[Tensor], float], count: int, tol: float) -> Tensor:
    """From zero. Each round fits a quadratic around the best point so far, and tries its minimum.

    It ends when the quadratic's minimum is among its points, and was foreseen to within `tol`.
    """
    axes = torch.eye(count, dtype=torch.float64)
    best, width, has_widened = torch.zeros_like(axes[0]), _FIRST_WIDTH, False
    least = loss(best)
    for _ in range(_ROUNDS):
        centre, own = best, least

        def rise(
            offset: Tensor, centre: Tensor = centre, own: float = own, width: float = width
        ) -> float:
            nonlocal best, least
            value = loss(centre + width * offset)
            if value < least:
                best, least = centre + width * offset, value
            return value - own

        ahead, behind = (axes.new_tensor([rise(sign * axis) for axis in axes]) for sign in (1, -1))
        slope, curvature = (ahead - behind) / 2, torch.diag(ahead + behind)
        # Where a weight changes nothing, as λ does when no edge is active, look further.
        is_flat = (torch.maximum(ahead.abs(), behind.abs()) < tol / 10).any()
        if is_flat and own - least < tol and not has_widened:
            width, has_widened = min(3 * width, _WIDEST), 3 * width >= _WIDEST
            continue
        signs = torch.where(slope > 0, -1.0, 1.0).double()
        for j, k in combinations(range(count), 2):
            corner = signs * (axes[j] + axes[k])
            surplus = rise(corner) - _quadratic(slope, curvature, corner)
            curvature[j, k] = curvature[k, j] = surplus * signs[j] * signs[k]
        step = _trusted_step(slope, curvature)
        foreseen, found = _quadratic(slope, curvature, step), rise(step)
        if step.abs().max() <= 1 and abs(found - foreseen) < tol and own + found < least + tol:
            break
        moved = ((best - centre).abs().max() / width).item()
        width = min(width * (1.5 if moved > 2 else 1 if moved >= 1 else 0.5), _WIDEST / 3)
        if width < _LEAST_WIDTH:
            break
    return best


def _quadratic(slope: Tensor, curvature: Tensor, x: Tensor) -> float:
    return (slope @ x + x @ curvature @ x / 2).item()


def _trusted_step(slope: Tensor, curvature: Tensor) -> Tensor:
    """Newton's along each principal direction, but no longer than `_REACH`."""
    bends, directions = torch.linalg.eigh(curvature)
    along = slope @ directions
    return -directions @ (along / torch.maximum(bends, along.abs() / _REACH).clamp_min(1e-30))
