"""Memory for kernels' results. On a CPU, fresh memory costs more than a step does."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# The C library reuses smaller blocks by itself.
_LEAST = 1 << 17
HUGE_PAGE = 1 << 21


class Pool:
    """It hands a block out again once no tensor uses it, unless it `forgets` them all."""

    def __init__(self, forgets: bool = False) -> None:
        self._forgets = forgets
        self._blocks: dict[int, list[torch.UntypedStorage]] = {}

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        size = math.prod(shape) * dtype.itemsize
        if size < _LEAST or device.type != "cpu":
            return torch.empty(shape, dtype=dtype, device=device)
        blocks = [] if self._forgets else self._blocks.setdefault(size, [])
        block = next((x for x in blocks if torch._C._storage_Use_Count(x._cdata) == 1), None)
        if block is None:
            blocks.append(block := _allocate(size))
        return torch.empty(0, dtype=dtype, device=device).set_(block, 0, shape)  # type: ignore[call-overload]


def _allocate(size: int) -> torch.UntypedStorage:
    if size < HUGE_PAGE:
        return torch.UntypedStorage(size, device="cpu")
    return torch.from_numpy(in_huge_pages(size)).untyped_storage()


def in_huge_pages(size: int) -> NDArray[np.uint8]:
    """NumPy asks Linux for them from 4 MiB on. They are far cheaper to touch than small pages."""
    block = np.empty(-(-size // HUGE_PAGE) * HUGE_PAGE + HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % HUGE_PAGE
    return block[start : start + size]


FRESH = Pool(forgets=True)
