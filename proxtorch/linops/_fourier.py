"""The Fourier transform of the last `dims` dimensions, and periodic convolution by it."""

from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor

from proxtorch._checks.arguments import check_count
from proxtorch._runtime.context import working_dtype
from proxtorch.compiler import is_traced, stage
from proxtorch.linops._base import ANY_BASIS, LinearOperator, Shape, check_rank


class Fourier(LinearOperator):
    """The unitary discrete Fourier transform of the last `dims` dimensions, not shifted.

    Its output is complex. A solver's unknown is too, unless it is given a real `start`.

    Args:
        dims: How many of the last dimensions it acts on.

    Examples:
        >>> linops.Fourier(dims=1)(torch.ones(1, 4))
        tensor([[2.+0.j, 0.+0.j, 0.+0.j, 0.+0.j]])
    """

    _basis, _is_opaque = ANY_BASIS, True

    def __init__(self, *, dims: int = 2) -> None:
        super().__init__()
        check_count("dims", dims, 1)
        self.dims = dims

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, "x", x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self._transform(torch.fft.ifftn, "y", y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        return self.norm_bound(x) if x.is_complex() else None

    def _transform(self, transform: Callable[..., Tensor], name: str, x: Tensor) -> Tensor:
        check_rank(x, self.dims, name)
        x = x.to(working_dtype(x.dtype))
        if x.numel() == 0:  # The FFT refuses an empty batch.
            return x * (1 + 0j)
        return transform(x, dim=tuple(range(-self.dims, 0)), norm="ortho")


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
