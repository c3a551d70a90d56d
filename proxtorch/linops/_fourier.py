"""Periodic convolution of images by FFT."""

import torch
from torch import Tensor


def transfer_function(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The `rfft2` of a (..., h, w) kernel centred on (h // 2, w // 2) and wrapped onto `shape`."""
    for dim in (-2, -1):
        taps = kernel.shape[dim]
        places = (torch.arange(taps, device=kernel.device) - taps // 2) % shape[dim]
        size = list(kernel.shape)
        size[dim] = shape[dim]
        kernel = kernel.new_zeros(size).index_add(dim, places, kernel)
    return torch.fft.rfft2(kernel)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    if x.numel() == 0:  # the FFT refuses an empty batch
        return x
    return torch.fft.irfft2(torch.fft.rfft2(x) * response, s=x.shape[-2:])


def power(response: Tensor) -> Tensor:
    """|response|², smooth at zero."""
    return response.real.square() + response.imag.square()
