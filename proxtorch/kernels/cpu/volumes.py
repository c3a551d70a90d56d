"""Single passes over (B, Q, H, W) cost volumes, none of which has a gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output
from proxtorch.kernels.cpu._simd import (
    LANES,
    Columns,
    Fixed,
    Kernel,
    Pack,
    View,
    full_like,
    guarded,
    inline,
    minimum,
    share,
    sweep_pairs,
    task_count,
    where,
)

_SLOPES = 2


class _Features(NamedTuple):
    #: (B, 1, H, W) census words, and the slopes and colours.
    words: View
    values: View


def blended_costs(
    own: Tensor, theirs: Tensor, shifts: Sequence[int], parts: tuple[tuple[float, float], ...]
) -> Tensor:
    """`parts` has the limit and then the price of differing bits, of slopes and of colours."""
    out = new_output(own, (len(own), len(shifts), *own.shape[2:]))
    views = (_Features(x[:, :1].int().contiguous(), x[:, 1:].contiguous()) for x in (own, theirs))
    moves, colours = torch.tensor(shifts, device="cpu"), Fixed(own.shape[1] - 1 - _SLOPES)
    _blended(task_count(out.numel()), *views, moves, parts, colours, out)
    return out


@inline
def _bit_count(x: Pack) -> Pack:
    x -= (x >> 1) & 0x555555
    x = (x & 0x333333) + ((x >> 2) & 0x333333)
    x = (x + (x >> 4)) & 0x0F0F0F
    return (x + (x >> 8) + (x >> 16)) & 0xFF


@Kernel
def _blended(
    task: int,
    tasks: int,
    own: _Features,
    theirs: _Features,
    shifts: View,
    parts: tuple[tuple[float, float], ...],
    colours: Fixed,
    out: View,
) -> None:
    batch, count, height, width = out.shape
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        for q in range(count):
            start, stop = max(shifts[q], 0), min(width + shifts[q], width)
            for first in range(start, stop, LANES):
                here, there = guarded(first, stop), guarded(first - shifts[q], width)
                slope = colour = full_like(own.values[b, 0, i, here], 0)
                for c in range(_SLOPES):
                    slope += abs(own.values[b, c, i, here] - theirs.values[b, c, i, there])
                for c in range(_SLOPES, _SLOPES + colours.value):
                    colour += abs(own.values[b, c, i, here] - theirs.values[b, c, i, there])
                bits = _bit_count(own.words[b, 0, i, here] ^ theirs.words[b, 0, i, there])
                out[b, q, i, here] = (
                    minimum(full_like(slope, bits), parts[0][0]) * parts[0][1]
                    + minimum(slope, parts[1][0]) * parts[1][1]
                    + minimum(colour, parts[2][0]) * parts[2][1]
                )
            for j in range(start):
                out[b, q, i, j] = out[b, q, i, start]
            for j in range(stop, width):
                out[b, q, i, j] = out[b, q, i, stop - 1]


def shifted(cost: Tensor, shifts: Sequence[int]) -> Tensor:
    """Each label's plane moved left by its shift, with the border repeated."""
    out = new_output(cost, cost.shape)
    _shifted(task_count(out.numel()), cost.contiguous(), torch.tensor(shifts, device="cpu"), out)
    return out


@Kernel
def _shifted(task: int, tasks: int, cost: View, shifts: View, out: View) -> None:
    batch, count, height, width = cost.shape
    for plane in range(*share(task, tasks, batch * count)):
        b, q = divmod(plane, count)
        start, stop = min(max(-shifts[q], 0), width), max(min(width - shifts[q], width), 0)
        for i in range(height):
            for j in range(start):
                out[b, q, i, j] = cost[b, q, i, 0]
            for j in range(start, stop, LANES):
                out[b, q, i, guarded(j, stop)] = cost[b, q, i, guarded(j + shifts[q], width)]
            for j in range(stop, width):
                out[b, q, i, j] = cost[b, q, i, width - 1]


class _Ranking(NamedTuple):
    label: View
    least: View
    #: The least cost more than one label away.
    rival: View


def ranked(cost: Tensor) -> _Ranking:
    shape = len(cost), 1, *cost.shape[2:]
    ranking = _Ranking(*(cost.new_full(shape, x) for x in (0, torch.inf, torch.inf)))
    _rank(task_count(cost.numel()), cost.contiguous(), ranking)
    return ranking


@inline
def _take_least(at: Columns, cost: View, out: _Ranking, b: int, q: int, i: int) -> None:
    value, least = cost[b, q, i, at], out.least[b, 0, i, at]
    out.label[b, 0, i, at] = where(value < least, q, out.label[b, 0, i, at])
    out.least[b, 0, i, at] = minimum(value, least)


@inline
def _take_rival(at: Columns, cost: View, out: _Ranking, b: int, q: int, i: int) -> None:
    rival, is_far = out.rival[b, 0, i, at], abs(out.label[b, 0, i, at] - q) > 1
    out.rival[b, 0, i, at] = where(is_far, minimum(cost[b, q, i, at], rival), rival)


@Kernel
def _rank(task: int, tasks: int, cost: View, out: _Ranking) -> None:
    batch, count, height, width = cost.shape
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        for q in range(count):
            sweep_pairs(_take_least, width, cost, out, b, q, i)
        for q in range(count):
            sweep_pairs(_take_rival, width, cost, out, b, q, i)


def pulled(cost: Tensor, guess: Tensor, valid: Tensor, pull: float, reach: float) -> Tensor:
    """In a hole, the cost is `pull` times the distance from the guess, up to `reach`."""
    out, holes = new_output(cost, cost.shape), guess.where(~valid, -1).contiguous()
    _pulled(task_count(cost.numel()), cost.contiguous(), holes, (pull, float(reach)), out)
    return out


@inline
def _pull(
    at: Columns,
    cost: View,
    holes: View,
    pull: tuple[float, float],
    out: View,
    place: tuple[int, ...],
) -> None:
    b, q, i = place
    guess = holes[b, 0, i, at]
    in_hole = minimum(abs(guess - q), pull[1]) * pull[0]
    out[b, q, i, at] = where(guess < 0, cost[b, q, i, at], in_hole)


@Kernel
def _pulled(
    task: int, tasks: int, cost: View, holes: View, pull: tuple[float, float], out: View
) -> None:
    batch, count, height, width = cost.shape
    for plane in range(*share(task, tasks, batch * count)):
        b, q = divmod(plane, count)
        for i in range(height):
            sweep_pairs(_pull, width, cost, holes, pull, out, (b, q, i))
