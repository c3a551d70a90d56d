"""Laying out weights, scratch and the sums of gradients for the kernels."""

import math

from torch import Tensor


def as_rows(weight: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`weight` broadcast to `shape`, with rows that are contiguous or hold one value."""
    return weight.detach().contiguous().expand(shape)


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
