"""Telling white noise from the texture in an image's finest details."""

import torch
from torch import Tensor

from proxtorch.models._real_noise.blocks import CORNER, DIAGONAL, FINE
from proxtorch.models._real_noise.floors import TINY, Floor


def white_part(floor: Floor, doubt: float) -> Tensor:
    """(B, C, C): the covariance of the noise in the diagonal band. A `doubt` above 1 errs low."""
    covariance = floor.covariance
    channels = covariance.shape[-1]
    grey = (covariance.sum((2, 3)) / channels).clamp_min(TINY)
    colour = ((channels * floor.power - grey) / max(channels - 1, 1)).clamp_min(TINY)
    of_colour = _share(colour, doubt)
    # Texture is mostly grey, and noise is no weaker there than in the colours.
    least = (of_colour * colour[:, DIAGONAL] / grey[:, DIAGONAL]).clamp_max(1)
    of_grey = _share(grey, doubt).maximum(least)
    in_grey, in_colour = (x.clamp_min(TINY).sqrt()[:, None, None] for x in (of_grey, of_colour))
    identity = torch.eye(channels, dtype=grey.dtype, device=grey.device)
    scaling = in_grey / channels + in_colour * (identity - 1 / channels)
    return scaling @ covariance[:, DIAGONAL] @ scaling


def _share(power: Tensor, doubt: float) -> Tensor:
    """White noise is level. A scene's power halves from `FINE` to `DIAGONAL`, and on to `CORNER`.

    Stripes and camera shake upset the first ratio, and aliased texture the second.
    """
    fading = power[:, FINE] / power[:, DIAGONAL]
    by_fine = (1 - fading * (fading - 1) / 2).clamp(0, 1)
    by_corner = (2 * power[:, CORNER] / power[:, DIAGONAL] - 1).clamp(0, 1)
    return by_fine.maximum(by_corner**doubt)
