"""Forward differences and their adjoints, as plain functions."""

import torch
from torch import Tensor


def difference(x: Tensor, dim: int) -> Tensor:
    """x[n + 1] − x[n], and zero at the last index."""
    return torch.diff(x, dim=dim, append=x.narrow(dim, x.shape[dim] - 1, 1))


def difference_adjoint(y: Tensor, dim: int) -> Tensor:
    inner, zero = y.narrow(dim, 0, y.shape[dim] - 1), torch.zeros_like(y.narrow(dim, 0, 1))
    return -torch.diff(inner, dim=dim, prepend=zero, append=zero)


def gradient(x: Tensor) -> Tensor:
    """(..., H, W) to (..., 2, H, W), horizontal differences first."""
    return torch.stack([difference(x, -1), difference(x, -2)], dim=-3)


def gradient_adjoint(y: Tensor) -> Tensor:
    across, down = y.unbind(-3)
    return difference_adjoint(across, -1) + difference_adjoint(down, -2)
