"""How the stopping rules live with floating point."""

import torch
from torch import Tensor

from proxtorch._runtime.context import widened
from proxtorch._tensors import batch

#: Units in the last place of each element.
ULPS = 4


def length(x: Tensor) -> Tensor:
    """Each sample's norm. In float32 the squares of forces in extreme units would overflow."""
    return batch.length(widened(x)).to(x.dtype)


def rms(x: Tensor) -> Tensor:
    return batch.rms(widened(x)).to(x.dtype)


def exact_fit_share(dtype: torch.dtype) -> float:
    """The relative error of an exact fit. Iterations stall on the last two digits of float64."""
    return max(ULPS * torch.finfo(dtype).eps, 2e-14)
