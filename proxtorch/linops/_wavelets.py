"""Orthogonal wavelet transforms."""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from proxtorch.compiler import can_fuse, formula_kernel
from proxtorch.functional._operator import Operator
from proxtorch.linops._haar import Pyramid

# Below this size, compiling would take longer than it can save.
_FUSED_FROM = 1 << 12


class _Tap(NamedTuple):
    """output[k] gets weight·source[k + by]. Outputs and sources are numbered 0 and 1."""

    output: int
    source: int
    by: int
    weight: float


@cache
def _taps(name: str) -> tuple[_Tap, ...]:
    """From the even and odd samples to the averages and details, aligned as in PyWavelets."""
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"name must be a wavelet of PyWavelets, such as 'db4', 'sym8' or 'coif2'; got {name!r}"
        )
    wavelet = pywt.Wavelet(name)
    low = np.array(wavelet.dec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not (wavelet.orthogonal and np.allclose(overlaps, np.eye(len(overlaps))[0], atol=1e-8)):
        raise ValueError(
            f"name must be an orthogonal wavelet (haar, db, sym or coif), got {name!r}"
        )
    return tuple(
        _Tap(output, (len(low) // 2 - j) % 2, (len(low) // 2 - j) // 2, weight)
        for output, weights in enumerate((wavelet.dec_lo, wavelet.dec_hi))
        for j, weight in enumerate(weights)
    )


def _filtered(a: Tensor, b: Tensor, name: str, dim: int, inverse: bool) -> list[Tensor]:
    terms: tuple[list[Tensor], list[Tensor]] = [], []
    for output, source, by, weight in _taps(name):
        if inverse:
            output, source, by = source, output, -by
        terms[output].append(weight * (a, b)[source].roll(-by, dim))
    return [reduce(torch.add, each) for each in terms]


class _FilterBank(Operator):
    """It is orthogonal, so its backward pass is its inverse."""

    @staticmethod
    def forward(a: Tensor, b: Tensor, name: str, dim: int, inverse: bool) -> tuple[Tensor, ...]:
        if a.numel() >= _FUSED_FROM and can_fuse(a, b):
            return formula_kernel(_filtered, (a, b), name, dim, inverse)(a.detach(), b.detach())
        return tuple(_filtered(a, b, name, dim, inverse))

    @staticmethod
    def gradients(*arguments: Tensor | str | int) -> Iterator[Tensor]:
        *_, name, dim, inverse = arguments
        yield from _FilterBank.run(*arguments[:2], name, dim, not inverse)


class Wavelet(Pyramid):
    """An orthonormal wavelet transform of the last `dims` dimensions, of any size.

    It keeps the shape: along each dimension the averages come first, then the details. Where the
    sizes are multiples of 2^levels, it is `pywt.coeffs_to_array` of `pywt.wavedecn` with
    `mode="periodization"`. The last sample of an odd size stays among the averages.

    Args:
        name: An orthogonal wavelet of PyWavelets: `"haar"`, `"db4"`, `"sym8"`, `"coif2"` and so on.
        levels: How often the averages are split.
        dims: 1 for signals, 2 for images, 3 for volumes.

    Examples:
        >>> wavelet, x = linops.Wavelet("db4", levels=3), torch.rand(1, 3, 50, 37)
        >>> torch.allclose(wavelet.adjoint(wavelet(x)), x, atol=1e-5)
        True
    """

    _is_opaque = True

    def __init__(self, name: str = "db4", levels: int = 1, *, dims: int = 2) -> None:
        super().__init__(levels, dims=dims)
        if not isinstance(name, str):
            raise TypeError(f"name must be a string such as 'db4', got {type(name).__name__}")
        self.name = name.strip().lower()
        _taps(self.name)

    def _filter(self, a: Tensor, b: Tensor, dim: int, inverse: bool) -> Sequence[Tensor]:
        return _FilterBank.run(a, b, self.name, dim, inverse)

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}, dims={self.dims}"
