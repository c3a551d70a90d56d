"""The smooth penalties with the two ends of an edge apart, which is how kernels take them.

Each Φ(p, q) is a(p) + b(q) + Σ f(p)·g(q), so its derivatives summed over a pixel's edges need only
weighted sums of f and g.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]


class Separated(NamedTuple):
    #: How many products there are.
    size: int
    #: From y to each f(y) and then each g(y).
    features: Callable[[Tensor], tuple[Tensor, ...]]
    #: To the pixel's slope and curvature: from y, the weighted sums of 1 and each g over the edges
    #: that leave it, and those of 1 and each f over the edges that reach it.
    combine: Callable[..., Pair]


def _squared(y: Tensor, leaving: Tensor, q: Tensor, reaching: Tensor, p: Tensor) -> Pair:
    return 2 * ((leaving * y - q) + (reaching * y - p)), 2 * (leaving + reaching)


def _kl(y: Tensor, leaving: Tensor, log_q: Tensor, reaching: Tensor, p: Tensor) -> Pair:
    return (leaving * torch.log(y) - log_q) + (reaching - p / y), (leaving + p / y) / y


def _jeffreys(y: Tensor, *sums: Tensor) -> Pair:
    leaving, log_q, q, reaching, p, log_p = sums
    return _kl(y, leaving + reaching, log_q + log_p, leaving + reaching, p + q)


def _powers(a: float, b: float, c: float, alpha: float) -> Separated:
    """Φ = a·p + b·q + c·p^α·q^(1 − α)."""

    def features(y: Tensor) -> Pair:
        if alpha in (0.5, 2):
            power = y * y if alpha == 2 else torch.sqrt(y)
        else:
            power = torch.exp(alpha * torch.log(y))
        return power, y / power

    def combine(y: Tensor, leaving: Tensor, g: Tensor, reaching: Tensor, f: Tensor) -> Pair:
        own_f, own_g = features(y)
        as_p, as_q = g / own_g, f / own_f
        slope = (a * leaving + c * alpha * as_p) + (b * reaching + c * (1 - alpha) * as_q)
        return slope, c * alpha * (alpha - 1) * (as_p + as_q) / y

    return Separated(1, features, combine)


@cache
def separated(penalty: str, alpha: float | None) -> Separated:
    if alpha is not None:
        return _powers(alpha, 1 - alpha, -1, alpha)
    return {
        "squared": Separated(1, lambda y: (y, y), _squared),
        "kl": Separated(1, lambda y: (y, torch.log(y)), _kl),
        "jeffreys": Separated(2, lambda y: (y, torch.log(y), torch.log(y), y), _jeffreys),
        "hellinger": _powers(1, 1, -2, 0.5),
        "chi2": _powers(-2, 1, 1, 2),
    }[penalty]
