"""A network that moves a disparity map onto planes, whose supports and weights it chooses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from proxtorch.linops._stencils import gradient
from proxtorch.models.stereo import visibility
from proxtorch.models.stereo._aggregation import Links
from proxtorch.models.stereo._surfaces import Planes
from proxtorch.models.stereo._warping import Details, cubic, local_mean, resampled
from unrolled._networks.blocks import bounded, dilated_stack, silenced
from unrolled._networks.hourglass import Hourglass

_ROUNDS, _CLUES = 2, 19
# The log-odds of a link for the narrow planes and for the wide ones, and what a jump takes off.
_LINKS, _CUT = (0.5, 3.5), 7.0
# How far a pixel may move on its own, and the largest log of a weight.
_FURTHEST_MOVE, _FURTHEST_WEIGHT = 3.0, 7.0
# How much a pixel that was filled in counts, before the network has its say.
_FILLED = 0.2


class Scene(NamedTuple):
    #: The views are standardised.
    image: Tensor
    views: Mapping[float, Tensor]
    details: Details
    labels: range
    cost: Tensor
    #: Which matches the views agreed on, and by how much each led its rivals.
    valid: Tensor
    lead: Tensor

    def costs_around(self, disparity: Tensor, reach: int) -> Tensor:
        """Those at each whole number of labels from the map, up to `reach` either way."""
        place = disparity - self.labels[0]
        below = place.detach().floor()
        offsets = torch.arange(-reach - 1, reach + 3, device=place.device)[:, None, None]
        taps = self.cost.gather(1, (below.long() + offsets).clamp(0, len(self.labels) - 1))
        before, low, high, after = (taps[:, k : k + 2 * reach + 1] for k in range(4))
        return cubic(before, low, high, after, place - below)


class Round(NamedTuple):
    disparity: Tensor
    #: That it is right to within half a pixel.
    log_odds: Tensor
    #: (B, 3, H, W): the pixel's own estimate and the two planes', and the share that each has.
    candidates: Tensor
    shares: Tensor


class Refiner(nn.Module):
    """What it sees of the map counts as fixed, and what it sees of the costs does not."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        width = widths[0]
        self.look = nn.Conv2d(_CLUES, width, 3, padding=1)
        self.recall = nn.Conv2d(width, width, 1)
        self.trunk = Hourglass(widths, depth=1)
        self.plan = silenced(nn.Sequential(nn.Conv2d(width, 1 + 3 * len(_LINKS), 3, padding=1)))
        self.summary = nn.Conv2d(width, 8, 1)
        self.choose = silenced(dilated_stack(16, 16, 4, (1, 2, 1)))

    def forward(self, scene: Scene, hidden: Tensor, disparity: Tensor) -> list[Round]:
        rounds = []
        for _ in range(_ROUNDS):
            clues = self._as_input(_clues(scene, disparity.detach()))
            hidden = self.trunk(self.look(clues) + self.recall(hidden))
            candidates = _candidates(scene, disparity, self.plan(hidden).to(disparity).contiguous())
            merits = [self.summary(hidden).to(disparity), *_merits(scene, candidates.detach())]
            choice = 2 * self.choose(self._as_input(merits)).to(disparity).contiguous()
            shares = choice[:, :-1].softmax(1)
            disparity = (shares * candidates).sum(1, keepdim=True)
            rounds.append(Round(disparity, choice[:, -1:], candidates, shares))
        return rounds

    def _as_input(self, planes: list[Tensor]) -> Tensor:
        return torch.cat(planes, 1).to(self.look.weight.dtype, memory_format=torch.channels_last)


def _clues(scene: Scene, disparity: Tensor) -> list[Tensor]:
    """How well the map fits the costs and the views, and its own shape."""
    costs, jumps = scene.costs_around(disparity, 2), gradient(disparity)[:, 0]
    own = costs[:, 2:3]
    seen = torch.stack([visibility(disparity, t) for t in scene.views]).any(0)
    return [
        3 * own - 1,
        *((5 * (x - own)).asinh() for x in (costs[:, :2], costs[:, 3:])),
        *(2 * (jumps * sharpness).tanh() for sharpness in (2.0, 0.15)),
        *(2 * mask.to(own) - 1 for mask in (scene.valid, seen)),
        *((scene.lead * sharpness).tanh() for sharpness in (2.0, 10.0)),
        *_misfits(scene, disparity),
    ]


@torch.no_grad()
def _misfits(scene: Scene, disparity: Tensor) -> list[Tensor]:
    """The terms of Lucas and Kanade's step, and the differences of colour; means over the views."""
    terms, fits = [], scene.details.linearised(disparity)
    for (position, view), (change, error) in zip(scene.views.items(), fits, strict=True):
        warped = resampled(view, -position * disparity, 3)
        colour = (warped - scene.image).abs().mean(1, keepdim=True)
        terms.append(torch.cat([change * error, change.square(), error.square(), colour], 1))
    pull, weight, misfit, colour = torch.stack(terms).mean(0).split(1, 1)
    step = local_mean(pull, 3) / (local_mean(weight, 3) + 0.02)
    colours = (0.003 + colour).log() / 2 + 2, (0.003 + local_mean(colour, 3)).log() / 2 + 2
    return [
        (3 * pull).asinh(),
        (2 * weight).asinh(),
        (2 * misfit).asinh(),
        (3 * step).tanh(),
        *colours,
    ]


def _candidates(scene: Scene, disparity: Tensor, plan: Tensor) -> Tensor:
    """`plan` has each pixel's move, and then a log weight and two links for each kind of plane."""
    moved = disparity + bounded(plan[:, :1], _FURTHEST_MOVE)
    cuts = _CUT * (gradient(disparity.detach())[:, 0].square() / 2).tanh()
    found = [moved]
    for usual, own in zip(_LINKS, plan[:, 1:].split(3, 1), strict=True):
        weights = (_FILLED + scene.valid) * bounded(3 * own[:, :1], _FURTHEST_WEIGHT).exp()
        across, down = (usual - cuts + 3 * own[:, 1:]).sigmoid().split(1, 1)
        found.append(Planes(Links(across[..., :-1], down[..., :-1, :])).through(moved, weights))
    return torch.cat(found, 1).clamp(scene.labels[0], scene.labels[-1])


@torch.no_grad()
def _merits(scene: Scene, candidates: Tensor) -> list[Tensor]:
    """How far the candidates are apart, and what they cost."""
    own, narrow, wide = (scene.costs_around(x, 0) for x in candidates.split(1, 1))
    apart = (candidates - candidates.roll(1, 1)).abs()
    dearer = torch.cat([narrow, wide], 1) - own
    return [
        (0.1 + apart).log() + 1,
        (10 * dearer).asinh(),
        (10 * local_mean(dearer, 5)).asinh(),
        3 * own - 1,
    ]
