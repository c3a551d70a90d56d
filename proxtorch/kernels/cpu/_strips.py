"""Strips of adjacent rows or columns, for recursions that run along them all at once.

A strip is copied to a buffer of shape (length, planes, WIDTH), so that each of its lines has a lane
whichever way it runs. `dim` is the dimension of a (B, Q, H, W) volume that the lines run along.
"""

from typing import NamedTuple

from torch import Tensor

from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    View,
    guarded,
    guarded_pair,
    helper,
    inline,
    transposed,
    unguarded,
    unguarded_pair,
)

WIDTH = 2 * LANES


class Strip(NamedTuple):
    sample: int
    #: The index of its first line.
    first: int
    dim: int


def new_buffers(like: Tensor, tasks: int, dim: int, planes: int) -> Tensor:
    """One for each task, a little longer than a line so that it holds whole tiles."""
    return like.new_empty(tasks, like.shape[dim] + LANES, planes, WIDTH)


@inline
def all_lines() -> Columns:
    return unguarded_pair(0, WIDTH)


@inline
def strip_count(x: View, dim: int) -> int:
    return x.shape[0] * ((x.shape[5 - dim] + WIDTH - 1) // WIDTH)


@inline
def strip_at(x: View, dim: int, number: int) -> Strip:
    sample, k = divmod(number, (x.shape[5 - dim] + WIDTH - 1) // WIDTH)
    return Strip(sample, k * WIDTH, dim)


@helper
def load(x: View, q: int, strip: Strip, buffer: View, plane: int) -> None:
    """Copies from x's plane q. Lines past the last one repeat it."""
    (b, first, dim), height, width = strip, x.shape[2], x.shape[3]
    if dim == 2:
        for i in range(height):
            buffer[i, plane, all_lines()] = x[b, q, i, guarded_pair(first, width)]
        return
    for half in range(0, WIDTH, LANES):
        i, last, lines = first + half, height - 1, unguarded(half, WIDTH)
        for j in range(0, width, LANES):
            at = guarded(j, width)
            tile = transposed(
                (
                    x[b, q, min(i, last), at],
                    x[b, q, min(i + 1, last), at],
                    x[b, q, min(i + 2, last), at],
                    x[b, q, min(i + 3, last), at],
                    x[b, q, min(i + 4, last), at],
                    x[b, q, min(i + 5, last), at],
                    x[b, q, min(i + 6, last), at],
                    x[b, q, min(i + 7, last), at],
                )
            )
            for k in range(LANES):
                buffer[j + k, plane, lines] = tile[k]


@helper
def store(buffer: View, plane: int, strip: Strip, x: View, q: int, adds: bool) -> None:
    """Copies to x's plane q. Only a strip of columns can be added to what is there instead."""
    (b, first, dim), height, width = strip, x.shape[2], x.shape[3]
    if dim == 2:
        for i in range(height):
            at, value = guarded_pair(first, width), buffer[i, plane, all_lines()]
            x[b, q, i, at] = value + x[b, q, i, at] if adds else value
        return
    for half in range(0, min(WIDTH, height - first), LANES):
        i, last, lines = first + half, height - 1, unguarded(half, WIDTH)
        for j in range(0, width, LANES):
            tile = transposed(
                (
                    buffer[j, plane, lines],
                    buffer[j + 1, plane, lines],
                    buffer[j + 2, plane, lines],
                    buffer[j + 3, plane, lines],
                    buffer[j + 4, plane, lines],
                    buffer[j + 5, plane, lines],
                    buffer[j + 6, plane, lines],
                    buffer[j + 7, plane, lines],
                )
            )
            for k in range(LANES):  # The lines past the last one hold its values.
                x[b, q, min(i + k, last), guarded(j, width)] = tile[k]
