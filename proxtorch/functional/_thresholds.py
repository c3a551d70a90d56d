"""Proxes of convex piecewise-linear and piecewise-quadratic functions."""

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number
from proxtorch.functional._elementwise import (
    Elementwise,
    Tensors,
    call_composed,
    indicator,
    untracked_numbers,
)
from proxtorch.functional._groups import via_real
from proxtorch.functional._norms import prox_group_l2
from proxtorch.functional._operator import as_parameter, interval, is_plain


class _L1(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        return x - torch.clamp(x, -gamma, gamma)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        return indicator((u != 0) | (gamma == 0), u), -torch.sign(u)


def prox_l1(x: Tensor, gamma: Number) -> Tensor:
    """Prox of |u|: soft thresholding. x may be complex.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_l1(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([-1.5000,  0.0000,  2.5000])
    """
    if (numbers := untracked_numbers(x, {"gamma": (gamma, NONNEGATIVE)})) and is_plain(x):
        return softshrink(x, numbers[0])
    if isinstance(x, Tensor) and x.is_complex():
        weight = as_parameter("gamma", (gamma, NONNEGATIVE), x)[..., None]
        return via_real(lambda pairs: prox_group_l2(pairs, weight), x)
    return _L1.call(x, gamma=(gamma, NONNEGATIVE))


def _elastic_net(x: Tensor, gamma: Tensor, ridge: Tensor) -> Tensor:
    return _L1.run(x, gamma) / (1 + gamma * ridge)


def prox_elastic_net(x: Tensor, gamma: Number, ridge: Number) -> Tensor:
    """Prox of |u| + ridge·u²/2.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        ridge: A number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_elastic_net(torch.tensor([-2.0, 0.25, 3.0]), 0.5, ridge=1.0)
        tensor([-1.0000,  0.0000,  1.6667])
    """
    return call_composed(_elastic_net, x, gamma=(gamma, NONNEGATIVE), ridge=(ridge, NONNEGATIVE))


def scaled_bound(gamma: Tensor, bound: Tensor) -> Tensor:
    """γ·bound, where an infinite bound stays as it is whatever γ."""
    infinite = abs(bound) == torch.inf
    return torch.where(infinite, bound, gamma * torch.where(infinite, 0.0, bound))


class _IntervalSupport(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return x - torch.clamp(x, scaled_bound(gamma, lower), scaled_bound(gamma, upper))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor) -> Tensors:
        single = scaled_bound(gamma, lower) == scaled_bound(gamma, upper)
        bound = torch.where(u < 0, lower, torch.where(u > 0, upper, 0.0))
        below, above = indicator(u < 0, u), indicator(u > 0, u)
        return indicator((u != 0) | single, u), -bound, -gamma * below, -gamma * above


def prox_interval_support(x: Tensor, gamma: Number, lower: Number, upper: Number) -> Tensor:
    """Prox of max(lower·u, upper·u), the support function of [lower, upper]. Ends may be ±inf.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lower: A number that may be −inf, or such a tensor that broadcasts to x.
        upper: A number that may be +inf, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_interval_support(torch.tensor([-2.0, 0.25, 3.0]), 0.5, lower=-1.0, upper=2.0)
        tensor([-1.5000,  0.0000,  2.0000])
    """
    return _IntervalSupport.call(x, gamma=(gamma, NONNEGATIVE), **interval(lower, upper))


class _Hinge(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        return torch.where(x > 1, x, torch.where(x + gamma > 1, 1.0, x + gamma))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        return indicator((u != 1) | (gamma == 0), u), indicator(u < 1, u)


def prox_hinge(x: Tensor, gamma: Number) -> Tensor:
    """Prox of max(1 − u, 0).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_hinge(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([-1.5000,  0.7500,  3.0000])
    """
    return _Hinge.call(x, gamma=(gamma, NONNEGATIVE))


class _Huber(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, delta: Tensor) -> Tensor:
        inner = x / (1 + gamma)
        return torch.where(abs(inner) <= delta, inner, x - gamma * delta * torch.sign(x))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, delta: Tensor) -> Tensors:
        inner, sign = abs(x) <= delta * (1 + gamma), torch.sign(u)
        return (
            torch.where(inner, 1 / (1 + gamma), 1.0),
            torch.where(inner, -u / (1 + gamma), -delta * sign),
            torch.where(inner, 0.0, -gamma * sign),
        )


def prox_huber(x: Tensor, gamma: Number, delta: Number) -> Tensor:
    """Prox of u²/2 up to |u| = delta, and delta·(|u| − delta/2) beyond.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        delta: A number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_huber(torch.tensor([-2.0, 0.25, 3.0]), 0.5, delta=1.0)
        tensor([-1.5000,  0.1667,  2.5000])
    """
    return _Huber.call(x, gamma=(gamma, NONNEGATIVE), delta=(delta, NONNEGATIVE))


class _QuadraticL1(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, eps: Tensor) -> Tensor:
        quadratic = torch.maximum(abs(x) / (1 + gamma / (2 * eps)), 4 * eps)
        return torch.sign(x) * torch.relu(torch.minimum(abs(x) - gamma, quadratic))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, eps: Tensor) -> Tensors:
        size, scale = abs(u), 2 * eps + gamma
        linear = indicator((size < 4 * eps) & (u != 0) | (gamma == 0) & (size <= 4 * eps), u)
        quadratic = indicator(size > 4 * eps, u) / scale
        corner = indicator((size == 4 * eps) & (gamma > 0), u)
        return (
            linear + quadratic * 2 * eps,
            -linear * torch.sign(u) - quadratic * u,
            corner * 4 * torch.sign(u) + quadratic * u * gamma / eps,
        )


def prox_quadratic_l1(x: Tensor, gamma: Number, eps: Number) -> Tensor:
    """Prox of max(|u|, u²/(4·eps)).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        eps: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_quadratic_l1(torch.tensor([-2.0, 0.25, 3.0]), 0.5, eps=0.5)
        tensor([-1.5000,  0.0000,  2.0000])
    """
    return _QuadraticL1.call(x, gamma=(gamma, NONNEGATIVE), eps=(eps, POSITIVE))
