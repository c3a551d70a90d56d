"""Proxes without a closed form: roots of u + γf′(u) = x.

Each is sought in a variable t in which the domain is the whole line, so that a solution very near
its border keeps its relative accuracy.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    AT_LEAST_ONE,
    FINITE,
    NONNEGATIVE,
    POSITIVE,
    Number,
    check_order,
)
from proxtorch._library.operation import one_operation
from proxtorch._tensors.autodiff import gradient
from proxtorch.compiler import without_gradients
from proxtorch.functional._elementwise import Elementwise, Tensors, power
from proxtorch.functional._likelihoods import strictly_between
from proxtorch.functional._operator import cast_like, interval, prepare
from proxtorch.functional._roots import (
    NEWTON_TOLERANCE,
    Equation,
    find_root,
    implicit_partials,
    solve_callable,
    with_implicit_gradient,
)
from proxtorch.kernels._pointwise import positive_root

_LOG_RANGE = 700.0


def _solve(equation: Equation, arguments: Tensors, start: Tensor) -> Tensor:
    low, high = torch.full_like(start, -_LOG_RANGE), torch.full_like(start, _LOG_RANGE)
    # Where the root is below the range, bisection would take long to find that out.
    high = torch.where(equation(low, *arguments)[0] >= 0, low, high)
    return find_root(equation, arguments, low, high, start, 1.0, NEWTON_TOLERANCE)


class _Positive(Elementwise):
    iterative = True

    @staticmethod
    def keep_in_domain(u: Tensor, *inputs: Tensor) -> Tensor:
        return u.clamp_min(torch.finfo(u.dtype).tiny)


def _entropy(t: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
    u = torch.exp(t)
    return u + gamma * (t + 1) - x, u + gamma


class _Entropy(_Positive):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        start = torch.minimum(x / gamma - 1, torch.log1p(torch.relu(x)))
        return torch.exp(_solve(_entropy, (x, gamma), start))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        return implicit_partials(gamma, torch.log(u) + 1, 1 / u)[:2]


def prox_entropy(x: Tensor, gamma: Number) -> Tensor:
    """Prox of u·log u.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_entropy(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([0.0066, 0.3199, 2.1235])
    """
    return _Entropy.call(x, gamma=(gamma, POSITIVE))


def _sigmoid(t: Tensor) -> Tensor:
    small = torch.exp(torch.where(t < 0, t, -t))
    return torch.where(t < 0, small, 1.0) / (1 + small)


def _logistic(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
    pull = _sigmoid(-u)
    return u - x - gamma * pull, 1 + gamma * pull * (1 - pull)


class _Logistic(Elementwise):
    iterative = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        # The equation is convex below 0 and concave above, so Newton's steps from 0 are monotone.
        start = torch.full_like(x, 0.0)
        return find_root(_logistic, (x, gamma), x, x + gamma, start, 1.0, NEWTON_TOLERANCE)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        pull = _sigmoid(-u)
        return implicit_partials(gamma, -pull, pull * (1 - pull))[:2]


def prox_logistic(x: Tensor, gamma: Number) -> Tensor:
    """Prox of log(1 + exp(−u)).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_logistic(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([-1.5850,  0.4452,  3.0232])
    """
    return _Logistic.call(x, gamma=(gamma, NONNEGATIVE))


def _weibull(t: Tensor, x: Tensor, barrier: Tensor, weight: Tensor, p: Tensor) -> Tensors:
    u, curved = torch.exp(t), weight * p * torch.exp((p - 1) * t)
    return u + curved - barrier / u - x, u + (p - 1) * curved + barrier / u


class _Weibull(_Positive):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, kappa: Tensor, omega: Tensor, p: Tensor) -> Tensor:
        start = torch.log(positive_root(x - gamma * omega, gamma * kappa))
        return torch.exp(_solve(_weibull, (x, gamma * kappa, gamma * omega, p), start))

    @staticmethod
    def partials(
        u: Tensor, x: Tensor, gamma: Tensor, kappa: Tensor, omega: Tensor, p: Tensor
    ) -> Tensors:
        rise = p * power(u, p - 1)
        curvature = (kappa / u + omega * (p - 1) * rise) / u
        by_x, by_gamma, chain = implicit_partials(gamma, omega * rise - kappa / u, curvature)
        return by_x, by_gamma, -chain / u, chain * rise


def prox_weibull(x: Tensor, gamma: Number, kappa: Number, omega: Number, p: float) -> Tensor:
    """Prox of −kappa·log u + omega·u^p, from the Weibull density.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        kappa: A positive number, or such a tensor that broadcasts to x.
        omega: A positive number, or such a tensor that broadcasts to x.
        p: The exponent: a Python number of at least 1.

    Examples:
        >>> F.prox_weibull(torch.tensor([-2.0, 0.25, 3.0]), 0.5, kappa=1, omega=1, p=2)
        tensor([0.2071, 0.5664, 1.6514])
    """
    AT_LEAST_ONE.check_constant("p", p)
    return _Weibull.call(
        x, gamma=(gamma, POSITIVE), kappa=(kappa, POSITIVE), omega=(omega, POSITIVE), p=(p, FINITE)
    )


def _inverse_gaussian(t: Tensor, shifted: Tensor, barrier: Tensor, pole: Tensor) -> Tensors:
    u = torch.exp(t)
    first, second = barrier / u, pole / u / u
    return u - first - second - shifted, u + first + 2 * second


class _InverseGaussian(_Positive):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, kappa: Tensor, omega: Tensor, rho: Tensor) -> Tensor:
        shifted = x - gamma * omega
        start = torch.log(positive_root(shifted, gamma * (kappa + rho)))
        return torch.exp(_solve(_inverse_gaussian, (shifted, gamma * kappa, gamma * rho), start))

    @staticmethod
    def partials(
        u: Tensor, x: Tensor, gamma: Tensor, kappa: Tensor, omega: Tensor, rho: Tensor
    ) -> Tensors:
        slope, curvature = omega - (kappa + rho / u) / u, (kappa + 2 * rho / u) / (u * u)
        by_x, by_gamma, chain = implicit_partials(gamma, slope, curvature)
        return by_x, by_gamma, -chain / u, chain, -chain / (u * u)


def prox_inverse_gaussian(
    x: Tensor, gamma: Number, kappa: Number, omega: Number, rho: Number
) -> Tensor:
    """Prox of −kappa·log u + omega·u + rho/u, from the generalised inverse Gaussian density.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        omega: A number that is not negative, or such a tensor that broadcasts to x.
        rho: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_inverse_gaussian(torch.tensor([-2.0, 0.25, 3.0]), 0.5, kappa=1, omega=1, rho=1)
        tensor([0.5000, 0.9077, 2.7481])
    """
    return _InverseGaussian.call(
        x,
        gamma=(gamma, POSITIVE),
        kappa=(kappa, NONNEGATIVE),
        omega=(omega, NONNEGATIVE),
        rho=(rho, POSITIVE),
    )


def _pearson(t: Tensor, shifted: Tensor, width: Tensor, left: Tensor, right: Tensor) -> Tensors:
    """At u = lower + width·sigmoid(t)."""
    odds = torch.exp(t)
    rest = 1 / (1 + odds)
    value = width * odds * rest - shifted + (right * (1 + odds) - left * (1 + 1 / odds)) / width
    return value, width * odds * rest * rest + (right * odds + left / odds) / width


class _Pearson(Elementwise):
    iterative = True

    @staticmethod
    def formula(
        x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor, left: Tensor, right: Tensor
    ) -> Tensor:
        odds = positive_root(x - lower, gamma * left) / positive_root(upper - x, gamma * right)
        width = upper - lower
        t = _solve(_pearson, (x - lower, width, gamma * left, gamma * right), torch.log(odds))
        return torch.where(t < 0, lower + width * _sigmoid(t), upper - width * _sigmoid(-t))

    @staticmethod
    def keep_in_domain(u: Tensor, *inputs: Tensor) -> Tensor:
        return strictly_between(u, *inputs[2:4])

    @staticmethod
    def partials(
        u: Tensor,
        x: Tensor,
        gamma: Tensor,
        lower: Tensor,
        upper: Tensor,
        left: Tensor,
        right: Tensor,
    ) -> Tensors:
        below, above = 1 / (u - lower), 1 / (upper - u)
        bend_below, bend_above = left * below * below, right * above * above
        slope = right * above - left * below
        by_x, by_gamma, chain = implicit_partials(gamma, slope, bend_below + bend_above)
        return (
            by_x,
            by_gamma,
            -chain * bend_below,
            -chain * bend_above,
            -chain * below,
            chain * above,
        )


def prox_pearson(
    x: Tensor, gamma: Number, lower: Number, upper: Number, kappa_lower: Number, kappa_upper: Number
) -> Tensor:
    """Prox of −kappa_lower·log(u − lower) − kappa_upper·log(upper − u), from Pearson's type I.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lower: A number, or such a tensor that broadcasts to x.
        upper: A number, or such a tensor that broadcasts to x.
        kappa_lower: A positive number, or such a tensor that broadcasts to x.
        kappa_upper: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_pearson(torch.tensor([-2.0, 0.25, 3.0]), 0.5, 0.0, 1.0, 2.0, 2.0)
        tensor([0.2739, 0.4723, 0.7261])
    """
    check_order(lower, upper, strict=True)
    return _Pearson.call(
        x,
        gamma=(gamma, POSITIVE),
        lower=(lower, FINITE),
        upper=(upper, FINITE),
        kappa_lower=(kappa_lower, POSITIVE),
        kappa_upper=(kappa_upper, POSITIVE),
    )


@one_operation
def prox_convex(
    x: Tensor,
    gamma: Number,
    function: Callable[[Tensor], Tensor],
    lower: Number = -math.inf,
    upper: Number = math.inf,
) -> Tensor:
    """Prox of your own convex function on [lower, upper], written elementwise in PyTorch.

    First and second derivatives reach every tensor that `function` uses. A solution at a kink of
    the function counts as fixed there, so write a kink that moves as a translation.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        function: From a tensor to the function's value at each element.
        lower: The domain's low end, which may be −inf.
        upper: Its high end, which may be +inf.

    Examples:
        >>> F.prox_convex(torch.tensor([-2.0, 0.25, 3.0]), 0.5, torch.cosh)
        tensor([-1.2236,  0.1664,  1.6905])
    """
    y, step, low, high = prepare(
        {"x": x}, {"gamma": (gamma, NONNEGATIVE), **interval(lower, upper)}
    )
    y, step, low, high = torch.broadcast_tensors(y, step, low, high)
    limits = torch.finfo(y.dtype)

    def optimality(u: Tensor) -> Tensor:
        return u - y + step * gradient(function, u)

    with without_gradients(y):
        # The slope of the optimality condition is at least 1, which brackets its root.
        margin = ((high - low) / 2).clamp_max(1)
        start = y.clamp(low + margin, high - margin)
        reach = (2 * optimality(start)).nan_to_num().clamp(-limits.max / 4, limits.max / 4)
        inner = strictly_between(start - reach, low, high)
        ends = torch.minimum(start, inner), torch.maximum(start, inner)
    root, value, slope = solve_callable(optimality, *ends, start)
    # What is left over at a kink or a bound is far more than rounding.
    pinned = ~(value.abs() <= limits.eps**0.5 * (y.abs() + root.abs() * slope).detach())
    u = with_implicit_gradient(
        optimality, torch.where(pinned, start.detach(), root), slope.masked_fill(pinned, math.inf)
    )
    bound = torch.where(value > 0, low, high)
    on_bound = (root - bound).abs() <= 4 * limits.eps * root.abs() + limits.tiny**0.25
    fixed = torch.where(on_bound, bound, 0)
    return cast_like(torch.where(pinned, root + (fixed - fixed.detach()), u), x)
