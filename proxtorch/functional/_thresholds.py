"""Proxes of sparsity penalties: piecewise linear maps with a flat piece at zero."""

import torch
from torch import Tensor

from proxtorch._checks import NONNEGATIVE, POSITIVE, Number
from proxtorch.functional._elementwise import Elementwise

Partials = tuple[Tensor, ...]


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    return torch.where(condition, torch.ones_like(like), 0.0)


class _L1(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        return x - torch.clamp(x, -gamma, gamma)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Partials:
        return indicator((u != 0) | (gamma == 0), u), -torch.sign(u)


def prox_l1(x: Tensor, gamma: Number) -> Tensor:
    """Prox of |u|: soft thresholding."""
    return _L1.call(x, gamma=(gamma, NONNEGATIVE))


class _L0(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor) -> Tensor:
        return torch.where(abs(x) <= torch.sqrt(2 * gamma), 0.0, x)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Partials:
        return indicator((u != 0) | (gamma == 0), u), torch.zeros_like(u)


def prox_l0(x: Tensor, gamma: Number) -> Tensor:
    """Prox of [u ≠ 0]: hard thresholding at √(2γ). A tie gives 0, and γ's gradient is 0."""
    return _L0.call(x, gamma=(gamma, NONNEGATIVE))


class _QuadraticL1(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, eps: Tensor) -> Tensor:
        quadratic = torch.maximum(abs(x) / (1 + gamma / (2 * eps)), 4 * eps)
        return torch.sign(x) * torch.relu(torch.minimum(abs(x) - gamma, quadratic))

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, eps: Tensor) -> Partials:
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
    """Prox of max(|u|, u²/(4·eps))."""
    return _QuadraticL1.call(x, gamma=(gamma, NONNEGATIVE), eps=(eps, POSITIVE))
