"""Telling a small value from the rounding of a large one, in any unit."""

import torch
from torch import Tensor

# What a difference leaves below this many last digits of its operands is rounding.
_LAST_DIGITS = 16


def peak(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The largest magnitude along `dims`, which are kept. It has no gradient."""
    sizes = x.detach().abs()
    if not dims:
        return sizes
    return sizes.amax(dims, keepdim=True) if x.numel() else sizes.sum(dims, keepdim=True)


def without_residue(u: Tensor, x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """u, or zero with u's gradient in a group where it is only what cancelling x has left.

    Such a residue points anywhere, so a test of membership that has no unit would refuse it.
    """
    is_residue = peak(u, dims) < _LAST_DIGITS * torch.finfo(u.dtype).eps * peak(x, dims)
    return torch.where(is_residue, u - u.detach(), u)
