"""Forward differences and their adjoints, as plain functions."""

import torch
from torch import Tensor

from proxtorch.compiler import inside, shift


def difference(x: Tensor, dim: int) -> Tensor:
    """x[n + 1] − x[n], and zero at the last index."""
    return shift(x, dim, 1, "reflect") - x


def difference_adjoint(y: Tensor, dim: int) -> Tensor:
    return shift(y, dim, -1, "zero") - torch.where(inside(y, dim, 1), y, 0.0)


def gradient(x: Tensor) -> Tensor:
    """(..., H, W) to (..., 2, H, W), horizontal differences first."""
    return torch.stack([difference(x, -1), difference(x, -2)], dim=-3)


def gradient_adjoint(y: Tensor) -> Tensor:
    across, down = y.unbind(-3)
    return difference_adjoint(across, -1) + difference_adjoint(down, -2)
