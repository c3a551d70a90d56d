"""An observed image, with how it was degraded."""

import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from proxtorch._checks.arguments import POSITIVE, Number
from proxtorch._tensors.batch import flat, lead, length, total
from proxtorch.functional import project_l2_ball
from proxtorch.functional._operator import as_per_sample
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Identity, LinearOperator
from proxtorch.linops._base import _Physics
from proxtorch.linops._real_form import InChannels
from proxtorch.models._frame import Frame
from proxtorch.models._inputs import check_counts, check_image, observed
from proxtorch.models._restoration.data_terms import DATA_TERMS
from proxtorch.models._starts import fill_missing
from proxtorch.models._units import (
    Interval,
    data_unit,
    extremes,
    with_enough_digits,
    without_outliers,
)

# An operator with a norm within this factor of 1 leaves u and z on one scale.
_USUAL_GAIN = 8.0
# A solution near an outlier may be this many times further out than its estimate.
_DOUBT = 8.0
# An operator barely shows a pixel whose column is below this share of its norm.
_FAINT = 0.1


class Observation:
    """z = noise(Au) where `known` is 1. Without an `operator`, A is the identity.

    `to_tolerance` says that only the solution matters, so the start and the precision are free.
    Every image here includes the `frame`.
    """

    def __init__(
        self,
        z: Tensor,
        mask: Tensor | None,
        dims: int,
        data_term: str,
        operator: LinearOperator | None,
        value_range: tuple[float, float] | None,
        to_tolerance: bool,
        frame: Frame,
    ) -> None:
        z, mask = observed(z, mask, dims)
        self.given_dtype, self.frame = z.dtype, frame
        #: z with its holes filled.
        self.filled = frame.extend(z if mask is None else fill_missing(z, mask))
        mask = frame.known(mask, z)
        self.z = z = frame.zeros_around(z)
        if to_tolerance:
            self.z = with_enough_digits(self.z, self.filled)
            self.filled = self.filled.to(self.z)
        self.known = self.z.new_ones([1] * z.ndim) if mask is None else mask.to(self.z)
        self.data_term, self.data, self.operator = data_term, DATA_TERMS[data_term], operator
        self.low, self.high = value_range or (-math.inf, math.inf)
        if data_term == "poisson":
            check_counts(self.z)
            self.low = max(self.low, 0.0)
        #: Whether the data term is 1-strongly convex.
        self.is_denoising = data_term == "gaussian" and mask is None and operator is None
        #: The size of u for a z of size 1, as far as the start takes it into account.
        self.stretch: Number = 1.0
        self.guess, is_like_z = self.filled, True
        if operator is not None:
            # Such data may be anything, as a spectrum is, even where it has the image's shape.
            is_image = not any(isinstance(m, InChannels | _Physics) for m in operator.modules())
            back = operator.adjoint(self.filled if is_image else self.z)
            if back.is_complex():
                raise TypeError("operator gives complex values, so z must be complex too")
            check_image("z, projected back by operator,", back, dims)
            self.gain = lead(nonzero(operator.norm_bound(back)), back)
            is_usual = (self.gain > 1 / _USUAL_GAIN) & (self.gain < _USUAL_GAIN)
            stretch = torch.where(is_usual, 1.0, 1 / self.gain.detach())
            is_like_z = is_image and back.shape == z.shape
            #: A first estimate of u that is on its scale.
            self.guess = self.filled * stretch if is_like_z else back / self.gain.square()
            self.stretch = stretch if to_tolerance else 1.0
        start = self.filled if is_like_z and not to_tolerance else self.guess
        bounded = math.isfinite(self.low) or math.isfinite(self.high)
        self.start = start.clamp(self.low, self.high) if bounded else start

    @cached_property
    def unit(self) -> Tensor:
        """That of z, at its rank."""
        return data_unit(self.filled)

    @cached_property
    def visibility(self) -> Tensor:
        """How strongly the operator shows each pixel of u, from 0 to about its gain."""
        assert self.operator is not None
        return self.operator._absolute_sums(self.start)[1].detach()

    def predict(self, u: Tensor) -> Tensor:
        return u if self.operator is None else self.operator._apply_to(u)

    def misfit(self, u: Tensor) -> Tensor:
        return total(self.known * self.data.misfit(self.predict(u), self.z))

    def ascend(self, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        """A step of the data term's dual variable, by Moreau's identity."""
        v = q / sigma + self.predict(u)
        return sigma * self.known * (v - self.data.prox(v, self.z, 1 / sigma))

    def gap(self, u: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """The data term's share of the duality gap and of the energy, given its dual variable."""
        predicted = self.predict(u)
        ends = flat(torch.stack([predicted, self.filled], 1))
        low, high = lead(ends.amin(1), predicted), lead(ends.amax(1), predicted)
        own, misfit = self.data.measure(predicted, -q, self.z, self.known, low, high)
        return total(own), total(misfit)

    def hidden_gap(self, u: Tensor, pull: Tensor, resistance: Tensor) -> Tensor:
        """(B,): what pixels that the operator barely shows may gain by leaving the others' range.

        One does so where the data's `pull` on it exceeds any `resistance` of the regulariser.
        """
        room = torch.where(pull > 0, u - self.low, self.high - u)
        reach = torch.minimum(self._peak / nonzero(self.visibility), room)
        is_faint = self.visibility < _FAINT * self.gain
        return total(is_faint * (pull.abs() - resistance).relu() * reach)

    @cached_property
    def _peak(self) -> Tensor:
        return extremes(self.filled).peak

    def excess(self, u: Tensor) -> Tensor:
        """(B,): the relative amount by which u breaks a constraint on the data."""
        return u.new_zeros(len(u))

    def spread(self) -> Tensor:
        """(B,): the image's standard deviation, or 1 if that is zero."""
        rows = flat(self.filled)
        return nonzero((rows - rows.mean(1, keepdim=True)).square().mean(1)).sqrt()

    def box(self, *estimates: Tensor) -> Interval:
        """Where each pixel of the solution lies, judging by these images and the value range.

        It is their whole range, except that an outlier widens it only where it is: otherwise one
        hot pixel would ask for forces that balance beyond the last digit at all the others.
        """
        lows, highs = [], []
        for image in (x.detach() for x in estimates):
            whole = extremes(image)
            low, high = without_outliers(image, whole)
            lows.append(whole.low.maximum(low - _DOUBT * (low - image).relu()))
            highs.append(whole.high.minimum(high + _DOUBT * (image - high).relu()))
        ends = reduce(torch.minimum, lows), reduce(torch.maximum, highs)
        return Interval(*(end.clamp(self.low, self.high) for end in ends))


class NoiseBall(Observation):
    """The constraint that Au is within `sigma` of z, as an RMS over the known pixels."""

    def __init__(
        self,
        z: Tensor,
        mask: Tensor | None,
        operator: LinearOperator | None,
        value_range: tuple[float, float] | None,
        sigma: Number,
        to_tolerance: bool,
        frame: Frame,
    ) -> None:
        operator = operator or Identity()
        super().__init__(z, mask, 2, "gaussian", operator, value_range, to_tolerance, frame)
        count = total(self.known.expand_as(self.z))
        self.radius = as_per_sample("sigma", (sigma, POSITIVE), self.z) * count.sqrt()

    def misfit(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(u))

    def ascend(self, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        v = self.known * (q / sigma + self.predict(u) - self.z)
        return sigma * (v - project_l2_ball(v, lead(self.radius, v), (1, 2, 3)))

    def gap(self, u: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        error = self._error(u)
        size = length(error)
        own = length(q) * (size + (self.radius - size).abs()) - total(q * error)
        return own, self.misfit(u)

    def excess(self, u: Tensor) -> Tensor:
        return (length(self._error(u)) / nonzero(self.radius) - 1).relu()

    def _error(self, u: Tensor) -> Tensor:
        return self.known * (self.predict(u) - self.z)
