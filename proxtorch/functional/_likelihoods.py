"""Proxes of negative log-likelihoods."""

import torch
from torch import Tensor

from proxtorch._checks import NONNEGATIVE, Number
from proxtorch.functional._elementwise import Elementwise


class _Poisson(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, counts: Tensor) -> Tensor:
        shifted = x - gamma
        root = torch.sqrt(shifted * shifted + 4 * gamma * counts)
        return torch.where(shifted < 0, 2 * gamma * counts / (root - shifted), (shifted + root) / 2)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, counts: Tensor) -> tuple[Tensor, ...]:
        root = 2 * u - (x - gamma)
        root = torch.where(root == 0, torch.inf, root)
        return u / root, (counts - u) / root, gamma / root


def prox_poisson(x: Tensor, gamma: Number, counts: Number) -> Tensor:
    """Prox of u − counts·log u."""
    return _Poisson.call(x, gamma=(gamma, NONNEGATIVE), counts=(counts, NONNEGATIVE))
