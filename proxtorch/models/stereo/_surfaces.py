"""Refining a disparity map along slanted surfaces, by a plane around each pixel."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.context import widened
from proxtorch.models.stereo._aggregation import Links, aggregate
from proxtorch.models.stereo._warping import Details, local_mean, slope


class Support(NamedTuple):
    """A plane's weights fall as `aggregate`'s do, and end at a jump of this many pixels."""

    reach: float
    contrast: float
    jump: float


# All were tuned on the training scenes.
_NARROW, _WIDE = Support(4.0, 0.2, 0.6), Support(60.0, 0.1, 3.0)
# How much a pixel that was filled in counts; and a variance, in pixels², that favours level planes.
_FILLED, _LEVELLING = 0.2, 1.0
# The misfit of an outlier; and the pull to the start, beside a squared slope of 0.3 in texture.
_MISFIT, _ANCHOR = 0.25, 0.015
# In a wide plane: the image's slope at which a pixel counts by half, and the least that one counts.
_TEXTURED, _FAINTEST = 0.005, 1e-3
# That plane is taken if its misfit is at most this much more, over this reach and contrast.
_ALLOWANCE, _COMPARING = 0.024, (15.0, 0.11)


class Planes:
    """Least-squares planes, each over the pixels that the links join to its own."""

    def __init__(self, links: Links) -> None:
        self._links = links

    @classmethod
    def of(cls, image: Tensor, disparity: Tensor, support: Support | None = None) -> "Planes":
        """Each over the pixels of like colour on its own pixel's surface."""
        reach, contrast, jump = support or _NARROW
        is_joined = (disparity.detach().diff(dim=d).abs() < jump for d in (3, 2))
        pairs = zip(Links.of(image, reach, contrast), is_joined, strict=True)
        return cls(Links(*(a * b for a, b in pairs)))

    def through(self, values: Tensor, weights: Tensor) -> Tensor:
        """Each plane's height at its own pixel."""
        # Variances are differences of large moments, for which single precision is too short.
        t, w = widened(values), widened(weights)
        y, x = (torch.arange(n, dtype=t.dtype, device=t.device) - n / 2 for n in t.shape[2:])
        y, total = y[:, None], self._links.spread(w)
        wx, wy, wt = w * x, w * y, w * t

        def mean(weighted: Tensor) -> Tensor:
            return self._links.spread(weighted) / total

        mx, my, mt = mean(wx), mean(wy), mean(wt)
        xx, yy = mean(wx * x) - mx * mx + _LEVELLING, mean(wy * y) - my * my + _LEVELLING
        xy, xt, yt = mean(wx * y) - mx * my, mean(wt * x) - mx * mt, mean(wt * y) - my * mt
        rise = (yy * xt - xy * yt) * (x - mx) + (xx * yt - xy * xt) * (y - my)
        return (mt + rise / (xx * yy - xy * xy).clamp_min(_LEVELLING**2)).to(values)


def trust_in(valid: Tensor, like: Tensor) -> Tensor:
    return _FILLED + valid.to(like)


def along_planes(image: Tensor, details: Details, start: Tensor, valid: Tensor) -> Tensor:
    """A step of Lucas and Kanade's method with an affine disparity, on standardised images."""
    weight, pull = _ANCHOR * trust_in(valid, start), torch.zeros_like(start)
    for change, error in details.linearised(start):
        trust = valid / (1 + local_mean(error.square(), 3) / _MISFIT**2)
        weight, pull = weight + trust * change.square(), pull + trust * change * error
    return Planes.of(image, start).through(start + pull / weight, weight)


def with_wide_planes(image: Tensor, details: Details, disparity: Tensor, valid: Tensor) -> Tensor:
    """Blank surfaces take the plane that their textured parts lie on, unless it matches worse."""
    texture = local_mean(slope(image.detach().mean(1, keepdim=True), 3).square(), 3)
    weights = _FAINTEST + valid * texture / (texture + _TEXTURED**2)
    wide = Planes.of(image, disparity, _WIDE).through(disparity, weights)
    worse = valid * (details.misfit(wide) - details.misfit(disparity))
    return wide.where(aggregate(worse, image, *_COMPARING) < _ALLOWANCE, disparity)
