"""The power of an image's quietest blocks, and how it changes with their brightness."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models._real_noise.blocks import COARSE, DIAGONAL, FINE, Blocks

#: No power counts as less, for an image whose values span about 1.
TINY = 1e-14
_DIAGONAL_COEFFICIENTS = 64
# Texture scatters the variance at one brightness by about this share, however many blocks it has.
_SCATTER = 0.08
# A slope counts from this many standard errors on, and in full from twice as many.
_SIGNIFICANT = 3.0
# Noise makes neither half of a block's coefficients this many times as active as the other.
_BEYOND_CHANCE = 4.0


class Floor(NamedTuple):
    #: (B, bands, C, C).
    covariance: Tensor
    #: (B, 2, N): the blocks that each half of the coefficients was taken from.
    chosen: Tensor

    @property
    def power(self) -> Tensor:
        """(B, bands)."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).mean(-1).clamp_min(TINY)


class Growth(NamedTuple):
    """Each is (B,), and means what it does in a `NoiseModel`."""

    brightness: Tensor
    slope: Tensor


def quantile(values: Tensor, among: Tensor, share: float) -> Tensor:
    """Along the last dimension, which it keeps. It is 1 where there is nothing to choose among."""
    ordered = torch.where(among, values, torch.inf).sort(-1).values
    count = among.sum(-1, keepdim=True).expand(*ordered.shape[:-1], 1)
    found = ordered.gather(-1, (share * (count - 1).clamp_min(0)).long())
    return torch.where(count > 0, found, 1.0)


def mean(values: Tensor, weights: Tensor) -> Tensor:
    """Along the last dimension. It is 0 where there are no weights."""
    return (weights * values).sum(-1) / weights.to(values).sum(-1).clamp_min(TINY)


def lowest_floor(blocks: Blocks) -> Floor:
    """Of the blocks that chance alone could tell from the quietest."""
    activity, usable = _activity(blocks), blocks.usable[:, None]
    return _floor(blocks, usable & (activity <= 1.35 * quantile(activity, usable, 0.1)))


def usual_floor(blocks: Blocks) -> Floor:
    """Of the quieter blocks at each brightness, since a camera's highlights have little noise."""
    activity, usable = _activity(blocks), blocks.usable[:, None]
    is_quiet = _quieter(activity, _by_brightness(blocks, 6)).any(2)
    return _floor(blocks, is_quiet & (activity <= 6 * quantile(activity, usable, 0.1)))


def growth_of(blocks: Blocks) -> Growth:
    """A line through the finest details' variance at each brightness, if they bear one out."""
    groups = _by_brightness(blocks, 8)
    chosen = _quieter(_activity(blocks), groups).flip(1).transpose(1, 2).flatten(2)
    variance = mean(blocks.power[..., DIAGONAL].flatten(1)[:, None], chosen).clamp_min(TINY)
    brightness = mean(blocks.brightness, blocks.usable)
    offset = mean(blocks.brightness.repeat(1, 2)[:, None], chosen) - brightness[:, None]
    count = chosen.sum(2).to(variance) / 2 * blocks.independence * _DIAGONAL_COEFFICIENTS
    variance = variance / mean(variance, count).clamp_min(TINY)[:, None]
    weights = count / (2 + _SCATTER**2 * count) / variance.clamp_min(0.01).square()
    centre, level = mean(offset, weights)[:, None], mean(variance, weights)[:, None]
    spread = (weights * (offset - centre).square()).sum(1).clamp_min(TINY)
    slope = (weights * (offset - centre) * variance).sum(1) / spread
    misfit = (weights * (variance - level - slope[:, None] * (offset - centre)).square()).sum(1)
    error = ((misfit / ((count > 0).sum(1) - 2).clamp_min(1)).clamp_min(1) / spread).sqrt()
    trust = (slope.abs() / error / _SIGNIFICANT - 1).clamp(0, 1)
    return Growth(brightness, trust * slope / (level[:, 0] - slope * centre[:, 0]).clamp_min(0.1))


def _activity(blocks: Blocks) -> Tensor:
    """(B, 2, N): each block's power, over bands that are scaled to weigh alike."""
    power = blocks.power[..., FINE : COARSE + 1].detach().transpose(2, 3)
    usual = quantile(power.mean(1, keepdim=True), blocks.usable[:, None, None], 0.2)
    own = (power / usual.clamp_min(TINY)).mean(2)
    return own.maximum(own.flip(1) / _BEYOND_CHANCE)


def _by_brightness(blocks: Blocks, count: int) -> Tensor:
    """(B, count, N). The groups are halfway between equally full and equally wide."""
    brightness = blocks.brightness.detach()
    shares = [k / count for k in range(count + 1)]
    ends = torch.cat([quantile(brightness, blocks.usable, share) for share in shares], 1)
    even = ends[:, :1] + (ends[:, -1:] - ends[:, :1]) * ends.new_tensor(shares)
    group = (brightness[:, None] > ((ends + even) / 2)[:, 1:-1, None]).sum(1, keepdim=True)
    return blocks.usable[:, None] & (group == torch.arange(count, device=group.device)[:, None])


def _quieter(activity: Tensor, groups: Tensor) -> Tensor:
    """(B, 2, groups, N): the quietest three tenths of each group."""
    activity, groups = activity[:, :, None], groups[:, None]
    return groups & (activity <= quantile(activity, groups, 0.3))


def _floor(blocks: Blocks, is_quiet: Tensor) -> Floor:
    # The half that chose a block is low there by luck, so the other half measures it.
    chosen = is_quiet.flip(1)
    values = blocks.covariance.flatten(1, 2).movedim(1, -1)
    return Floor(mean(values, chosen.flatten(1)[:, None, None, None]), chosen)
