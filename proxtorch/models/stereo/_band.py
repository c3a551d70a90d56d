"""Matching within a narrow band of labels around a map, whose costs follow the map's own slant."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._default_cost import BlendedCost
from proxtorch.models.stereo._surfaces import Planes, trust_in
from proxtorch.models.stereo._warping import local_maximum, resampled

# All were tuned on the training scenes. The pairs are `aggregate`'s reach and contrast.
_WITHIN, _BETWEEN = (4.0, 0.11), (2.0, 0.11)
# The band's labels on each side of the map, their spacing, and the cost of a pixel's distance.
_SIDE, _SPACING, _INERTIA = 2, 0.6, 0.01
# An enlarged map's edges may move within this square, if that saves this much of the cost.
_EDGE_SQUARE, _SAVING = 5, 0.02


class Band:
    """The views are standardised."""

    def __init__(self, image: Tensor, views: Mapping[float, Tensor]) -> None:
        self.image, self.views, self._cost = image, views, BlendedCost()
        self._own = self._cost.features(image)

    def costs(self, maps: Iterable[Tensor]) -> Tensor:
        """(B, Q, H, W): those of each map, in the view that suits it best."""

        def in_view(position: float, disparity: Tensor) -> Tensor:
            matched = resampled(self.views[position], -position * disparity, 3)
            theirs = self._cost.features(matched)
            fused = self._cost._whole_volume(self._own, theirs, [0])
            return self._cost.compare(self._own, theirs) if fused is None else fused[:, 0]

        return torch.stack(
            [torch.stack([in_view(t, x) for t in self.views]).amin(0) for x in maps], 1
        )

    def with_edges_placed(
        self, disparity: Tensor, valid: Tensor, found: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each pixel takes the surface that fits best: its own, one beside it, or that in `found`.

        It also says which pixels are then valid.
        """
        beside = (sign * local_maximum(sign * disparity, _EDGE_SQUARE) for sign in (1, -1))
        maps = disparity, *(torch.where(valid, x, disparity) for x in beside), found
        with torch.no_grad():
            costs = aggregate(self.costs(maps), self.image, *_BETWEEN)
            costs[:, 0] -= _SAVING
            best = costs.min(1, keepdim=True).indices
        chosen = torch.cat(maps, 1).gather(1, best)
        return chosen, valid | (chosen != disparity)

    def best_within(self, disparity: Tensor, valid: Tensor) -> Tensor:
        """The tip of the V through the least cost and its neighbours."""
        centre = Planes.of(self.image, disparity).through(disparity, trust_in(valid, disparity))
        maps = [centre + k * _SPACING for k in range(-_SIDE, _SIDE + 1)]
        costs = aggregate(self.costs(maps), self.image, *_WITHIN)
        costs = costs + _INERTIA * (torch.cat(maps, 1) - disparity).abs()
        best = costs.detach().min(1, keepdim=True).indices.clamp(1, 2 * _SIDE - 1)
        before, own, after = (costs.gather(1, best + k) for k in (-1, 0, 1))
        shift = (before - after) / (2 * (torch.maximum(before, after) - own).relu() + 1e-6)
        return centre + valid * _SPACING * (best - _SIDE + shift.clamp(-1, 1))
