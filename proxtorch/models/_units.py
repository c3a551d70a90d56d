"""Measuring the scale of an image, for the constants that were chosen on [0, 1] images."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.context import is_readable, wants_shapes_only, widened
from proxtorch._tensors.batch import flat, lead

# The quantiles come from about this many pixels, and leave out this share of them at each end.
_SAMPLES, _TAIL = 2048, 0.05
# A [0, 1] image may be dark or very noisy, and the bulk of a usual one spans about 0.7.
_DARKEST, _BRIGHTEST, _USUAL_SPAN = 1 / 32, 4.0, 0.7
# A pixel is an outlier if it lies this many spans beyond the bulk.
_FENCE = 4.0
# On a pedestal of this many spans, float32 has too few digits left for a certificate.
_PEDESTAL = 16.0
# Filling the holes of a constant image leaves this many last digits of noise.
_LAST_DIGITS = 4


class Interval(NamedTuple):
    """Both ends broadcast against the image."""

    low: Tensor
    high: Tensor

    @property
    def span(self) -> Tensor:
        return self.high - self.low

    @property
    def peak(self) -> Tensor:
        return torch.maximum(self.low.abs(), self.high.abs())


def extremes(image: Tensor) -> Interval:
    rows = flat(image.detach())
    return Interval(lead(rows.amin(1), image), lead(rows.amax(1), image))


def bulk(image: Tensor, whole: Interval) -> Interval:
    """The middle 90 % of each sample, or its `whole` range if that part is all but constant."""
    if wants_shapes_only():  # the stride would tie a compiled graph to one width
        return whole
    rows = flat(image.detach())
    stride = rows.shape[1] // _SAMPLES + 1
    while math.gcd(stride, image.shape[-1]) > 1:  # or only a few columns would be seen
        stride += 1
    rows = rows[:, ::stride]
    count = math.ceil(_TAIL * rows.shape[1])
    low, high = (lead(rows.topk(count, largest=end).values[:, -1], image) for end in (False, True))
    is_flat = high - low <= 1e-9 * whole.span
    return Interval(torch.where(is_flat, whole.low, low), torch.where(is_flat, whole.high, high))


def without_outliers(image: Tensor, whole: Interval) -> Interval:
    """The `whole` range of each sample, less what only hot or dead pixels reach."""
    most = bulk(image, whole)
    margin = _FENCE * most.span
    return Interval(whole.low.maximum(most.low - margin), whole.high.minimum(most.high + margin))


def data_unit(image: Tensor) -> Tensor:
    """Each sample's full scale, at the image's rank: exactly 1 for a [0, 1] image, however dark."""
    whole = extremes(image)
    most = bulk(image, whole)
    is_ordinary = _is_near_one(whole.peak, _DARKEST) | _is_near_one(most.span, _DARKEST)
    return torch.where(is_ordinary, 1.0, _full_scale(most))


def contrast_unit(image: Tensor) -> Tensor:
    """Like `data_unit`, but a faint or dark [0, 1] image also has a unit of its own."""
    most = bulk(image, extremes(image))
    return torch.where(_is_near_one(most.span, _USUAL_SPAN / 2), 1.0, _full_scale(most))


def _is_near_one(size: Tensor, least: float) -> Tensor:
    return (least <= size) & (size <= _BRIGHTEST)


def _full_scale(most: Interval) -> Tensor:
    """The nearest of …, 1, 2.55, 10, 25.5, 100, 255, …, with 65535 in the place of 100000.

    Rounding to these makes the usual changes of unit exact, and gives similar images one unit.
    """
    size = torch.where(most.span > 0, most.span / _USUAL_SPAN, most.peak)
    size = torch.where(size > 0, size, 1.0)
    decade = 10 ** (size / math.sqrt(0.255)).log10().floor()
    unit = torch.where(size > math.sqrt(2.55) * decade, 2.55 * decade, decade)
    return torch.where((unit > 5e4) & (unit < 2e5), 65535.0, unit)


def with_enough_digits(image: Tensor, filled: Tensor) -> Tensor:
    """The image, in float64 if it sits on a high pedestal. `filled` is it without holes."""
    if image.dtype == torch.float64 or not is_readable(image):
        return image
    # Each channel may have a pedestal of its own.
    planes = filled.flatten(0, 1)
    most = bulk(planes, extremes(planes))
    varies = most.span > _LAST_DIGITS * torch.finfo(image.dtype).eps * most.peak
    is_raised = varies & (most.peak > _PEDESTAL * most.span)
    return widened(image) if is_raised.any() else image
