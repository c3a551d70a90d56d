"""Finding the pixels that two views disagree on, and giving them a disparity."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch.kernels import find_kernels

# The cost of leaving the background's disparity in a hole: per pixel of disparity, up to this many.
_PULL, _PULL_REACH = 0.005, 4


def seen_from(cost: Tensor, labels: Sequence[float], position: float) -> Tensor:
    """The same costs on the pixels of the view at `position`, without gradients."""
    shifts = [round(position * label) for label in labels]
    if kernels := find_kernels("volumes", cost):
        return kernels.shifted(cost.detach(), shifts)
    columns, moved = torch.arange(cost.shape[3], device=cost.device), torch.empty_like(cost)
    for q, shift in enumerate(shifts):
        sources = (columns + shift).clamp(0, cost.shape[3] - 1)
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


def pulled_in_holes(cost: Tensor, guess: Tensor, valid: Tensor) -> Tensor:
    """The costs where they are valid, and elsewhere a gentle pull towards the guess."""
    if not cost.requires_grad and (kernels := find_kernels("volumes", cost, guess, valid)):
        return kernels.pulled(cost, guess, valid, _PULL, _PULL_REACH)
    distance = (torch.arange(cost.shape[1], device=cost.device)[:, None, None] - guess).abs_()
    return torch.where(valid, cost, distance.clamp_max_(_PULL_REACH).mul_(_PULL))
