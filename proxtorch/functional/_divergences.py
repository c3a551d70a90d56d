"""Proxes of two-variable divergences Φ(p, q) = q·φ(p/q).

The solution lies on a ray p/q = exp(t). Optimality gives p = p̄ − γφ′ and q = q̄ + γψ, with
ψ(r) = rφ′(r) − φ(r), so t is the root of exp(t)·max(q, 0) − p, which increases. As Φ is linear
along the ray, the solution is then a projection on it. That covers the origin and the axes with no
case tests, and is insensitive to an error in t.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import FINITE, NONNEGATIVE, POSITIVE, Number, Range, check_choice
from proxtorch._runtime.context import widened
from proxtorch.functional._elementwise import Elementwise, Tensors
from proxtorch.functional._operator import cast_like, prepare
from proxtorch.functional._roots import NEWTON_TOLERANCE, find_root, rough
from proxtorch.kernels._pointwise import nonzero, positive_root

# Beyond this the ray is an axis to within rounding, and its square is still finite.
_STEEPEST = 300.0
# Lets a last Newton step be 5e-7, the error of a float32 guess; about its square is left.
_UNIT = 500.0


# Each generator has φ, accurate near t = 0, and then (φ′, ψ, rφ″); both at r = exp(t).
def _kl(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    return t * r - torch.expm1(t)


def _kl_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    return t, r - 1, torch.full_like(t, 1.0)


def _jeffreys(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    return t * torch.expm1(t)


def _jeffreys_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    return t + (1 - 1 / r), t + (r - 1), 1 + 1 / r


def _hellinger(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    gap = torch.expm1(t / 2)
    return gap * gap


def _hellinger_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    root = torch.sqrt(r)
    return 1 - 1 / root, root - 1, 0.5 * (1 / root)


def _chi2(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    gap = torch.expm1(t)
    return gap * gap


def _chi2_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    return 2 * (r - 1), r * r - 1, 2 * r


def _renyi(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    return torch.exp(alpha * t)


def _renyi_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    lower = torch.exp((alpha - 1) * t)
    return alpha * lower, (alpha - 1) * lower * r, alpha * (alpha - 1) * lower


def _i_alpha(t: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    return alpha * torch.expm1(t) - torch.expm1(alpha * t)


def _i_alpha_slopes(t: Tensor, r: Tensor, alpha: Tensor) -> Tensors:
    lower = torch.exp((alpha - 1) * t)
    return alpha * (1 - lower), (1 - alpha) * (lower * r - 1), alpha * (1 - alpha) * lower


def _positive(x: Tensor, gamma: Tensor) -> Tensor:
    """A positive number that follows x, and is γ at 0."""
    return torch.where(x < 0, gamma * gamma / (gamma - x), gamma + x)


def _rough_start(p: Tensor, q: Tensor, gamma: Tensor) -> Tensor:
    return torch.log(_positive(p, gamma) / _positive(q, gamma))


def _kl_start(p: Tensor, q: Tensor, gamma: Tensor) -> Tensor:
    """Halley's steps on r·max(r + b, 0) + t = a, which mostly leave one exact step to take."""
    exact = p * (1 / gamma)
    a, b = rough(exact), rough(q * (1 / gamma) - 1)
    r = positive_root(-b - 1, torch.relu(a + 0.5) + 0.5)
    t = torch.minimum(torch.log(torch.maximum(r, -b)), a)
    for _ in range(3):
        r = torch.exp(t)
        rest = torch.relu(r + b)
        value, slope = r * rest + (t - a), r * (r + rest) + 1
        t = t - value * slope / (slope * slope - value * r * (1.5 * r + 0.5 * rest))
    return torch.where(t < a, t, exact)


def _operator(phi: Any, slopes: Any, start: Any) -> type[Elementwise]:
    def mismatch(t: Tensor, p: Tensor, q: Tensor, gamma: Tensor, alpha: Tensor) -> Any:
        r = torch.exp(t)
        slope, psi, bend = slopes(t, r, alpha)
        scaled = r * (q + gamma * psi)
        rate = gamma * bend + torch.where(scaled > 0, scaled + gamma * bend * r * r, 0.0)
        return torch.relu(scaled) - (p - gamma * slope), rate

    def formula(p: Tensor, q: Tensor, gamma: Tensor, alpha: Tensor) -> Tensors:
        arguments = p, q, gamma, alpha
        low = torch.full_like(p, -_STEEPEST)
        high = torch.where(mismatch(low, *arguments)[0] >= 0, low, -low)
        t = find_root(mismatch, arguments, low, high, start(p, q, gamma), _UNIT, NEWTON_TOLERANCE)
        r = torch.exp(t)
        length = torch.relu((r * p + q - gamma * phi(t, r, alpha)) / (1 + r * r))
        return torch.where(t > low, r, 0.0) * length, length

    def pullback(
        g_p: Tensor,
        g_q: Tensor,
        p: Tensor,
        q: Tensor,
        _: Any,
        __: Any,
        gamma: Tensor,
        alpha: Tensor,
    ) -> Tensors:
        """The Jacobian is 1 along the ray, and q/(q + γφ″·(1 + r²)) across it."""
        on_axis = (p == 0) | (q == 0)
        t = torch.log(nonzero(p) / nonzero(q))
        t = torch.where(on_axis, torch.sign(p - q) * _STEEPEST, t)
        r = torch.exp(t)
        slope, psi, bend = slopes(t, r, alpha)
        share = 1 / (1 + r * r)
        along = torch.where((p == 0) & (q == 0), 0.0, (r * g_p + g_q) * share)
        across = torch.where(on_axis, 0.0, q / (q + gamma * bend * (r + 1 / r)))
        across = across * (g_p - r * g_q) * share
        by_gamma = -along * phi(t, r, alpha) - across * slope - across * r * psi
        return r * along + across, along - r * across, by_gamma

    members = {"formula": staticmethod(formula), "pullback": staticmethod(pullback)}
    name = phi.__name__.title()
    return type(name, (Elementwise,), {**members, "outputs": 2, "iterative": True})


class _Kind:
    """`limits` maps α to φ(0) and to the limit of φ(r)/r."""

    def __init__(
        self,
        phi: Any,
        slopes: Any,
        limits: Callable[[float], tuple[float, float]],
        alpha: Range | None = None,
        start: Any = _rough_start,
    ) -> None:
        self.phi, self.limits, self.alpha = phi, limits, alpha
        self.operator = _operator(phi, slopes, start)


KINDS = {
    "kl": _Kind(_kl, _kl_slopes, lambda _: (1, math.inf), start=_kl_start),
    "jeffreys": _Kind(_jeffreys, _jeffreys_slopes, lambda _: (math.inf, math.inf)),
    "hellinger": _Kind(_hellinger, _hellinger_slopes, lambda _: (1, 1)),
    "chi2": _Kind(_chi2, _chi2_slopes, lambda _: (1, math.inf)),
    "renyi": _Kind(_renyi, _renyi_slopes, lambda _: (0, math.inf), Range("above 1 and finite", 1)),
    "i_alpha": _Kind(
        _i_alpha, _i_alpha_slopes, lambda a: (1 - a, a), Range("between 0 and 1", 0, 1)
    ),
}


def check_kind(kind: str, alpha: float | None, kappa: object = None) -> None:
    check_choice("kind", kind, KINDS)
    if kappa is not None and kind != "kl":
        raise ValueError(f"kappa belongs to kind 'kl', not {kind!r}")
    allowed = KINDS[kind].alpha
    if (allowed is None) != (alpha is None):
        need = "takes no alpha" if allowed is None else f"needs an alpha {allowed.description}"
        raise ValueError(f"kind {kind!r} {need}, got {alpha!r}")
    if allowed is not None and alpha is not None:
        allowed.check_constant("alpha", alpha)


def divergence(p: Tensor, q: Tensor, kind: str, alpha: float | None) -> Tensor:
    """Φ(p, q), with its limits on the axes and +inf where either is negative."""
    order = alpha or 0.0
    at_zero, slope_at_infinity = KINDS[kind].limits(order)
    inner = ~((p <= 0) | (q <= 0))
    a, b = (widened(torch.where(inner, x, 1.0)) for x in (p, q))
    t = a.log() - b.log()
    value = torch.where(inner, b * KINDS[kind].phi(t, t.exp(), order), 0.0).to(p.dtype)
    for side, other, limit in ((p, q, at_zero), (q, p, slope_at_infinity)):
        value = torch.where(
            (side == 0) & (other > 0), limit if limit == math.inf else limit * other, value
        )
    return value.masked_fill((p < 0) | (q < 0), math.inf)


def prox_divergence(
    p: Tensor,
    q: Tensor,
    gamma: Number,
    kind: str,
    alpha: float | None = None,
    *,
    kappa: Number | None = None,
) -> tuple[Tensor, Tensor]:
    """Prox of a divergence Φ in both its arguments, which end up non-negative; returns (p, q).

    | kind          | Φ(p, q)                                           |
    | ------------- | ------------------------------------------------- |
    | `"kl"`        | p·log(p/q) + kappa·(q − p), by default kappa = 1  |
    | `"jeffreys"`  | (p − q)·log(p/q)                                  |
    | `"hellinger"` | (√p − √q)²                                        |
    | `"chi2"`      | (p − q)²/q                                        |
    | `"renyi"`     | p^α·q^(1−α), for α > 1                            |
    | `"i_alpha"`   | α·p + (1 − α)·q − p^α·q^(1−α), for 0 < α < 1      |

    Args:
        p: A tensor of any shape.
        q: One that broadcasts against p.
        gamma: The weight, which is not negative and broadcasts to both.
        kind: A row of the table.
        alpha: The order α of `"renyi"` and `"i_alpha"`, as a Python number.
        kappa: For `"kl"`, the weight of q − p.

    Examples:
        >>> F.prox_divergence(torch.tensor([3.0]), torch.tensor([1.0]), 1.0, "kl")
        (tensor([2.5349]), tensor([1.5921]))
    """
    check_kind(kind, alpha, kappa)
    parameters = {"gamma": (gamma, POSITIVE), "alpha": (alpha or 0.0, FINITE)}
    if kappa is not None:
        parameters["kappa"] = (kappa, FINITE)
    a, b, step, order, *tilt = prepare({"p": p, "q": q}, parameters, wide=kappa is not None)
    if tilt:
        a, b = a + step * (tilt[0] - 1), b - step * (tilt[0] - 1)
    return cast_like(KINDS[kind].operator.run(a, b, step, order), p)


def prox_nonnegative_difference(
    p: Tensor, q: Tensor, gamma: Number, prox: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Prox of φ(p − q) over p, q ≥ 0, given `prox(x, gamma)` of an even convex φ, as a pair.

    Args:
        p: A tensor of any shape.
        q: One that broadcasts against p.
        gamma: The weight, which is not negative and broadcasts to both.
        prox: The prox of φ.

    Examples:
        >>> F.prox_nonnegative_difference(torch.tensor([3.0]), torch.tensor([0.0]), 1.0, F.prox_l1)
        (tensor([2.]), tensor([1.]))
    """
    a, b, step = prepare({"p": p, "q": q}, {"gamma": (gamma, NONNEGATIVE)})
    gap, total = prox(a - b, 2 * step), a + b
    edge = torch.relu(prox(torch.where(a < b, b, a), step))
    inside, zero = gap.abs() < total, 0 * (total + edge).detach()
    first = torch.where(inside, (total + gap) / 2, torch.where(a < b, zero, edge + zero))
    second = torch.where(inside, (total - gap) / 2, torch.where(a < b, edge, zero))
    return cast_like((first, second), p)
