"""What one term contributes to a certificate: its force, its share of the gap, and its rounding."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from proxtorch._runtime.context import widened
from proxtorch._tensors.batch import lead, per_sample, ratio, total
from proxtorch.linops._base import is_dense
from proxtorch.linops._gains import is_even, is_pixelwise, probes, row_squares
from proxtorch.solvers._rounding import ULPS, length, rms
from proxtorch.solvers._splitting.directions import Directions
from proxtorch.solvers._splitting.pieces import Piece, has_one_fixed_point
from proxtorch.terms import ConvexSet, Term
from proxtorch.terms._sum import unscaled

# A probing step moves a point by about this share of its size, far more than rounding does.
_PROBE = 0.25
# A function that hides its columns is trusted to have a condition number of 1e9 or less, which
# this share of the force √(Lipschitz·value) allows for at the default tolerance.
_HIDDEN = 0.01
# A prox that mixes its elements gives none a force that counts below this many of its last digits.
_MIXED = 1000.0


class Reading(NamedTuple):
    """One term at one state. Tensors of a single number a sample have the shape (B,)."""

    #: A true subgradient of the term, at Lx or at a point near it.
    subgradient: Tensor
    value: Tensor
    #: How far the value at Lx lies above the tangent that goes with the subgradient.
    gap: Tensor
    #: By how much more than rounding Lx lies outside the term's domain.
    trespass: Tensor


class Gauge(NamedTuple):
    """One way to weigh an operator's rows, and its gains along each set of directions."""

    #: The inverse root of each row's weight, or 0 for a row that has none.
    rows: Tensor
    gains: list[Tensor]


class Force:
    """A piece of the objective, with the sizes of its operator's columns measured once."""

    def __init__(self, piece: Piece, x: Tensor, directions: Sequence[Directions]) -> None:
        self.term, self.operator, self.lipschitz = piece
        self.directions, self.eps = directions, torch.finfo(x.dtype).eps
        self.is_convex = has_one_fixed_point(self.term)
        self.is_set = isinstance(unscaled(self.term), ConvexSet)
        self.is_pixelwise = is_pixelwise(self.operator)
        self.has_value = all(
            type(m).forward is not nn.Module.forward
            for m in self.term.modules()
            if isinstance(m, Term)
        )
        image = self.operator(x)
        weights = piece.weights(image)
        #: Whether it is smooth, but does not tell its curvature element by element.
        self.is_opaque = self.lipschitz is not None and weights is None
        self.patterns = list(probes(x, 2)) if self.is_opaque else []
        choices = [torch.ones_like(image) if weights is None else weights]
        # A short row of a constraint has a large multiplier, and yet exerts no more force.
        if self.lipschitz is None and not is_even(self.operator):
            choices.append(_inverse(row_squares(self.operator, torch.ones_like(x))))
        self.gauges = [
            Gauge(_inverse(w).sqrt(), [each.gains(self.operator, w, x) for each in directions])
            for w in choices
        ]
        self.columns = self.gauges[0].gains[0]

    def value(self, image: Tensor) -> Tensor:
        """The term's value, which is 0 for a constraint."""
        return self.term(image) if self.has_value and not self.is_set else total(image[:, :0])

    def smooth(self, x: Tensor) -> Reading:
        image = self.operator(x)
        value = self.value(image)
        zero = torch.zeros_like(value)
        return Reading(self.term.gradient(image).expand_as(image), value, zero, zero)

    def probed(self, x: Tensor, guess: Tensor, typical: Tensor, own_step: Tensor) -> Reading:
        """The subgradient that one prox finds near `guess`, whose elements are about `typical`.

        The step comes from the state. A solver's own may be too short to move an element at all.
        """
        image, step = self.operator(x), own_step
        at_image = self.value(image)
        if self.is_convex:
            size = rms(self.columns * x)
            # Where all forces vanish, the term's own values still give a scale.
            least = self.eps**0.5 * (self._bend(image, at_image) + _finite(at_image).abs())
            force = typical + lead(ratio(least, size * image.shape[1:].numel()) * (size > 0), image)
            if (
                typical.shape == x.shape == image.shape
                and self.term.separable
                and self.is_pixelwise
            ):
                work = lead(rms(image * force), image)
                step = _PROBE * (image.abs() + work / force) / force
            else:
                step = lead(_PROBE * size / rms(force.expand_as(image)), image)
            own = own_step if step.shape == image.shape else _shortest(own_step, image)
            step = torch.where((step > 0) & (step < torch.inf), step, own)
        shifted = image + step * guess
        point = self.term._prox_map(image, step)(shifted)
        subgradient, at_point = (shifted - point) / step, _finite(self.value(point))
        outside = at_image.isinf().logical_or(at_image.new_full((), self.is_set))
        value = torch.where(outside, at_point, at_image)
        gap = (value - at_point - total(subgradient * (image - point))).abs()
        if self.is_set:  # A point inside is at no distance, wherever the probe has gone.
            point = self.term._prox_map(image, step)(image)
        distance = length(image - point) - ULPS * self.eps * length(self.columns * x)
        return Reading(subgradient, value, gap * self.is_convex, distance.relu() * outside)

    def sizes(self, reading: Reading, unseen: Tensor | None) -> list[Tensor]:
        """For each direction, the size of force that an imbalance along it is small against.

        It is the largest force that a subgradient of this length could exert there. A term with
        no operator cannot tell each element's units, so its elements speak for themselves, except
        the `unseen` ones, on which no other term acts.
        """
        y = reading.subgradient
        if unseen is not None:
            shared = torch.where(unseen, 1, 0 if self.term.separable else _MIXED * self.eps)
            spread = y.abs() * math.sqrt(y.shape[1:].numel()) + shared * lead(length(y), y)
            return [each.gather(spread) for each in self.directions]
        found: list[Tensor] = []
        for rows, gains in self.gauges:
            size = length(rows * y)
            if self.is_opaque:
                assert self.lipschitz is not None
                size = size + _HIDDEN * self.lipschitz.sqrt() * reading.value.abs().sqrt()
            bounds = [gain * lead(size, gain) for gain in gains]
            found = list(map(torch.minimum, found, bounds)) if found else bounds
        return found

    def rounding(self, x: Tensor, magnitude: Tensor, reading: Reading) -> list[Tensor]:
        """For each direction, by how much the force changes if x changes in its last digits."""
        ulps = ULPS * self.eps * magnitude
        if self.is_opaque:
            image = self.operator(x)
            moved = (self.operator(x + ulps * pattern) for pattern in self.patterns)
            changes = [self.term.gradient(y) - self.term.gradient(image) for y in moved]
            a, b = (self.operator.adjoint(c.expand_as(image), x.shape) for c in changes)
            return [each.along(a) + each.along(b) for each in self.directions]
        blur = lead(self._curvature(x, reading), x) * self.columns * ulps
        if self.is_pixelwise:
            own = self.columns * blur
            if not self.term.separable:  # Such a prox spreads its rounding over all elements.
                mixed = ULPS * self.eps / _PROBE * rms(reading.subgradient)
                own = own + self.columns * lead(mixed, x)
            return [each.gather(own) for each in self.directions]
        # The operator mixes its inputs' errors: a matrix along the last dimension only.
        over = (-1,) if is_dense(self.operator._basis) else tuple(range(1, x.ndim))
        shared = widened(blur).square().mean(over, keepdim=True).sqrt().to(x.dtype)
        return [gain * shared for gain in self.gauges[0].gains]

    def stake(self, x: Tensor, reading: Reading) -> Tensor:
        """The most energy that the term could give up."""
        if self.lipschitz is not None:
            return reading.value.abs()
        # A likelihood's value has an arbitrary constant, but its slope and curvature do not.
        room = (length(reading.subgradient) / self._curvature(x, reading).sqrt()).square()
        return torch.fmin(reading.value.abs(), room)

    def _curvature(self, x: Tensor, reading: Reading) -> Tensor:
        if self.lipschitz is not None:
            return self.lipschitz
        image = self.operator(x)
        size = length(image)
        return _finite(4 * self._bend(image, reading.value) / size / size)

    def _bend(self, image: Tensor, value: Tensor) -> Tensor:
        """The second difference of the values along the ray through the image, past rounding."""
        bend = self.value(image / 2) + self.value(1.5 * image) - 2 * value
        return _finite(bend - 4 * ULPS * self.eps * value.abs()).relu()


def _inverse(values: Tensor) -> Tensor:
    return _finite(1 / values)


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0)


def _shortest(steps: Tensor, like: Tensor) -> Tensor:
    return lead(per_sample(torch.amin, steps, like), like)
