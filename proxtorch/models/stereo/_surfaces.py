"""Refining a disparity map along slanted surfaces, by a plane around each pixel."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._context import widened
from proxtorch.models.stereo._aggregation import Links
from proxtorch.models.stereo._warping import detail, local_mean, resampled, slope

# All were tuned on the training scenes. A plane's support ends at a jump of this many pixels.
_REACH, _CONTRAST, _JUMP = 3.0, 0.3, 0.9
# How much a pixel that was filled in counts; and a variance, in pixels², that favours level planes.
_FILLED, _LEVELLING = 0.2, 1.0
# The linearisations, the share of each one's step that is taken, and the misfit of an outlier.
_ROUNDS, _DAMPING, _MISFIT = 2, 0.7, 0.3
# The pull to the start, beside a squared slope of about 0.3 in texture.
_ANCHOR = 0.01


class Fit(NamedTuple):
    disparity: Tensor
    #: The mean squared difference of the views' details around each pixel, in its best view.
    misfit: Tensor


class Planes:
    """Least-squares planes, each over the pixels of like colour on its own pixel's surface."""

    def __init__(self, image: Tensor, disparity: Tensor) -> None:
        by_colour = Links.of(image, _REACH, _CONTRAST)
        is_joined = (disparity.detach().diff(dim=d).abs() < _JUMP for d in (3, 2))
        self._links = Links(*(a * b for a, b in zip(by_colour, is_joined, strict=True)))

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


def along_planes(image: Tensor, views: Mapping[float, Tensor], start: Tensor, valid: Tensor) -> Fit:
    """Lucas and Kanade's method with an affine disparity, on standardised images."""
    own, theirs = detail(image), {t: detail(view) for t, view in views.items()}
    planes, disparity = Planes(image, start), start
    for _ in range(_ROUNDS):
        weight = _ANCHOR * trust_in(valid, start) / (1 + 4 * (start - disparity).square())
        pull, misfits = weight * (start - disparity), []
        for position, view in theirs.items():
            matched = resampled(view, -position * disparity, 3)
            change, error = position * slope(own + matched, 3) / 2, matched - own
            misfits.append(local_mean(error.square(), 3))
            trust = valid / (1 + misfits[-1] / _MISFIT**2)
            weight, pull = (
                weight + trust * change.square(),
                pull + _DAMPING * trust * change * error,
            )
        disparity = planes.through(disparity + pull / weight, weight)
    return Fit(disparity, torch.stack(misfits).amin(0))
