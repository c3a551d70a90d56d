"""Memory for the states of fused steps.

A load waits for an earlier store whose address agrees in the low 12 bits. With widths that are
powers of two that would happen at every pixel, so successive states start about 1 KiB apart.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from proxtorch._runtime.gate import address
from proxtorch.compiler import FRESH
from proxtorch.solvers._driver.iteration import State

_PAGE, _FIRST, _BETWEEN_STATES, _BETWEEN_PARTS = 4096, 320, 1088, 256


def buffers_like(state: State, position: int = 0) -> State:
    """Memory for the state at `position` in a sequence."""
    if not state[0].is_cpu:
        return tuple(part.new_empty(part.shape) for part in state)
    blocks = (FRESH.empty((part.nbytes + _PAGE,), torch.uint8, part.device) for part in state)
    return tuple(_place(state, position, k, block) for k, block in enumerate(blocks))


def buffer_pool(state: State, count: int) -> list[State]:
    """Scratch for many states; any one of them keeps all alive, so never hand it to a user.

    On CPU it is one NumPy block, which Linux maps in huge pages at a fraction of the cost.
    """
    if not state[0].is_cpu or count == 0:
        return [buffers_like(state) for _ in range(count)]
    sizes = [part.nbytes + _PAGE for part in state] * count
    blocks = iter(torch.from_numpy(np.empty(sum(sizes), np.uint8)).split(sizes))
    return [
        tuple(_place(state, position, k, next(blocks)) for k in range(len(state)))
        for position in range(count)
    ]


def _place(state: State, position: int, k: int, block: Tensor) -> Tensor:
    wanted = _FIRST + position * _BETWEEN_STATES + k * _BETWEEN_PARTS
    start = int(block.storage_offset()) + (wanted - address(block)) % _PAGE
    like: Any = state[k]
    return like.new_empty(0).set_(block.untyped_storage(), start // like.itemsize, like.shape)
