"""Small formulas that work on tensors and in a trace alike."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number


def nonzero(x: Tensor) -> Tensor:
    """x with 1 for 0: a divisor for a branch that is discarded there, as NaN would leak back."""
    return torch.where(x == 0, 1.0, x)


def confine(x: Tensor, low: Number, high: Number) -> Tensor:
    """`torch.clamp`, but with a derivative of 1 on the border whatever the bounds' type."""
    return torch.where(x < low, low, torch.where(x > high, high, x))


def positive_root(b: Tensor, c: Tensor) -> Tensor:
    """The root ≥ 0 of u² − b·u − c for c ≥ 0, without cancellation."""
    square = b * b + 4 * c
    larger = (abs(b) + torch.where(square == 0, 0.0, torch.sqrt(nonzero(square)))) / 2
    return torch.where(b < 0, c / nonzero(larger), larger)


#: (x, z, gamma) to the prox of each data term.
DATA_PROXES = {
    "gaussian": lambda x, z, gamma: x + (z - x) * (gamma / (1 + gamma)),
    "poisson": lambda x, z, gamma: positive_root(x - gamma, gamma * z),
    "l1": lambda x, z, gamma: x - confine(x - z, -gamma, gamma),
}
