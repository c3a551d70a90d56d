"""The design with several levels: learned features, tolls and planes, in the slanted pipeline."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from proxtorch.models.stereo import cost_volume
from proxtorch.models.stereo._default_cost import BlendedCost
from proxtorch.models.stereo._matching import FlatMatcher, Map, Matches
from proxtorch.models.stereo._semi_global import Tolls, path_costs
from proxtorch.models.stereo._warping import Details
from unrolled._networks.blocks import bounded, silenced
from unrolled._networks.hourglass import Hourglass
from unrolled._networks.stereo.correlation import Opposition
from unrolled._networks.stereo.inputs import colours_and_detail
from unrolled._networks.stereo.refiner import Refiner, Round, Scene

# The toll of a step, and what a jump costs beyond that, before the network changes them.
_STEP, _JUMP = 0.4, 1.5
# The penalty's weight, and the classical cost's share beside the learned one.
_WEIGHT, _CLASSICAL = 3.0, 0.3
# The network changes a toll or a weight by at most e to this power.
_FURTHEST = 4.0


class Sight(NamedTuple):
    """What the encoder makes of one view."""

    #: Of unit length, to match by.
    features: Tensor
    tolls: Tolls
    #: The labelling's.
    weights: Tensor
    #: The last hidden layer, which the refiner starts from.
    context: Tensor


class Encoder(nn.Module):
    def __init__(self, widths: Sequence[int], features: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(6, widths[0], 3, padding=1, padding_mode="replicate")
        self.trunk = Hourglass(widths, depth=1)
        self.features = nn.Conv2d(widths[0], features, 1)
        self.prices = silenced(nn.Sequential(nn.Conv2d(widths[0], 5, 3, padding=1)))

    def forward(self, image: Tensor) -> Sight:
        context = self.trunk(self.first(colours_and_detail(image, self.first.weight)))
        factors = bounded(2 * self.prices(context).to(image), _FURTHEST).exp().contiguous()
        steps = _STEP * factors[:, :2]
        across, down = torch.stack([steps, steps + _JUMP * factors[:, 2:4]], 2).unbind(1)
        tolls = Tolls(across[..., :-1], down[..., :-1, :])
        features = normalize(self.features(context).to(image))
        return Sight(features, tolls, _WEIGHT * factors[:, 4:], context)


class LearnedMatcher(FlatMatcher):
    def __init__(
        self,
        image: Tensor,
        views: Mapping[float, Tensor],
        labels: range,
        encoder: Encoder,
        refiner: Refiner,
    ) -> None:
        super().__init__(image, views, labels, BlendedCost())
        self.refiner = refiner
        self.sights = {t: encoder(view) for t, view in {0.0: image, **views}.items()}
        #: The refiner reads it too, so it is kept.
        self.raw = self._blended_cost()

    def _blended_cost(self) -> Tensor:
        theirs = {t: self.sights[t].features for t in self.views}
        learned = cost_volume(self.sights[0].features, theirs, self.labels, Opposition())
        with torch.no_grad():
            classical = super().raw_cost()
        return learned.add(classical, alpha=_CLASSICAL)

    def raw_cost(self) -> Tensor:
        return self.raw

    def smoothed(self, raw: Tensor, position: float) -> Tensor:
        return path_costs(raw, self.sights[position].tolls)

    def weights(self) -> Tensor:
        return self.sights[0].weights

    def votes(self, p: Tensor) -> Tensor:
        return p

    def rounds(self, start: Tensor, valid: Tensor, lead: Tensor) -> list[Round]:
        """The refiner's, from the labelling's map."""
        with torch.no_grad():
            details = Details(self.image, self.views)
        scene = Scene(self.image, self.views, details, self.labels, self.raw, valid, lead)
        return self.refiner(scene, self.sights[0].context, start)

    def finished(self, p: Tensor, matches: Matches) -> Map:
        start, valid = self.read_out(p, matches)
        last = self.rounds(start, valid, matches.lead)[-1]
        return Map(last.disparity, valid, last.log_odds.sigmoid)
