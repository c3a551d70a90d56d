"""What a compiled call's forward pass keeps for its backward pass.

A compiled graph can pass only tensors from one to the other. So the forward pass gives out a
ticket, a tensor of one byte, and its tape lives as long as that byte does.
"""

import sys
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Tape(NamedTuple):
    """The two ends of a call that autograd has recorded."""

    leaves: Sequence[Tensor]
    outputs: Sequence[Tensor]


_tapes: dict[int, Tape] = {}


def can_keep(device: torch.device) -> bool:
    """A CUDA graph replays no Python, and refuses memory that outlives its outputs."""
    if device.type != "cuda":
        return True
    may_capture = "torch._inductor.cudagraph_trees" in sys.modules
    return not (may_capture or torch.cuda.is_current_stream_capturing())


def blank_ticket(device: torch.device) -> Tensor:
    return torch.zeros(1, dtype=torch.uint8, device=device)


def keep(tape: Tape, ticket: Tensor) -> None:
    memory = ticket.untyped_storage()
    _tapes[memory._cdata] = tape
    weakref.finalize(memory, _tapes.pop, memory._cdata, None)


def redeem(ticket: Tensor) -> Tape | None:
    """A ticket is good once. One that was copied is good for nothing."""
    return _tapes.pop(ticket.untyped_storage()._cdata, None)
