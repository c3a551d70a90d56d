"""Convolution and decimation."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import product
from types import EllipsisType

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    REAL_OR_COMPLEX,
    check_broadcasts,
    check_choice,
    check_count,
    check_floating,
)
from proxtorch._runtime.backend import current_backend
from proxtorch._tensors.autodiff import pull_back
from proxtorch._tensors.batch import per_sample, to_pairs
from proxtorch._weights.placeholders import Input
from proxtorch.compiler import can_fuse, formula_kernel, is_traced, shift, traced_like
from proxtorch.functional._operator import Operator
from proxtorch.linops._base import PIXELS, Basis, LinearOperator, Parts, Shape, check_rank
from proxtorch.linops._fourier import filtered, spectrum, tap_places, transfer_function

BOUNDARIES = ("periodic", "reflect", "unknown")
#: Beyond this the FFT is faster.
MOST_TAPS = 128
# Below this size, compiling would take longer than it can save.
_FUSED_FROM = 1 << 14


def _is_small(kernel: Tensor, x: Tensor, dims: int) -> bool:
    taps = kernel.shape[-dims:]
    fits = all(count <= min(size, 32) for count, size in zip(taps, x.shape[-dims:], strict=True))
    return fits and dims <= 3 and taps.numel() <= MOST_TAPS


def _by_taps(x: Tensor, kernel: Tensor, dims: int, flip: bool) -> Tensor:
    """Periodic convolution as a sum of x's shifts, for the compiler. The tensors have one rank."""
    over, taps = tuple(range(-dims, 0)), [traced_like(kernel, x)]
    for dim in over:
        taps = [tap for row in taps for tap in row.split(1, dim)]
    reaches = product(*(range(-(n // 2), n - n // 2) for n in kernel.shape[-dims:]))
    moved = (x.roll([-by if flip else by for by in reach], over) for reach in reaches)
    return _added([tap * y for tap, y in zip(taps, moved, strict=True)])


def _reflecting(x: Tensor, kernel: Tensor, dim: int) -> Tensor:
    """The same along `dim` and the later dimensions. A reflection is dear, so it comes last."""
    parts = []
    for place, tap in enumerate(traced_like(kernel, x).split(1, dim)):
        by = kernel.shape[dim] // 2 - place
        inner = x if dim == -1 else _reflecting(x, tap, dim + 1)
        parts.append(shift(inner, dim, by, "reflect") * (tap if dim == -1 else 1))
    return _added(parts)


def _added(parts: Sequence[Tensor]) -> Tensor:
    """In a few runs, which do not wait for each other."""
    return reduce(torch.add, [reduce(torch.add, parts[k::3]) for k in range(min(len(parts), 3))])


class _Periodic(Operator):
    """Periodic convolution, or if `flip` its adjoint."""

    @staticmethod
    def forward(x: Tensor, kernel: Tensor, dims: int, flip: bool) -> Tensor:
        pays = x.numel() >= _FUSED_FROM or current_backend() == "fused"
        if pays and _is_small(kernel, x, dims) and can_fuse(x, kernel):
            return formula_kernel(_by_taps, (x, kernel), dims, flip)(x.detach(), kernel.detach())[0]
        return filtered(x, transfer_function(kernel, x.shape, dims, flip), dims)

    @staticmethod
    def gradients(
        grad: Tensor, y: Tensor, x: Tensor, kernel: Tensor, dims: int, flip: bool
    ) -> Iterator[Tensor]:
        yield _Periodic.run(grad, kernel, dims, not flip)
        moved, still = (x, grad) if flip else (grad, x)
        overlaps = filtered(moved, spectrum(still, dims).conj_physical(), dims)
        for dim in range(-dims, 0):
            overlaps = overlaps.index_select(dim, tap_places(kernel, dim, x.shape[dim]))
        yield overlaps


class Convolution(LinearOperator):
    """Convolution over the last `dims` dimensions: y[n] = Σⱼ kernel[j]·x[n + c − j], c = size // 2.

    So the kernel is the picture of a bright point at its index c, unlike the flipped one that
    `conv2d` takes. Its leading dimensions broadcast against x's: (C, h, w) is one kernel a channel,
    and (B, 1, h, w) one a sample.

    Args:
        kernel: Real or complex, with at least `dims` dimensions.
        boundary: What lies beyond the border. `"periodic"` wraps around, and `"reflect"` mirrors
            about the edge (c b a | a b c). With `"unknown"`, x itself holds it: the output is
            smaller than x by the kernel's size less one.
        dims: How many of the last dimensions it acts on.
        learn: `("kernel",)` makes it trainable.

    Examples:
        >>> blur = linops.Convolution(torch.tensor([0.1, 0.7, 0.2]), dims=1)
        >>> blur(torch.tensor([[0.0, 0.0, 1.0, 0.0, 0.0]])).round(decimals=3).abs()
        tensor([[0.0000, 0.1000, 0.7000, 0.2000, 0.0000]])
    """

    def __init__(
        self,
        kernel: Tensor | Input,
        *,
        boundary: str = "periodic",
        dims: int = 2,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__()
        check_count("dims", dims, 1)
        check_choice("boundary", boundary, BOUNDARIES)
        if not isinstance(kernel, Input):
            _check_kernel(kernel, dims)
        self.boundary, self.dims = boundary, dims
        self._add_weights(learn, kernel=(kernel, REAL_OR_COMPLEX))
        if boundary == "periodic":
            self._basis, self._commutes = Basis("fourier", dims), True

    def forward(self, x: Tensor) -> Tensor:
        kernel = self._kernel(x)
        if x.is_complex() or kernel.is_complex():
            return torch.complex(*self._real_and_imaginary(x).times(*to_pairs(x).unbind(1)))
        if self.boundary == "unknown":
            inner = self._interior(kernel, x.shape)
            return self._filter(x, kernel, flip=False)[inner]
        if is_traced(x) and _is_small(kernel, x, self.dims):
            kernel = kernel[(None,) * (x.ndim - kernel.ndim)]
            if self.boundary == "reflect":
                return _reflecting(x, kernel, -self.dims)
            return _by_taps(x, kernel, self.dims, flip=False)
        if self.boundary == "periodic":
            return self._filter(x, kernel, flip=False)
        padded = x
        for dim, sources in self._sources(kernel, x):
            padded = padded.index_select(dim, sources)
        return self._filter(padded, kernel, flip=False)[self._interior(kernel, padded.shape)]

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        kernel = self._kernel(y)
        if y.is_complex() or kernel.is_complex():
            return self._real_and_imaginary(y).adjoint_of_complex(y, shape)
        if is_traced(y) and self.boundary != "unknown" and _is_small(kernel, y, self.dims):
            if self.boundary == "reflect":
                return pull_back(self.forward, y, y)
            return _by_taps(y, kernel[(None,) * (y.ndim - kernel.ndim)], self.dims, flip=True)
        if self.boundary == "periodic":
            return self._filter(y, kernel, flip=True)
        widths = [n for taps in kernel.shape[: ~self.dims : -1] for n in margins(taps)]
        x = self._filter(torch.nn.functional.pad(y, widths), kernel, flip=True)
        for dim, sources in self._sources(kernel, y) if self.boundary == "reflect" else ():
            x = torch.zeros_like(x.narrow(dim, 0, y.shape[dim])).index_add(dim, sources, x)
        return x

    def norm_bound(self, x: Tensor) -> Tensor:
        margin = 1 + 16 * torch.finfo(x.dtype).eps
        if self.boundary != "reflect":
            kernel = self._kernel(x)
            gains = transfer_function(kernel.real, x.shape, self.dims)
            if kernel.is_complex():  # The half of the spectrum that is left out has the other sign.
                turned = 1j * transfer_function(kernel.imag, x.shape, self.dims)
                gains = torch.maximum((gains + turned).abs(), (gains - turned).abs())
            gains = gains.abs()
            return per_sample(torch.amax, gains, x) * margin
        rows, columns = (per_sample(torch.amax, sums, x) for sums in self._absolute_sums(x))
        return (rows * columns).sqrt() * margin  # Schur's test

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._kernel(x).abs()
        absolute = Convolution(size, boundary=self.boundary, dims=self.dims)
        ones = torch.ones_like(self._image_like(x) if self.boundary == "unknown" else x).real
        return size.sum(tuple(range(-self.dims, 0)), keepdim=True), absolute.adjoint(ones)

    def _real_and_imaginary(self, x: Tensor) -> Parts:
        kernel = self._kernel(x)
        if not kernel.is_complex():
            return Parts(self, None)
        make = partial(Convolution, boundary=self.boundary, dims=self.dims)
        return Parts(make(kernel.real), make(kernel.imag))

    def _kernel(self, x: Tensor) -> Tensor:
        check_rank(x, self.dims)
        kernel = self._like("kernel", x)
        if "kernel" in self._placeholders:
            _check_kernel(kernel, self.dims)
        leading = tuple(x.shape[: -self.dims])
        check_broadcasts("kernel, before its taps,", kernel.shape[: -self.dims], leading)
        return kernel

    def _filter(self, x: Tensor, kernel: Tensor, flip: bool) -> Tensor:
        kernel = kernel[(None,) * (x.ndim - kernel.ndim)]
        if self._memo is None or torch.is_grad_enabled() or _is_small(kernel, x, self.dims):
            return _Periodic.run(x, kernel, self.dims, flip)
        make = partial(transfer_function, kernel, x.shape, self.dims, flip)
        return filtered(x, self._once(("response", x.shape, x.dtype, flip), make), self.dims)

    def _sources(self, kernel: Tensor, x: Tensor) -> Iterable[tuple[int, Tensor]]:
        """For each dimension, the index in x of each place in its mirrored extension."""
        for dim in range(-self.dims, 0):
            (before, after), size = margins(kernel.shape[dim]), x.shape[dim]
            places = torch.arange(-before, size + after, device=x.device) % (2 * size)
            yield dim, torch.minimum(places, 2 * size - 1 - places)

    def _interior(self, kernel: Tensor, shape: Shape) -> tuple[EllipsisType | slice, ...]:
        """The places whose taps all lie within an input of this shape."""
        pairs = list(zip(shape[-self.dims :], kernel.shape[-self.dims :], strict=True))
        if any(size < taps for size, taps in pairs):
            raise ValueError(
                f"with boundary='unknown', x must be at least as large as the kernel, "
                f"{tuple(kernel.shape[-self.dims :])}; got {tuple(shape)}"
            )
        return ..., *(slice(margins(taps)[0], size - margins(taps)[1]) for size, taps in pairs)


def _check_kernel(kernel: Tensor, dims: int) -> None:
    check_floating("kernel", kernel, takes_complex=True)
    if kernel.ndim < dims or kernel.numel() == 0:
        raise ValueError(f"kernel must have {dims} dimensions or more, got {tuple(kernel.shape)}")


def margins(taps: int) -> tuple[int, int]:
    """How far the convolution reads before a place, and after it."""
    return taps - 1 - taps // 2, taps // 2


class Decimation(LinearOperator):
    """Every `factor`-th sample of the last `dims` dimensions, from the first on.

    Without a shape, the adjoint takes the input to be `factor` times the output's size.

    Args:
        factor: A positive integer.
        dims: How many of the last dimensions it acts on.

    Examples:
        >>> linops.Decimation(2, dims=1)(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[1., 2.]])
    """

    _basis, _is_real = PIXELS, True

    def __init__(self, factor: int | Sequence[int], *, dims: int = 2) -> None:
        super().__init__()
        self.factors = tuple(factor) if isinstance(factor, Sequence) else (factor,) * dims
        for each in self.factors:
            check_count("factor", each, 1)

    @property
    def _places(self) -> tuple[EllipsisType | slice, ...]:
        return ..., *(slice(None, None, each) for each in self.factors)

    def _arguments_now(self) -> dict[str, object]:
        return {"factor": self.factors}

    def forward(self, x: Tensor) -> Tensor:
        check_rank(x, len(self.factors))
        return x[self._places]

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        dims = len(self.factors)
        sizes = [each * size for each, size in zip(self.factors, y.shape[-dims:], strict=True)]
        x = y.new_zeros(*y.shape[:-dims], *(sizes if shape is None else shape[-dims:]))
        x[self._places] = y
        return x

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)

    def _frame_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)
