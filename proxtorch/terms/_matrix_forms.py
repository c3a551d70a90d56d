"""Complex matrices as the real ones, twice as large, that act in the same way."""

from collections.abc import Callable

import torch
from torch import Tensor


def as_real_matrix(x: Tensor) -> Tensor:
    """It has x's singular values and eigenvalues, each twice."""
    re, im = x.real, x.imag if x.is_complex() else torch.zeros_like(x)
    return torch.cat([torch.cat([re, -im], -1), torch.cat([im, re], -1)], -2)


def on_spectrum(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of a real matrix's spectrum to a matrix that may be complex."""
    if not x.is_complex():
        return function(x)
    return torch.complex(*function(as_real_matrix(x))[..., : x.shape[-1]].chunk(2, -2))
