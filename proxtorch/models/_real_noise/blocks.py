"""An image as a sample of blocks, each with its power in a few bands of frequency."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models._real_noise.flats import in_flat_square
from proxtorch.models._starts import fill_missing

SIDE = 16
#: The bands of a block's cosine transform. The first two make up the finest octave, and the last
#: is the finer half of the first.
DIAGONAL, FINE, MIDDLE, COARSE, SHADING, CORNER = range(6)
_MOST_BLOCKS, _LEAST_STRIDE = 3500, 5
_FLAT_SQUARE, _MOST_DEAD, _MOST_MISSING = 8, 0.1, 0.6


class Blocks(NamedTuple):
    #: (B, 2, N, bands, C, C): the covariance of the channels' coefficients, for each of two halves
    #: of them. The halves' noise is independent, so one can choose blocks for the other to measure.
    covariance: Tensor
    #: (B, N).
    brightness: Tensor
    #: (B, N): whether the block is neither flat, clipped nor mostly missing.
    usable: Tensor
    #: (B, N): the kurtosis of its differences between neighbours, which is 3 for Gaussian noise.
    kurtosis: Tensor
    #: (B, N): that of its coefficients in the middle band, which is high for stripes and weaves.
    sparsity: Tensor
    #: How many of the blocks would fit without overlapping, as a share of them.
    independence: float

    @property
    def power(self) -> Tensor:
        """(B, 2, N, bands), in the mean over the channels."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).mean(-1)


def blocks_of(z: Tensor, known: Tensor | None) -> Blocks:
    """`z` is (B, C, H, W), and is 0 where `known` is."""
    # An odd stride meets JPEG's grid at every phase, and so weighs its seams as the image does.
    stride = max(math.ceil(math.sqrt(z.shape[2] * z.shape[3] / _MOST_BLOCKS)), _LEAST_STRIDE) | 1

    def cut(image: Tensor) -> Tensor:
        return image.unfold(2, SIDE, stride).unfold(3, SIDE, stride).flatten(2, 3).transpose(1, 2)

    def share(marks: Tensor) -> Tensor:
        return cut(marks).to(z.dtype).mean((2, 3, 4))

    pixels = cut(z if known is None else fill_missing(z, known))
    covariance, usable = _covariance(pixels), share(_is_dead(z.detach(), known)) <= _MOST_DEAD
    if known is not None:
        usable = usable & (share(known == 0) <= _MOST_MISSING)
        covariance = covariance / _response(cut(_filled_probe(known)), usable)
    independence = min((stride / SIDE) ** 2, 1.0)
    grey = pixels.mean(2, keepdim=True)
    shape = _kurtosis(_steps(grey)), _kurtosis(_middle_band(grey))
    return Blocks(covariance, grey.mean((2, 3, 4)), usable, *shape, independence)


def _is_dead(z: Tensor, known: Tensor | None) -> Tensor:
    """Whether each sample is clipped or in a flat region. A constant channel does not count."""
    seen = z if known is None else torch.where(known > 0, z, torch.nan)
    low = seen.nan_to_num(math.inf).amin((2, 3), keepdim=True)
    high = seen.nan_to_num(-math.inf).amax((2, 3), keepdim=True)
    is_flat = in_flat_square(seen, _FLAT_SQUARE).all(1, keepdim=True)
    return is_flat | (((seen == low) | (seen == high)) & (low < high))


def _cosine_transform(pixels: Tensor) -> Tensor:
    index = torch.arange(SIDE, device=pixels.device)
    cosines = (math.pi / SIDE * index[:, None].to(pixels) * (index + 0.5)).cos()
    cosines = cosines / cosines.square().sum(1, keepdim=True).sqrt()
    # Without its mean, a block's details keep their digits where products are rounded to TF32.
    centred = pixels - pixels.mean((3, 4), keepdim=True)
    return cosines @ centred @ cosines.T


def _covariance(pixels: Tensor) -> Tensor:
    coefficients = _cosine_transform(pixels).flatten(3)
    index = torch.arange(SIDE, device=pixels.device)
    rows, columns = index[:, None], index
    octaves = [(rows.maximum(columns) // least) == 1 for least in (8, 4, 2, 1)]
    diagonal = rows.minimum(columns) >= SIDE // 2
    corner = rows + columns >= 3 * SIDE // 2
    bands = torch.stack([diagonal, octaves[0] & ~diagonal, *octaves[1:], corner])
    # Each half has odd and even cosines, or it would be blind to an edge through the centre.
    pairs = (rows + 1) // 2 + (columns + 1) // 2
    halves = torch.stack([bands & (pairs % 2 == parity) for parity in (0, 1)])
    weights = halves.flatten(2).to(pixels)
    weights = weights / weights.sum(2, keepdim=True)
    rows_of_matrix = [
        torch.einsum("hsk,bnck->bhnsc", weights, coefficients * channel)
        for channel in coefficients.split(1, 2)
    ]
    return torch.stack(rows_of_matrix, -1)


def _filled_probe(known: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(known.shape[2:], generator=generator, device="cpu").to(known)
    return fill_missing(probe * known, known)


def _response(probe: Tensor, usable: Tensor) -> Tensor:
    """What filling each block's holes does to the power of white noise, band by band."""
    power = _covariance(probe).diagonal(dim1=-2, dim2=-1).mean((1, -1))
    weights = usable[..., None].to(power)
    mean = (weights * power).sum(1) / weights.sum(1).clamp_min(1)
    return mean.clamp_min(1e-3)[:, None, None, :, None, None]


def _steps(grey: Tensor) -> Tensor:
    steps = grey.diff(dim=3), grey.diff(dim=4)
    return torch.cat([(x - x.mean((3, 4), keepdim=True)).flatten(2) for x in steps], 2)


def _middle_band(grey: Tensor) -> Tensor:
    low, high, coefficients = SIDE // 4, SIDE // 2, _cosine_transform(grey)
    parts = coefficients[..., low:high, :high], coefficients[..., :low, low:high]
    return torch.cat([part.flatten(2) for part in parts], 2)


def _kurtosis(samples: Tensor) -> Tensor:
    squares = samples.square()
    return (squares / squares.mean(2, keepdim=True).clamp_min(1e-14)).square().mean(2)
