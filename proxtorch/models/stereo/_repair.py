"""Finding the pixels that two views disagree on, and giving them a disparity."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def seen_from(cost: Tensor, labels: Sequence[float], position: float) -> Tensor:
    """The same costs on the pixels of the view at `position`, without gradients."""
    columns, moved = torch.arange(cost.shape[3], device=cost.device), torch.empty_like(cost)
    for q, label in enumerate(labels):
        sources = (columns + round(position * label)).clamp(0, cost.shape[3] - 1)
        moved[:, q] = cost[:, q].detach().gather(2, sources.expand_as(cost[:, q]))
    return moved


def agree(own: Tensor, other: Tensor, position: float, tolerance: float) -> Tensor:
    """Where the map of the view at `position` leads back to the same disparity."""
    width = own.shape[3]
    landing = (torch.arange(width, device=own.device) - position * own).round().long()
    theirs = other.gather(3, landing.clamp(0, width - 1))
    return (landing >= 0) & (landing < width) & ((theirs - own).abs() <= tolerance)


def fill_from_background(disparity: Tensor, valid: Tensor) -> Tensor:
    """Each invalid pixel takes the smaller of the nearest valid disparities in its row."""
    width = disparity.shape[3]
    columns = torch.arange(width, device=disparity.device)
    before = torch.where(valid, columns, -1).cummax(3).values
    after = torch.where(valid, columns, width).flip(3).cummin(3).values.flip(3)
    padded = pad(disparity, (1, 1), value=torch.inf)
    filled = torch.minimum(padded.gather(3, before + 1), padded.gather(3, after + 1))
    return torch.where(filled.isinf(), disparity, filled)
