"""From costs to their best labels, and from label probabilities to a sub-pixel disparity."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.kernels import find_kernels
from proxtorch.kernels._pointwise import nonzero


class Cheapest(NamedTuple):
    label: Tensor
    #: By how much its cost is below the least of those more than one label away, up to 1.
    lead: Tensor


def cheapest(cost: Tensor) -> Cheapest:
    cost = cost.detach()
    if kernels := find_kernels("volumes", cost):
        found = kernels.ranked(cost)
        return Cheapest(found.label.long(), (found.rival - found.least).clamp_max(1))
    least, label = cost.min(1, keepdim=True)
    near = label + torch.arange(-1, 2, device=label.device)[:, None, None]
    rivals = cost.scatter(1, near.clamp(0, cost.shape[1] - 1), torch.inf)
    return Cheapest(label, (rivals.amin(1, keepdim=True) - least).clamp_max(1))


def median_label(p: Tensor) -> Tensor:
    below, label, is_short = (torch.zeros_like(p[:, :1]) for _ in range(3))
    for share in p.detach().split(1, 1)[:-1]:
        label += is_short.copy_(below.add_(share)).lt_(0.5)  # Mixed types would be far slower.
    return label.long()


def refined(p: Tensor, cost: Tensor, label: Tensor, trusted: Tensor) -> Tensor:
    """The mean under p of `label` and its two neighbours, each moved towards its costs' minimum.

    A label moves by up to ½, to the tip of the V through its own cost and its neighbours'; where
    the costs are not `trusted`, it stays.
    """
    last = p.shape[1] - 1
    steps = torch.arange(-2, 3, device=p.device)[:, None, None]
    near = (label + steps).clamp_(0, last)
    costs, labels = cost.gather(1, near), label.to(p) + steps[1:-1].to(p)
    before, own, after = costs[:, :-2], costs[:, 1:-1], costs[:, 2:]
    steepest = (torch.maximum(before, after) - own).relu()
    shift = ((before - after) / (2 * steepest + 1e-6)).clamp(-0.5, 0.5)
    depth = torch.minimum(labels, last - labels)  # It is 0 at either end, and negative beyond.
    shift = shift * (trusted.to(p) * depth.clamp(0, 1))
    weights = p.gather(1, near[:, 1:-1]) * (depth + 1).clamp(0, 1)
    offsets = weights * (steps[1:-1].to(p) + shift)
    return label + offsets.sum(1, keepdim=True) / nonzero(weights.sum(1, keepdim=True))
