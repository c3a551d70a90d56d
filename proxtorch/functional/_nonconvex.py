"""Proxes of nonconvex penalties: the global minimiser for every γ, the smaller one at a tie."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number, Range
from proxtorch.functional._elementwise import Elementwise, Tensors, indicator
from proxtorch.functional._roots import implicit_partials
from proxtorch.kernels._pointwise import nonzero

ABOVE_TWO = Range("above 2 and finite", low=2)


class _L0(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        return torch.where(abs(x) <= torch.sqrt(2 * gamma), 0.0, x)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        return indicator((u != 0) | (gamma == 0), u), torch.full_like(u, 0.0)


def prox_l0(x: Tensor, gamma: Number) -> Tensor:
    """Prox of [u ≠ 0]: hard thresholding at √(2γ).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_l0(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([-2.,  0.,  3.])
    """
    return _L0.call(x, gamma=(gamma, NONNEGATIVE))


class _TruncatedQuadratic(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, delta: Tensor) -> Tensor:
        return torch.where(x * x <= delta * delta * (1 + 2 * gamma), x / (1 + 2 * gamma), x)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, delta: Tensor) -> Tensors:
        inner, shrink = abs(u) <= delta, 1 / (1 + 2 * gamma)
        by_gamma = torch.where(inner, -2 * u * shrink, 0.0)
        return torch.where(inner, shrink, 1.0), by_gamma, torch.full_like(u, 0.0)


def prox_truncated_quadratic(x: Tensor, gamma: Number, delta: Number) -> Tensor:
    """Prox of min(u², delta²).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        delta: A number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_truncated_quadratic(torch.tensor([-2.0, 0.25, 3.0]), 0.5, delta=1.5)
        tensor([-1.0000,  0.1250,  3.0000])
    """
    return _TruncatedQuadratic.call(x, gamma=(gamma, NONNEGATIVE), delta=(delta, NONNEGATIVE))


class _Mcp(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        firm = torch.minimum(torch.relu(abs(x) - gamma * lam) * a / nonzero(a - gamma), abs(x))
        hard = torch.where(abs(x) <= lam * torch.sqrt(a * gamma), 0.0, x)
        return torch.where(gamma < a, torch.sign(x) * firm, hard)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, lam: Tensor, a: Tensor) -> Tensors:
        bent, sign = indicator((abs(u) < a * lam) & (u != 0) & (gamma < a), u), torch.sign(u)
        by_x, by_gamma, chain = implicit_partials(gamma, bent * (sign * lam - u / a), -bent / a)
        moving = indicator((u != 0) | (gamma * lam == 0), u)
        return moving * by_x, by_gamma, chain * bent * sign, chain * bent * u / (a * a)


def prox_mcp(x: Tensor, gamma: Number, lam: Number, a: Number = 3.0) -> Tensor:
    """Prox of the minimax concave penalty: lam·|u| − u²/(2a) up to |u| = a·lam, then constant.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lam: A number that is not negative, or such a tensor that broadcasts to x.
        a: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_mcp(torch.tensor([-2.0, 0.25, 3.0]), 0.5, lam=1.0)
        tensor([-1.8000,  0.0000,  3.0000])
    """
    return _Mcp.call(x, gamma=(gamma, NONNEGATIVE), lam=(lam, NONNEGATIVE), a=(a, POSITIVE))


class _Scad(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        size = abs(x)
        soft = torch.relu(size - gamma * lam)
        bent = ((a - 1) * size - gamma * a * lam) / nonzero(a - 1 - gamma)
        continuous = torch.where(soft <= lam, soft, torch.minimum(bent, size))
        # For a large γ the middle piece is concave, and the minimum is on one of the other two.
        near, far = torch.minimum(soft, lam), torch.maximum(size, a * lam)
        near_cost = (near - size) * (near - size) + 2 * gamma * lam * near
        far_cost = (far - size) * (far - size) + gamma * (a + 1) * lam * lam
        jumping = torch.where(near_cost <= far_cost, near, far)
        return torch.sign(x) * torch.where(gamma < a - 1, continuous, jumping)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, lam: Tensor, a: Tensor) -> Tensors:
        size, sign = abs(u), torch.sign(u)
        linear = indicator(size <= lam, u) * sign
        bent = indicator((size > lam) & (size < a * lam) & (gamma < a - 1), u) / (a - 1)
        slope = linear * lam + bent * (a * lam * sign - u)
        by_x, by_gamma, chain = implicit_partials(gamma, slope, -bent)
        moving = indicator((u != 0) | (gamma * lam == 0), u)
        by_a = chain * bent * (u - lam * sign) / (a - 1)
        return moving * by_x, by_gamma, chain * (linear + bent * a * sign), by_a


def prox_scad(x: Tensor, gamma: Number, lam: Number, a: Number = 3.7) -> Tensor:
    """Prox of SCAD, whose slope is lam up to |u| = lam and falls linearly to 0 at a·lam.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lam: A number that is not negative, or such a tensor that broadcasts to x.
        a: A number that is above 2, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_scad(torch.tensor([-2.0, 0.25, 3.0]), 0.5, lam=1.0)
        tensor([-1.6136,  0.0000,  2.8409])
    """
    return _Scad.call(x, gamma=(gamma, NONNEGATIVE), lam=(lam, NONNEGATIVE), a=(a, ABOVE_TWO))


class _LogSum(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, eps: Tensor) -> Tensor:
        size = abs(x)
        discriminant = (size + eps) * (size + eps) - 4 * gamma
        root = torch.sqrt(torch.relu(discriminant))
        small = 2 * (size * eps - gamma) / nonzero(root + eps - size)
        u = torch.relu(torch.where(size < eps, small, (size - eps + root) / 2))
        worse = (discriminant < 0) | (u * (u / 2 - size) + gamma * torch.log1p(u / eps) >= 0)
        return torch.where(worse, 0.0, torch.sign(x) * u)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, eps: Tensor) -> Tensors:
        slope = torch.sign(u) / (abs(u) + eps)
        by_x, by_gamma, chain = implicit_partials(gamma, slope, -slope * slope)
        return indicator((u != 0) | (gamma == 0), u) * by_x, by_gamma, -chain * slope * abs(slope)


def prox_log_sum(x: Tensor, gamma: Number, eps: Number) -> Tensor:
    """Prox of log(1 + |u|/eps).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        eps: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_log_sum(torch.tensor([-2.0, 0.25, 3.0]), 0.5, eps=1.0)
        tensor([-1.8229,  0.0000,  2.8708])
    """
    return _LogSum.call(x, gamma=(gamma, NONNEGATIVE), eps=(eps, POSITIVE))
