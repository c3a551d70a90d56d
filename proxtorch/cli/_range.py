"""The range of an image's values, which hot and dead pixels do not move."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# The share of the values that is left out at each end, with and without a median filter before.
_TAIL, _UNFILTERED_TAIL = 0.001, 0.01
_MOST_VALUES = 2**22
# An outlier lies this many spans beyond the range.
_FENCE = 3.0


class Range(NamedTuple):
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def widened(self, spans: float) -> "Range":
        return Range(self.low - spans * self.span, self.high + spans * self.span)

    def holds(self, values: Tensor) -> Tensor:
        return (values >= self.low) & (values <= self.high)


class Ranges(NamedTuple):
    #: That of the scene, without most of its noise. It is never empty.
    usual: Range
    #: Only outliers lie beyond it.
    fence: Range


def ranges_of(stack: Tensor, medians: Tensor, known: Tensor | None) -> Ranges:
    """`medians` is the stack through `median_filter`."""
    smooth, raw = _middle(medians, known, _TAIL), _middle(stack, known, _UNFILTERED_TAIL)
    both = Range(min(smooth.low, raw.low), max(smooth.high, raw.high))
    if both.span == 0:  # all but a few pixels have one value, so those few are the picture
        low, high = stack.min().item(), stack.max().item()
        whole = Range(low, high if high > low else low + (abs(low) or 1))
        return Ranges(whole, whole.widened(_FENCE))
    # The filter wipes out a picture of thin lines.
    return Ranges(smooth if smooth.span > both.span / 3 else both, both.widened(_FENCE))


def median_filter(stack: Tensor) -> Tensor:
    """The median over three rows of the medians over three columns, which needs no sorting."""
    medians = torch.empty_like(stack)
    for k, image in enumerate(stack):
        wide = pad(image, [1] * 4, mode="reflect" if min(image.shape[1:]) > 1 else "replicate")
        medians[k] = _median(*_median(*wide.unfold(2, 3, 1).unbind(3)).unfold(1, 3, 1).unbind(3))
    return medians


def _median(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.minimum(b).maximum(a.maximum(b).minimum(c))


def _middle(stack: Tensor, known: Tensor | None, tail: float) -> Range:
    values = stack.flatten() if known is None else stack[known.expand_as(stack)]
    stride = len(values) // _MOST_VALUES + 1
    while math.gcd(stride, stack.shape[-1]) > 1:  # or only a few columns would be seen
        stride += 1
    values = values[::stride]
    rank = 1 + int(tail * len(values))
    return Range(*(values.kthvalue(k).values.item() for k in (rank, len(values) + 1 - rank)))
