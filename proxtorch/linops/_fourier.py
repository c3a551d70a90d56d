"""Periodic convolution by FFT, over the last `dims` dimensions."""

import torch
from torch import Tensor


def tap_places(kernel: Tensor, dim: int, size: int) -> Tensor:
    """Where each tap falls on a circle of this size."""
    taps = kernel.shape[dim]
    return (torch.arange(taps, device=kernel.device) - taps // 2) % size


def transfer_function(kernel: Tensor, shape: tuple[int, ...], dims: int = 2) -> Tensor:
    """The `rfftn` of a kernel centred on index size // 2 and wrapped onto `shape`."""
    for dim in range(-dims, 0):
        size = list(kernel.shape)
        size[dim] = shape[dim]
        kernel = kernel.new_zeros(size).index_add(dim, tap_places(kernel, dim, shape[dim]), kernel)
    return torch.fft.rfftn(kernel, dim=tuple(range(-dims, 0)))


def filtered(x: Tensor, response: Tensor, dims: int = 2) -> Tensor:
    if x.numel() == 0:  # the FFT refuses an empty batch
        return x
    over = tuple(range(-dims, 0))
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=over) * response, s=x.shape[-dims:], dim=over)


def power(response: Tensor) -> Tensor:
    """|response|², smooth at zero."""
    return response.real.square() + response.imag.square()
