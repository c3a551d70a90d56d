"""How much of a residual may be put down to rounding."""

import torch
from torch import Tensor

from proxtorch._tensors.batch import ratio

# Rounding excuses at most this share of the energy, or `converged` would say nothing about it.
_MOST_EXCUSED = 2e-3


def relative_gap(
    gap: Tensor, energy: Tensor, rounding: Tensor, zero: Tensor | None = None
) -> Tensor:
    """(B,): a duality gap less its `rounding`, relative to an energy that is never negative.

    An energy up to `zero`, by default the rounding, cannot be told from none.
    """
    excused = torch.minimum(rounding, _MOST_EXCUSED * energy)
    is_none = energy <= (rounding if zero is None else zero)
    return torch.where(is_none, 0.0, ratio((gap - excused).relu(), energy))
