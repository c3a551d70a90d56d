"""Anderson acceleration of the steps from one look at the residual to the next.

Extrapolating only at the looks leaves the steps between them fused, and makes its cost small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import flat, ratio
from proxtorch.solvers._driver.iteration import State

# The least-squares fit is damped by this many times the type's precision.
_DAMPING = 1000


class _Leg(NamedTuple):
    """The steps between two looks, each sample as one row."""

    end: Tensor
    move: Tensor


class Anderson:
    """Combines the ends of the last legs so that their moves nearly cancel.

    A jump is taken back if the leg after it is longer than the one before. `units` weigh the
    state's parts. Make another whenever the iteration changes.
    """

    def __init__(self, memory: int, state: State, units: State | None) -> None:
        self._memory, self._units = memory, units or (state[0].new_ones(()),) * len(state)
        self._start = self._rows(state)
        self._last: _Leg | None = None
        self._has_jumped = torch.zeros_like(self._start[:, :1], dtype=torch.bool)
        #: The changes from one leg to the next, with the oldest overwritten first.
        self._changes = _Leg(
            *self._start.new_zeros(2, len(self._start), memory, self._start.shape[1])
        )
        self._legs = 0

    def jump(self, state: State) -> State:
        """The state to go on from."""
        end = self._rows(state)
        leg, last = _Leg(end, end - self._start), self._last
        if last is None:
            self._start, self._last = end, leg
            return state
        has_failed = self._has_jumped & ~(_length(leg.move) <= _length(last.move))
        for changes, new, old in zip(self._changes, leg, last, strict=True):
            torch.sub(new, old, out=changes[:, self._legs % self._memory])
        if has_failed.any():
            leg = _Leg(
                *(torch.where(has_failed, old, new) for old, new in zip(last, leg, strict=True))
            )
            for changes in self._changes:
                changes.masked_fill_(has_failed[:, None], 0)
        self._start = leg.end - (self._weights(leg.move).mT @ self._changes.end)[:, 0]
        self._last, self._has_jumped, self._legs = leg, ~has_failed, self._legs + 1
        pieces = self._start.split([flat(part).shape[1] for part in state], 1)
        triples = zip(pieces, state, self._units, strict=True)
        return tuple(piece.reshape(part.shape) * unit for piece, part, unit in triples)

    def _weights(self, move: Tensor) -> Tensor:
        """(B, memory, 1): the combination of the changes in the moves that is nearest to `move`."""
        changes = self._changes.move
        gram, overlaps = changes @ changes.mT, changes @ move[..., None]
        sizes = gram.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        gram = ratio(gram, sizes * sizes.mT)
        gram.diagonal(dim1=1, dim2=2).fill_(1 + _DAMPING * torch.finfo(gram.dtype).eps)
        weights = torch.linalg.solve_ex(gram, ratio(overlaps, sizes)).result
        return ratio(weights, sizes).nan_to_num(0, 0, 0)

    def _rows(self, state: State) -> Tensor:
        pairs = zip(state, self._units, strict=True)
        return torch.cat([flat(part / unit) for part, unit in pairs], 1)


def _length(rows: Tensor) -> Tensor:
    return rows.norm(dim=1, keepdim=True)
