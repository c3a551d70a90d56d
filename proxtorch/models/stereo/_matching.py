"""The stages on either side of the labelling: from views to its costs, and from it to a map."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._confidence import Evidence, confidence
from proxtorch.models.stereo._costs import MatchingCost
from proxtorch.models.stereo._default_cost import edge_weights, weakened
from proxtorch.models.stereo._grain import noise_level, without_grain
from proxtorch.models.stereo._readout import Cheapest, cheapest, median_label, refined
from proxtorch.models.stereo._repair import agree, fill_from_background, pulled_in_holes, seen_from
from proxtorch.models.stereo._semi_global import Tolls, path_costs
from proxtorch.models.stereo._surfaces import along_planes, with_wide_planes
from proxtorch.models.stereo._volume import cost_volume
from proxtorch.models.stereo._warping import Details

# All were tuned on the training scenes. The pairs are `aggregate`'s reach and contrast.
_MATCHING, _VOTING = (8.0, 0.11), (6.0, 0.1)
_BEFORE_PATHS, _AFTER_PATHS = (4.0, 0.03), (7.0, 0.1)
_LEAST_WEIGHT = 0.05
# The tolls of a path's step and jump where the image is flat, and the contrast at which each has
# fallen by e.
_TOLLS = (0.4, 0.02), (1.6, 0.04)
# Noise of this deviation doubles them.
_TOLLS_NOISE = 0.015
# Path costs differ this many times more than averaged ones, so the penalty is as much heavier.
_PATH_SCALE = 5.0


class Matches(NamedTuple):
    cost: Tensor
    #: The penalty's weights, which are low across the image's edges.
    weights: Tensor
    #: Each pixel's best label, with the holes filled; and which are not holes.
    guess: Tensor
    valid: Tensor
    #: By how much the best label's cost was below its rivals'.
    lead: Tensor


class Map(NamedTuple):
    disparity: Tensor
    valid: Tensor
    #: Works it out, which most callers have no need of.
    confidence: Callable[[], Tensor]


class FlatMatcher:
    """It averages costs over like colour, and takes the labelling's map as it is.

    The images are standardised. The reference view is at position 0.
    """

    #: By how many labels two views may differ and still agree.
    leeway = 1

    def __init__(
        self, image: Tensor, views: Mapping[float, Tensor], labels: range, cost: MatchingCost
    ) -> None:
        self.image, self.views, self.labels, self.cost = image, views, labels, cost

    def matches(self) -> Matches:
        raw = self.raw_cost()
        cost = self.smoothed(raw, 0)
        best = cheapest(cost)
        agreed = self.agreed(raw, best.label, self.leeway)
        del raw
        return self.with_holes_filled(cost, best, self.trusted(cost, best.label, agreed))

    def raw_cost(self) -> Tensor:
        return cost_volume(self.image, self.views, self.labels, self.cost)

    def smoothed(self, raw: Tensor, position: float) -> Tensor:
        """`raw` is on the pixels of the view at this position."""
        return aggregate(raw, self._image_at(position), *_MATCHING)

    @torch.no_grad()
    def agreed(self, raw: Tensor, best: Tensor, leeway: int) -> Tensor:
        first, agreed = self.labels[0], torch.zeros_like(best, dtype=torch.bool)
        for position in self.outermost():
            theirs = cheapest(self.smoothed(seen_from(raw, self.labels, position), position))
            agreed |= agree(best + first, theirs.label + first, position, leeway)
        return agreed

    def outermost(self) -> list[float]:
        """The furthest view on each side is the hardest test, and sees what the other cannot."""
        return [t for t in (min(0, *self.views), max(0, *self.views)) if t]

    def trusted(self, cost: Tensor, best: Tensor, agreed: Tensor) -> Tensor:
        """Which matches to keep."""
        return agreed

    def weights(self) -> Tensor:
        return edge_weights(self.image.detach(), _LEAST_WEIGHT)

    def with_holes_filled(self, cost: Tensor, best: Cheapest, valid: Tensor) -> Matches:
        guess = fill_from_background(best.label.to(self.image), valid)
        return Matches(pulled_in_holes(cost, guess, valid), self.weights(), guess, valid, best.lead)

    def read_out(self, p: Tensor, matches: Matches) -> tuple[Tensor, Tensor]:
        """From the labels' probabilities to a disparity, and where that is valid."""
        votes = self.votes(p)
        label = median_label(votes)
        valid = matches.valid & ((label - matches.guess).abs() <= 1)
        return refined(votes, matches.cost, label, valid) + self.labels[0], valid

    def votes(self, p: Tensor) -> Tensor:
        return aggregate(p, self.image, *_VOTING)

    def finished(self, p: Tensor, matches: Matches) -> Map:
        disparity, valid = self.read_out(p, matches)
        # The confidence was fitted to the leads of path costs.
        evidence = Evidence(
            self.image,
            self.views,
            disparity,
            disparity,
            valid,
            (_PATH_SCALE * matches.lead).clamp_max(1),
        )
        return Map(disparity, valid, partial(confidence, evidence))

    def _image_at(self, position: float) -> Tensor:
        return self.views[position] if position else self.image


class SlantedMatcher(FlatMatcher):
    """It takes costs along paths, and fits planes to the labelling's map.

    The labelling sees the views without their noise, and the planes see them as they are.
    """

    def __init__(
        self, image: Tensor, views: Mapping[float, Tensor], labels: range, cost: MatchingCost
    ) -> None:
        self._given, self._noise = (image, views), noise_level(image)
        quiet = {t: without_grain(view, noise_level(view)) for t, view in views.items()}
        super().__init__(without_grain(image, self._noise), quiet, labels, cost)

    def smoothed(self, raw: Tensor, position: float) -> Tensor:
        image, scale = self._image_at(position).detach(), 1 + self._noise / _TOLLS_NOISE
        tolls = Tolls(*(scale * _tolls(image.diff(dim=dim).abs().amax(1)) for dim in (3, 2)))
        return path_costs(aggregate(raw, image, *_BEFORE_PATHS), tolls)

    def votes(self, p: Tensor) -> Tensor:
        return aggregate(p, self.image, *_AFTER_PATHS)

    def weights(self) -> Tensor:
        return _PATH_SCALE * super().weights()

    def finished(self, p: Tensor, matches: Matches) -> Map:
        (image, views), (labelled, valid) = self._given, self.read_out(p, matches)
        details = Details(image, views)
        fitted = along_planes(image, details, labelled, valid)
        disparity = with_wide_planes(image, details, fitted, valid)
        evidence = Evidence(image, views, disparity, labelled, valid, matches.lead)
        return Map(disparity, valid, partial(confidence, evidence))


def _tolls(change: Tensor) -> Tensor:
    """They are low across the image's edges."""
    tolls = [toll * weakened(change, contrast, _LEAST_WEIGHT) for toll, contrast in _TOLLS]
    return torch.stack(tolls, 1)
