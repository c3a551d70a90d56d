"""Laying out weights, scratch and the sums of gradients for the kernels."""

import ctypes
import math
import mmap

from torch import Tensor

from proxtorch._runtime.gate import address, ordinary

_HUGE_FROM = 4 << 20
_ADVICE = getattr(mmap, "MADV_HUGEPAGE", None)
_madvise = None if _ADVICE is None else ctypes.CDLL(None).madvise


def as_rows(weight: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`weight` broadcast to `shape`, with rows that are contiguous or hold one value."""
    return ordinary(weight).contiguous().expand(shape)


def as_matrix(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """x broadcast to `shape`, with all dimensions but the last merged."""
    if x.numel() == 1:
        return x.as_strided((math.prod(shape[:-1]), shape[-1]), (0, 0))
    if x.shape == shape:
        return x.reshape(math.prod(shape[:-1]), shape[-1]).contiguous()
    rows = as_rows(x, (*shape[:-1], x.shape[-1])).reshape(math.prod(shape[:-1]), x.shape[-1])
    return rows.expand(-1, shape[-1])


def new_output(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Uninitialised memory, in huge pages if possible: small ones cost more than most kernels."""
    out = like.new_empty(shape)
    if out.nbytes >= _HUGE_FROM and _madvise is not None:
        start = address(out)
        skip = -start % mmap.PAGESIZE
        _madvise(ctypes.c_void_p(start + skip), ctypes.c_size_t(out.nbytes - skip), _ADVICE)
    return out


def task_scratch(like: Tensor, tasks: int, *shape: int) -> Tensor:
    """Zeros for each task, a page apart: any nearer, and the cores' prefetchers fight over them."""
    size = math.prod(shape)
    return like.new_zeros(tasks, size + 1024 - size % 16)[:, :size].unflatten(1, shape)


def new_task_sums(weight: Tensor, shape: tuple[int, ...], tasks: int) -> Tensor:
    """Zeros to sum the gradient of a (B, 1, ..., W) weight in, from tasks that share out rows.

    A map has one entry a pixel. A weight that is constant down the image gets one row a task,
    which stays in the cache.
    """
    if all(size == 1 for size in weight.shape[2:-1]):
        return task_scratch(weight, tasks, shape[0], *weight.shape[1:-1], shape[-1])
    return weight.new_zeros(1, shape[0], 1, *shape[2:])


def by_task(sums: Tensor, shape: tuple[int, ...], tasks: int) -> Tensor:
    """A view of `new_task_sums` to index by (task, sample, ..., row, column)."""
    return sums[:, :, 0].expand(tasks, shape[0], *shape[2:])
