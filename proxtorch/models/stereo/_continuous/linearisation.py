"""The brightness equation view(x − t·u) = v·left(x), to first order in u."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from proxtorch.models.stereo._continuous.start import block_gain, block_mean
from proxtorch.models.stereo._volume import visibility

# The mean slope from which a block has texture enough to match. Tuned on the training scenes.
_TEXTURED = 0.02


class Linearised(NamedTuple):
    """Each view's channels in turn, (B, M, H, W). All four are zero where a view is blind.

    The two mapped images are `gain`·v + `lit` and `level` − `slope`·u.
    """

    gain: Tensor
    lit: Tensor
    level: Tensor
    slope: Tensor


class Scene(NamedTuple):
    left: Tensor
    #: By position. The illumination field is that of the right view, at 1.
    views: Mapping[float, Tensor]
    #: Where the start can be trusted to match.
    valid: Tensor
    #: The channels that tell the brightness.
    luminance: slice
    is_lit_alike: bool
    #: (B, 1, 1, 1): what all the views were divided by.
    unit: Tensor

    def seen(self, u: Tensor, position: float) -> Tensor:
        return self.valid & visibility(u, position)

    def illumination(self, u: Tensor, position: float = 1.0) -> Tensor:
        if self.is_lit_alike:
            return torch.ones_like(u)
        warped = warp(self.views[position][:, self.luminance], position * u)
        return block_gain(self.left[:, self.luminance], warped, self.seen(u, position))

    def linearise(self, u: Tensor, v: Tensor, is_improved: bool) -> Linearised:
        """Improved, it averages both images' slopes, which is exact to second order."""
        parts, own_slope, zeros = [], _slope(self.left), torch.zeros_like(self.left)
        for t, view in self.views.items():
            warped, slope = warp(torch.cat([view, _slope(view)], 1), t * u).chunk(2, 1)
            light = v if t == 1 else self.illumination(u, t)
            slope = t * ((slope + light * own_slope) / 2 if is_improved else slope)
            reference = (self.left, zeros) if t == 1 else (zeros, light * self.left)
            seen = self.seen(u, t)
            parts.append([seen * x for x in (*reference, warped + slope * u, slope)])
        return Linearised(*(torch.cat(planes, 1) for planes in zip(*parts, strict=True)))


def warp(image: Tensor, shift: Tensor) -> Tensor:
    """image(x − shift), by Catmull and Rom's cubic."""
    width = image.shape[3]
    place = (torch.arange(width, device=image.device) - shift).clamp(0, width - 1)
    whole = place.detach().floor()
    t, index = place - whole, whole.long().expand_as(image)
    padded = pad(image, (1, 2, 0, 0), mode="replicate")
    a, b, c, d = (padded[..., k:].gather(3, index) for k in range(4))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def texture(image: Tensor) -> Tensor:
    """(B, 1, H, W): from 0 where a match says nothing, to 1."""
    smooth = avg_pool2d(pad(image, [1] * 4, mode="replicate"), 3, 1)
    return (block_mean(_slope(smooth).abs().mean(1, keepdim=True)) / _TEXTURED).clamp_max(1)


def _slope(image: Tensor) -> Tensor:
    padded = pad(image, (1, 1, 0, 0), mode="replicate")
    return (padded[..., 2:] - padded[..., :-2]) / 2
