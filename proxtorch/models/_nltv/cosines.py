"""A first estimate of a noisy image, which keeps the texture that total variation flattens."""

import math

import torch
from torch import Tensor
from torch.nn.functional import fold, normalize, pad, unfold

# The blocks' side and spacing.
_SIDE, _STRIDE = 8, 2


def cosines(size: int) -> Tensor:
    """The orthonormal cosine transform, with a frequency in each row."""
    k = torch.arange(size)
    return normalize((math.pi / size * torch.outer(k, k + 0.5)).cos())


def shrunk_in_blocks(z: Tensor, threshold: Tensor) -> Tensor:
    """Fades the cosine coefficients of overlapping blocks, by half at `threshold`, of z's rank."""
    (height, width), margin = z.shape[2:], _SIDE - _STRIDE
    sides = margin, margin + width % _STRIDE, margin, margin + height % _STRIDE
    wide = pad(z, sides, mode="reflect" if min(height, width) > margin + 1 else "replicate")
    across = cosines(z.shape[1]).to(z)
    details = torch.kron(cosines(_SIDE), cosines(_SIDE))[1:].to(z)
    scaled = (wide - wide.detach().mean((2, 3), keepdim=True)) / threshold
    planes = torch.einsum("dc,bchw->bdhw", across, scaled)
    coefficients = details @ unfold(planes.flatten(0, 1)[:, None], _SIDE, stride=_STRIDE)
    small = coefficients / (1 + coefficients.square().square())
    removed = fold(details.T @ small, wide.shape[2:], _SIDE, stride=_STRIDE).view_as(wide)
    removed = torch.einsum(
        "dc,bdhw->bchw", across, removed[..., margin : margin + height, margin : margin + width]
    )
    return z - threshold * (_STRIDE / _SIDE) ** 2 * removed
