"""How far a two-block state is from a critical point, in units of its energy.

A force r on a block of curvature L is worth an energy of about r²/L. Comparing that with the energy
itself, and not r with the size of the block, leaves out any offset and any scale.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._runtime.context import as_tensor_like
from proxtorch._tensors.batch import lead, ratio
from proxtorch.linops._gains import probes
from proxtorch.solvers._driver import State
from proxtorch.solvers._rounding import ULPS, length

# Factorisations gain digits slowly, so a fit to this relative error counts as exact.
_EXACT = 1e-10


class Block(NamedTuple):
    """A block that takes proximal gradient steps."""

    #: Its place in the state.
    place: int
    gradient: Callable[[Tensor, Tensor], Tensor]
    prox: Callable[[Tensor, Number], Tensor]
    step: Number


def unbalanced(block: Block, state: State) -> tuple[Tensor, Tensor]:
    """The root of the energy that a block's net force is worth: whole, and beyond its rounding."""
    point, eps = state[block.place], torch.finfo(state[block.place].dtype).eps
    slope = block.gradient(*state)
    # The force is a sum of its parts, as a step may be too short to show in the point.
    shifted = point - block.step * slope
    net = (slope + (shifted - block.prox(shifted, block.step)) / block.step).abs()
    changes = (block.gradient(*moved) - slope for moved in _nudged(state, ULPS * eps, 2))
    noise = reduce(torch.add, map(torch.abs, changes))
    far = list(state)
    far[block.place] = next(_nudged(state, eps**0.5, 1))[block.place]
    measured = ratio(length(block.gradient(*far) - slope), length(far[block.place] - point))
    # The user's step can be far shorter than the curvature asks for.
    natural = lead(torch.where(measured > 0, 1 / measured, 0), point)
    step = torch.maximum(natural, as_tensor_like(block.step, point))
    return length(step.sqrt() * net), length(step.sqrt() * (net - noise).relu())


def is_exact(energy: Callable[[State], Tensor], state: State) -> Tensor:
    """Whether there is less energy than a change of the last digits would add, either way."""
    share, here = max(ULPS * torch.finfo(state[0].dtype).eps, _EXACT), energy(state)
    rises = [energy(next(_nudged(state, each, 1))) - here for each in (share, -share)]
    return here.abs() < torch.minimum(*rises)


def _nudged(state: State, share: float, count: int) -> Iterator[State]:
    for patterns in zip(*(probes(part, count) for part in state), strict=True):
        yield tuple(part + share * part * p for part, p in zip(state, patterns, strict=True))
