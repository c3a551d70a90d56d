"""Per-sample values of tensors whose first dimension is the batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def lead(values: Tensor, like: Tensor) -> Tensor:
    """One value, or one a sample, shaped to broadcast against `like`."""
    return values.reshape(values.numel(), *[1] * (like.ndim - 1))


def flat(x: Tensor) -> Tensor:
    """One row a sample, also for an empty batch."""
    return x.reshape(len(x), math.prod(x.shape[1:]))


def total(values: Tensor) -> Tensor:
    return flat(values).sum(1)


def squared(x: Tensor) -> Tensor:
    """|x|², which is smooth at zero for a complex x too."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Each sample's real inner product."""
    return total((a.conj() * b).real)


def to_pairs(z: Tensor) -> Tensor:
    """Complex (B, ...) as real (B, 2, ...), which is how solvers and kernels hold it."""
    return torch.stack([z.real, z.imag if z.is_complex() else torch.zeros_like(z)], 1)


def from_pairs(x: Tensor) -> Tensor:
    return torch.complex(*x.unbind(1))


def rms(x: Tensor) -> Tensor:
    """Each sample's root mean square."""
    return length(x) / math.sqrt(max(math.prod(x.shape[1:]), 1))


def length(x: Tensor) -> Tensor:
    """Each sample's Euclidean norm."""
    return torch.linalg.vector_norm(flat(x), dim=1)


def ratio(size: Tensor, scale: Tensor) -> Tensor:
    """size / scale, with 0 / 0 = 0."""
    return size / scale.clamp_min(torch.finfo(scale.dtype).tiny)


def per_sample(reduce: Callable[..., Tensor], values: Tensor, x: Tensor) -> Tensor:
    """`torch.amax` or `torch.amin`, over each sample, of values that broadcast against x."""
    return reduce(flat(values[(None,) * (max(x.ndim, 1) - values.ndim)]), dim=1)


def is_per_sample(values: Tensor, x: Tensor) -> bool:
    """Whether values that broadcast against x are constant over each sample by their shape."""
    return values[(None,) * (x.ndim - values.ndim)].shape[1:].numel() == 1


def zero_rows(like: Tensor) -> Tensor:
    """Zeros that take the memory of one row, which kernels can read as they are."""
    return like.new_zeros(like.shape[-1]).expand(like.shape)
