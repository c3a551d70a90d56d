"""Telling correlated noise from fine texture, by a small fit to a few statistics.

Both leave a floor under the power of every block. `benchmarks/fit_real_noise.py` makes the fit.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models._real_noise.blocks import COARSE, DIAGONAL, FINE, MIDDLE, SHADING, Blocks
from proxtorch.models._real_noise.floors import TINY, Floor, quantile

FIT = Path(__file__).with_name("texture.json")
# Between these chances, the floor goes from being all texture to being all noise.
_UNLIKELY, _LIKELY = 0.3, 0.6
# White noise has no more than this ratio between two bands; rounding to 8 bits stays below this.
_LEVEL, _ABOVE_ROUNDING = 1.15, 0.005
# In brightness, the scene adds a little even to the quietest blocks.
_NEARLY_LEVEL = 1.3


class Verdict(NamedTuple):
    #: (B,), from 0 to 1: how far the floor is that of correlated noise.
    is_noise: Tensor
    #: (B, 4): if so, the noise's power over the floor's, in the bands up to `COARSE`. Texture makes
    #: it less than 1. JPEG, which empties the quietest blocks, makes it more.
    factors: Tensor


def judge(blocks: Blocks, usual: Floor, lowest: Floor) -> Verdict:
    """The fit, within limits that hold for any image, however unlike those it has seen."""
    statistics = statistics_of(blocks, usual, lowest)
    fit = {name: statistics.new_tensor(numbers) for name, numbers in _fit().items()}
    hidden = ((statistics[:, None] * fit["in"]).sum(2) + fit["in_bias"]).tanh()
    output = (hidden[:, None] * fit["out"]).sum(2) + fit["out_bias"]
    is_noise = (output[:, 0].sigmoid() - _UNLIKELY) / (_LIKELY - _UNLIKELY)
    # The noise is no stronger than most blocks are in all.
    most = quantile(blocks.power.mean(1).mT, blocks.usable[:, None], 0.6)[..., 0] / usual.power
    factors = output[:, 1:].exp().minimum(most[:, :SHADING].clamp_min(1))
    is_white = lowest.power[:, MIDDLE] < _NEARLY_LEVEL * lowest.power[:, DIAGONAL]
    return Verdict(is_noise.clamp(0, 1) * ~(is_white | _is_white_in_colour(usual)), factors)


def _is_white_in_colour(floor: Floor) -> Tensor:
    """(B,). Whatever correlates the noise in brightness does so in the colours too."""
    colour = floor.power - floor.covariance.mean((2, 3))
    is_level = colour[:, MIDDLE] < _LEVEL * colour[:, DIAGONAL]
    return is_level & (colour[:, DIAGONAL] > _ABOVE_ROUNDING**2)


def statistics_of(blocks: Blocks, usual: Floor, lowest: Floor) -> Tensor:
    """(B, 20) logarithms, for an image whose values span about 1."""
    floor, inner = usual.power, slice(FINE, COARSE + 1)
    power, usable = blocks.power.mean(1).mT.clamp_min(TINY), blocks.usable[:, None]
    in_colour = 1 - usual.covariance.mean((2, 3)) / floor
    ratios = [
        floor[:, MIDDLE, None],
        floor[:, [DIAGONAL, FINE, COARSE, SHADING]] / floor[:, MIDDLE, None],
        (lowest.power / floor)[:, inner],
        (quantile(power, usable, 0.5)[..., 0] / floor)[:, :SHADING],
        (quantile(power, usable, 0.8)[..., 0] / floor)[:, inner],
        in_colour[:, inner].relu() + 0.003,
        quantile(blocks.kurtosis, usual.chosen.any(1), 0.5),
        quantile(blocks.sparsity, usual.chosen.any(1), 0.5),
    ]
    return torch.cat(ratios, 1).clamp_min(TINY).log()


@cache
def _fit() -> dict[str, list[float] | list[list[float]]]:
    return json.loads(FIT.read_text("utf-8"))
