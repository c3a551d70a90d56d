"""`measure_noise`."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._library.operation import in_full_precision
from proxtorch._runtime.context import wants_shapes_only
from proxtorch._tensors.batch import lead
from proxtorch.models._inputs import observed
from proxtorch.models._real_noise import texture
from proxtorch.models._real_noise.blocks import (
    COARSE,
    DIAGONAL,
    FINE,
    MIDDLE,
    SHADING,
    SIDE,
    Blocks,
    blocks_of,
)
from proxtorch.models._real_noise.flats import estimate_noise
from proxtorch.models._real_noise.floors import (
    TINY,
    Floor,
    Growth,
    growth_of,
    lowest_floor,
    quantile,
    usual_floor,
)
from proxtorch.models._real_noise.model import NoiseModel, relative_variance
from proxtorch.models._real_noise.white import white_part

# A spectrum needs the area of this many blocks.
_FEWEST_BLOCKS = 10
# Where texture is everywhere, little is gained by removing noise, and much is lost by mistake.
_DOUBT = 6.0
_COEFFICIENTS = (64, 128, 48, 12, 3)


class Survey(NamedTuple):
    """An image in a unit that makes its values span about 1."""

    #: (B,).
    unit: Tensor
    #: With the growth divided out.
    blocks: Blocks
    growth: Growth
    lowest: Floor
    usual: Floor

    @property
    def statistics(self) -> Tensor:
        return texture.statistics_of(self.blocks, self.usual, self.lowest)


def measure_noise(z: Tensor, mask: Tensor | None = None) -> NoiseModel:
    """The noise of each image, from that image alone: its spectrum, colour and growth.

    Flat, clipped and missing regions do not count. With less than about 64×64 other pixels, the
    noise is taken to be white, at the level of `estimate_noise`.

    Args:
        z: (B, C, H, W) images in any unit, of at least 2×2 pixels.
        mask: Broadcasts to z, and is false at missing pixels, which may be NaN.

    Examples:
        >>> z = 0.5 + 0.1 * torch.randn(1, 3, 128, 128)
        >>> round(metrics.measure_noise(z).sigma.item(), 2)
        0.1
    """
    return in_full_precision(_measure, observed(z, mask), {})


def _measure(z: Tensor, known: Tensor | None) -> NoiseModel:
    plain = NoiseModel.white(estimate_noise(z, known), z.shape[1])
    height, width = z.shape[2:]
    if wants_shapes_only() or len(z) == 0:
        return plain
    if min(height, width) < SIDE or height * width < _FEWEST_BLOCKS * SIDE**2:
        return plain
    seen = survey(z, known)
    verdict = texture.judge(seen.blocks, seen.usual, seen.lowest)
    # Where most details are exactly 0, as in a drawing, the rest are not white noise either.
    is_rough = (plain.sigma != 0)[:, None, None]
    white, sure = (is_rough * white_part(seen.lowest, doubt) for doubt in (1.0, _DOUBT))
    bands = seen.usual.covariance[:, :SHADING] * verdict.factors[..., None, None]
    finest = (bands[:, DIAGONAL] + 2 * bands[:, FINE]) / 3
    correlated = torch.stack([finest, bands[:, MIDDLE], bands[:, COARSE]], 1)
    spectrum = white[:, None].expand_as(correlated).lerp(correlated, lead(verdict.is_noise, z))
    equivalent = _equivalent_variance(seen.blocks, seen.usual.power[:, :SHADING] * verdict.factors)
    variance = sure.diagonal(dim1=1, dim2=2).mean(1).lerp(equivalent, verdict.is_noise)
    is_enough = seen.blocks.usable.sum(1) * seen.blocks.independence >= _FEWEST_BLOCKS
    sigma = variance.clamp_min(TINY).sqrt() * (variance > 0) * seen.unit
    return NoiseModel(
        sigma=sigma.where(is_enough, plain.sigma),
        spectrum=(spectrum * lead(seen.unit, z) ** 2).where(lead(is_enough, z), plain.spectrum),
        brightness=seen.growth.brightness * seen.unit * is_enough,
        growth=seen.growth.slope / seen.unit * is_enough,
    )


def survey(z: Tensor, known: Tensor | None) -> Survey:
    """`z` is 0 where `known` is."""
    unit = _span(z, known)
    blocks = blocks_of(z / lead(unit, z), known)
    growth = growth_of(blocks)
    usual = relative_variance(blocks.brightness - growth.brightness[:, None], growth.slope[:, None])
    blocks = blocks._replace(covariance=blocks.covariance / usual[:, None, :, None, None, None])
    return Survey(unit, blocks, growth, lowest_floor(blocks), usual_floor(blocks))


def _span(z: Tensor, known: Tensor | None) -> Tensor:
    """(B,): that of all values but a few hot ones, or 1 if it is 0."""
    step = max(round((z[0].numel() / 2**16) ** 0.5), 1)
    values = z[..., ::step, ::step].flatten(1)
    mask = torch.ones_like(z[:1, :1, :1, :1]) if known is None else known
    among = mask.expand_as(z)[..., ::step, ::step].flatten(1) > 0
    span = (quantile(values, among, 0.998) - quantile(values, among, 0.002))[:, 0]
    return torch.where(span > 0, span, 1.0)


def _equivalent_variance(blocks: Blocks, noise: Tensor) -> Tensor:
    """(B,): the level to give a denoiser of white noise, where the bands have this `noise`.

    Such a denoiser keeps a band of a block whose power is well above its level, and drops one that
    is well below. The best level is that with the least expected error over the blocks, so smooth
    images get a higher one than busy images with the same noise.
    """
    power = blocks.power.mean(1)[:, None, ::3, :SHADING].clamp_min(TINY)
    exponents = torch.linspace(-4, 3, 29, dtype=noise.dtype, device=noise.device)
    levels = noise[:, MIDDLE, None] * exponents.exp()
    kept = power / (power + levels[..., None, None])
    own = power.minimum(noise[:, None, None])
    errors = (1 - kept).square() * (power - own) + kept.square() * own
    weights = blocks.usable[:, None, ::3, None] * noise.new_tensor(_COEFFICIENTS[:SHADING])
    risk = (weights * errors).sum((2, 3)).clamp_min(TINY)
    # A soft minimum, so that the level does not jump.
    return ((-100 * risk.log()).softmax(1) * levels.log()).sum(1).exp()
