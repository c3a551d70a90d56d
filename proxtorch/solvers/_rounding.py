"""What the stopping rules count as rounding."""

import torch

#: Units in the last place of each element.
ULPS = 4


def exact_fit_share(dtype: torch.dtype) -> float:
    """The relative error of an exact fit. Iterations stall on the last two digits of float64."""
    return max(ULPS * torch.finfo(dtype).eps, 2e-14)
