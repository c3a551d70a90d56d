"""Memory for the states of fused steps."""

import numpy as np
import torch

from proxtorch.solvers._driver.iteration import State

_LINE = 64


def packed(state: State) -> State:
    return tuple(part.detach().contiguous() for part in state)


def buffers_like(state: State) -> State:
    return tuple(part.new_empty(part.shape) for part in state)


def buffer_pool(state: State, count: int) -> list[State]:
    """Scratch for several states; any one of them keeps all alive, so never hand it to a user.

    On CPU it is one NumPy block, which Linux maps in huge pages at a fraction of the cost.
    """
    if not state[0].is_cpu:
        return [buffers_like(state) for _ in range(count)]
    # A load waits for an earlier store whose address agrees in the low 12 bits. With widths that
    # are powers of two every pixel would, so the states are set about 1 KiB apart.
    stagger = max(17 // len(state), 1) * _LINE
    sizes = [part.nbytes + -part.nbytes % _LINE + stagger for part in state] * count
    block = torch.from_numpy(np.empty(sum(sizes) + 5 * _LINE, np.uint8))
    pieces = iter(block[4 * _LINE + -block.data_ptr() % _LINE :][: sum(sizes)].split(sizes))
    return [
        tuple(next(pieces)[: part.nbytes].view(part.dtype).view(part.shape) for part in state)
        for _ in range(count)
    ]
