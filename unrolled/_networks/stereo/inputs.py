"""What the stereo networks see of a view."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from unrolled._networks.inputs import in_colour

# About the noise in a standardised image, which must not be raised to the level of texture.
_FLAT = 0.01


def colours_and_detail(image: Tensor, parameter: Tensor) -> Tensor:
    """(B, 6, H, W), from a standardised view; in the parameter's dtype, with the channels last."""
    colours = in_colour(image).to(parameter.dtype)
    detail = colours - _nearby(colours)
    contrast = (_nearby(detail.square().mean(1, keepdim=True)) + _FLAT**2).sqrt()
    inputs = torch.cat([2 * colours, detail / contrast], 1)
    return inputs.contiguous(memory_format=torch.channels_last)


def _nearby(x: Tensor) -> Tensor:
    return avg_pool2d(x, 5, 1, 2, count_include_pad=False)
