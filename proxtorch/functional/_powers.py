"""Proxes of |u|^p. The closed forms are rationalised, as the usual ones cancel badly."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import AT_LEAST_ONE, NONNEGATIVE, Number
from proxtorch.functional._elementwise import Elementwise, Tensors, power
from proxtorch.functional._operator import cast_like, prepare
from proxtorch.functional._roots import NEWTON_TOLERANCE, find_root, implicit_partials
from proxtorch.functional._thresholds import prox_l1
from proxtorch.kernels._pointwise import nonzero


def _in_logarithms(t: Tensor, log_size: Tensor, log_weight: Tensor, p: Tensor) -> Tensors:
    """(u + γp·u^(p−1))/|x| − 1 at u = exp(t)."""
    linear, curved = torch.exp(t - log_size), torch.exp(log_weight + (p - 1) * t - log_size)
    return linear + curved - 1, linear + (p - 1) * curved


class _Power(Elementwise):
    iterative = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        log_size, log_weight = torch.log(nonzero(abs(x))), torch.log(nonzero(gamma * p))
        # Neither term exceeds |x|, and one of them is at least half of it.
        high = torch.minimum(log_size, (log_size - log_weight) / (p - 1))
        low, arguments = high - 0.7 * (1 + 1 / (p - 1)), (log_size, log_weight, p)
        t = find_root(_in_logarithms, arguments, low, high, high, 1.0, NEWTON_TOLERANCE)
        return torch.where((gamma == 0) | (abs(x) == torch.inf), x, torch.sign(x) * torch.exp(t))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, p: Tensor) -> Tensors:
        bend = p * power(abs(u), p - 2)
        return implicit_partials(gamma, bend * u, (p - 1) * bend)[:2]


def _cubic_ratio(a: Tensor, b: Tensor) -> Tensor:
    """s/a for the real root of s³ + b·s = a, where a, b ≥ 0."""
    cube = nonzero(a / 2 + torch.sqrt(a * a / 4 + b * b * b / 27))
    square = torch.exp(torch.log(cube) * (2 / 3))
    return 1 / (square + b / 3 + b * b / (9 * square))


class _ClosedPower(_Power):
    iterative, delicate = False, True


class _FourThirds(_ClosedPower):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        root = x * _cubic_ratio(abs(x), gamma * p)
        return root * root * root


class _ThreeHalves(_ClosedPower):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        half = 0.75 * gamma
        root = x / nonzero(half + torch.sqrt(half * half + abs(x)))
        return root * abs(root)


class _Square(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        return x / (1 + 2 * gamma)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, p: Tensor) -> Tensors:
        return implicit_partials(gamma, 2 * u, torch.full_like(gamma, 2.0))[:2]


class _Cube(_ClosedPower):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        return 2 * x / (1 + torch.sqrt(1 + 12 * gamma * abs(x)))


class _Fourth(_ClosedPower):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, p: Tensor) -> Tensor:
        return x * _cubic_ratio(2 * torch.sqrt(gamma) * abs(x), torch.full_like(gamma, 1.0))


_CLOSED_FORMS = {4 / 3: _FourThirds, 1.5: _ThreeHalves, 2: _Square, 3: _Cube, 4: _Fourth}


def prox_power(x: Tensor, gamma: Number, p: float) -> Tensor:
    """Prox of |u|^p for p ≥ 1; in closed form for 1, 4/3, 3/2, 2, 3 and 4.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        p: The exponent: a Python number of at least 1.

    Examples:
        >>> F.prox_power(torch.tensor([-2.0, 0.25, 3.0]), 0.5, p=2)
        tensor([-1.0000,  0.1250,  1.5000])
    """
    AT_LEAST_ONE.check_constant("p", p)
    if p == 1:
        return prox_l1(x, gamma)
    return _CLOSED_FORMS.get(p, _Power).call(x, gamma=(gamma, NONNEGATIVE), p=(p, AT_LEAST_ONE))


def prox_max_entropy(
    x: Tensor, gamma: Number, omega: Number, tau: Number, kappa: Number, p: float
) -> Tensor:
    """Prox of omega·|u| + tau·u² + kappa·|u|^p, from the maximum-entropy density.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        omega: A number that is not negative, or such a tensor that broadcasts to x.
        tau: A number that is not negative, or such a tensor that broadcasts to x.
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        p: The exponent: a Python number above 1.

    Examples:
        >>> F.prox_max_entropy(torch.tensor([-2.0, 0.25, 3.0]), 0.5, omega=1, tau=1, kappa=1, p=3)
        tensor([-0.5352,  0.0000,  0.7863])
    """
    named = {"gamma": gamma, "omega": omega, "tau": tau, "kappa": kappa}
    y, step, linear, square, curved = prepare(
        {"x": x}, {name: (value, NONNEGATIVE) for name, value in named.items()}
    )
    shrink = 1 / (1 + 2 * step * square)
    return cast_like(prox_power(prox_l1(y, step * linear) * shrink, step * curved * shrink, p), x)
