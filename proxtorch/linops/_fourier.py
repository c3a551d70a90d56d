"""Periodic convolution by FFT, over the last `dims` dimensions."""

from itertools import count

import torch
from torch import Tensor

from proxtorch.compiler import is_traced, stage


def tap_places(kernel: Tensor, dim: int, size: int) -> Tensor:
    """Where each tap falls on a circle of this size."""
    taps = kernel.shape[dim]
    return (torch.arange(taps, device=kernel.device) - taps // 2) % size


def spectrum(x: Tensor, dims: int = 2) -> Tensor:
    """`rfftn`, which by itself refuses an empty batch."""
    if x.numel() == 0:
        return x[..., : x.shape[-1] // 2 + 1] * (1 + 0j)
    return torch.fft.rfftn(x, dim=tuple(range(-dims, 0)))


def quick_size(size: int) -> int:
    """The least size from this one on whose prime factors are small, as the FFT likes."""
    return next(n for n in count(size) if pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0)


def transfer_function(
    kernel: Tensor, shape: tuple[int, ...], dims: int = 2, flip: bool = False
) -> Tensor:
    """The `rfftn` of a kernel centred on index size // 2 and wrapped onto `shape`.

    That of the flipped kernel is its conjugate, for which ONNX has no operation.
    """
    for dim in range(-dims, 0):
        size, places = list(kernel.shape), tap_places(kernel, dim, shape[dim])
        size[dim] = shape[dim]
        places = (shape[dim] - places) % shape[dim] if flip else places
        kernel = kernel.new_zeros(size).index_add(dim, places, kernel)
    return spectrum(kernel, dims)


def filtered(x: Tensor, response: Tensor, dims: int = 2) -> Tensor:
    if x.numel() == 0:  # The FFT refuses an empty batch, whose gradients must still reach both.
        return x * spectrum(x, dims).mul(response).real.sum()
    if is_traced(x):
        return stage(filtered, x, response, dims, like=x, name="an FFT", opaque=True)
    over = tuple(range(-dims, 0))
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=over) * response, s=x.shape[-dims:], dim=over)


def power(response: Tensor) -> Tensor:
    """|response|², smooth at zero."""
    return response.real.square() + response.imag.square()
