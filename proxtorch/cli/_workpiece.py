"""A picture on its way into the units that suit a model, and back."""

from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch import NLTV
from proxtorch.cli._noise import LEAST_NOISE, find_noise, in_words
from proxtorch.cli._pictures import Picture
from proxtorch.cli._range import Range, median_filter, ranges_of
from proxtorch.metrics import NoiseModel, estimate_noise
from proxtorch.models._image_model import ImageModel
from proxtorch.models._starts import fill_missing

# Noise alone takes no pixel this many deviations below the scene's darkest.
_NOISE_REACH = 5.0
# Resampling can take an image below 0 by the first share of its range. Undoing a blur can take it
# below its darkest by the second.
_OVERSHOOT, _HEADROOM = 0.05, 0.25


class Workpiece:
    """Each method that changes `stack` records how to undo that, and `result` undoes them all."""

    def __init__(self, picture: Picture, known: Tensor | None, is_blurred: bool = False) -> None:
        self.picture, self.known, self._is_blurred = picture, known, is_blurred
        #: (N, C, H, W). The commands solve it in place.
        self.stack = picture.values(known)
        if known is not None:
            self.stack = _filled(self.stack, known)
        #: What 1 in the stack is on the file's scale.
        self.unit = 1.0
        self._is_normalised = False
        self._undoings: list[Callable[[Tensor], Tensor]] = []
        self._notes: list[str] = []

    def normalise(self, data_term: str = "gaussian") -> None:
        """Takes the usual values to [0, 1], and sets outliers aside."""
        medians = median_filter(self.stack)
        usual, fence = ranges_of(self.stack, medians, self.known)
        if not self._is_blurred:
            whole = Range(self.stack.min().item(), self.stack.max().item())
            self._undoings.append(lambda u: u.clamp_(*whole))
        is_outlier = ~fence.holds(self.stack)
        if self._is_blurred:  # a bright spot that the blur has spread is part of the scene
            is_outlier &= usual.widened(0.5).holds(medians)
        if is_outlier.any():
            self._set_aside(is_outlier, medians.clamp_(*fence), is_kept=data_term != "l1")
        if usual.span < 1 / 8 or usual.low < -1 or usual.high > 2:
            low, high = (end * self.picture.full_scale for end in usual)
            self._notes.append(f"the values from {low:.7g} to {high:.7g} count as the full range")
        # Photons are counted from zero, so their zero must stay.
        zero = min(0, self.stack.min().item()) if data_term == "poisson" else usual.low
        self._rescale(zero, usual.span)
        self._is_normalised = True

    def noise_level(self, sigma: float | None, may_stabilise: bool = False) -> float:
        """In the stack's unit. `sigma` is on the file's scale, and stands in for the estimate."""
        if sigma is not None:
            self.picture.check_sigma(sigma)
            return min(sigma / self.unit, 1.0) if self._is_normalised else sigma
        noise = find_noise(self.stack, self.known)
        found = noise._sigma_for_inverting if self._is_blurred else noise.sigma
        level = max(found.item(), LEAST_NOISE * min(self._span() or 1, 1))
        print(in_words(noise, level, self.unit, self.picture.full_scale))
        if may_stabilise and not self._is_blurred and noise.growth.item() != 0:
            return level / self._stabilise(noise)
        return level

    def lift_for(self, layer: ImageModel) -> float:
        """Shifts the scene above 0 if the layer cannot go below, and says how far."""
        if not (isinstance(layer, NLTV) and layer._is_nonnegative and layer.value_range is None):
            return 0.0
        darkest = self.stack.amin((1, 2, 3))
        shift = depth = -darkest.min().item()
        if shift > 0 and min(self.stack.shape[2:]) > 1:
            shift -= _NOISE_REACH * estimate_noise(self.stack[darkest.argmin(), None]).item()
        if self._is_normalised:
            shift = max(shift, 0) + (0 if layer.operator is None else _HEADROOM)
        elif shift > _OVERSHOOT * self._span():
            self._notes.append("the model takes no negative values, so they are shifted for it")
            shift = depth
        else:
            return 0.0
        self._rescale(-shift, 1.0)
        return shift

    def ready(self) -> Tensor:
        """The stack as the models take it. It also says what was done to it."""
        for note in self._notes:
            print(note)
        self.stack = self.stack.float()
        return self.stack

    def weight_of(self, layer: ImageModel, name: str) -> float:
        """What the layer's weight would be for the picture on the file's scale."""
        is_scaled = getattr(layer, "data_term", "gaussian") == "gaussian"
        degree = layer._laws()[name].degree if is_scaled else 0
        return getattr(layer, name).mean().item() * self.unit**degree

    def result(self) -> Tensor:
        """The stack on the file's scale."""
        values = self.stack.to(self.picture.precision)
        for undo in reversed(self._undoings):
            values = undo(values)
        return values

    def _span(self) -> float:
        return 1.0 if self._is_normalised else (self.stack.max() - self.stack.min()).item()

    def _rescale(self, zero: float, unit: float) -> None:
        self.stack, self.unit = self.stack.sub_(zero).div_(unit), self.unit * unit
        self._undoings.append(lambda u: u.mul_(unit).add_(zero))

    def _set_aside(self, is_outlier: Tensor, instead: Tensor, is_kept: bool) -> None:
        """One hot pixel would outweigh all others in the energy, and ring under a blur."""
        if is_kept:
            own = is_outlier if self.known is None else is_outlier & self.known
            values = self.stack[own]
            self._undoings.append(lambda u: u.masked_scatter_(own, values))
            self._notes.append(f"outliers left as they are: {len(values)}")
        self.stack = torch.where(is_outlier, instead, self.stack)

    def _stabilise(self, noise: NoiseModel) -> float:
        """Evens out the noise, and gives the factor by which that changed the unit."""
        self.stack = _by_slices(noise.stabilize, self.stack)
        self._undoings.append(lambda u: _by_slices(noise.unstabilize, u))
        low, high = noise.stabilize(self.stack.new_tensor([[0.0, 1.0]]))[0].tolist()
        self._rescale(low, high - low)
        return high - low


def _by_slices(change: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """In place, so that a large stack is not copied several times over."""
    for image in stack.split(1):
        image.copy_(change(image))
    return stack


def _filled(stack: Tensor, known: Tensor) -> Tensor:
    """Whatever the missing pixels held, such as NaN, is replaced by their neighbours' values."""
    usual = stack[known.expand_as(stack)].median()
    filling = fill_missing(torch.where(known, stack - usual, 0), known.to(stack)).add_(usual)
    return torch.where(known, stack, filling)
