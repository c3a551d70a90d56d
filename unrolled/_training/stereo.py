"""Training a `LearnedDisparity` with several levels, through the whole slanted pipeline."""

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from proxtorch.metrics import bad_pixels
from proxtorch.models.stereo._readout import cheapest
from unrolled._networks.stereo.deep import LearnedMatcher
from unrolled._networks.stereo.layer import DEEP_STEPS, LearnedDisparity
from unrolled._networks.stereo.refiner import Round
from unrolled._training.optimizers import Descent, by_muon
from unrolled._training.shallow_stereo import Matching
from unrolled._training.stereo_crops import LABELS, random_crop
from unrolled._training.tasks import Batch

# How sharply the raw costs and the paths' turn into probabilities, and each one's share.
_RAW, _PATHS = (10.0, 0.15), (8.0, 0.5)
# The error at which the loss turns from linear to logarithmic, and the one that makes a pixel bad.
_KNEE, _BAD = 0.3, 0.5
# The shares of a hidden pixel, of a round before the last, of the candidates and of the confidence.
_HIDDEN, _EARLIER, _CANDIDATES, _CONFIDENCE = 0.4, 0.4, 0.25, 0.2


class DeepMatching(Matching):
    steps, batch, crop, rate = 8000, 1, 96, 1.5e-3
    measure = "bad-0.5, %"

    def new_model(self) -> nn.Module:
        return LearnedDisparity(features=24, iterations=DEEP_STEPS, levels=4)

    def descent(self, model: nn.Module) -> Descent:
        return by_muon(model)

    def draw(self, example: Tensor, crop: int) -> Batch:
        return tuple(random_crop(example, crop))

    def loss(self, model: LearnedDisparity, batch: Batch) -> Tensor:
        """The errors of the refiner's rounds, and the cross-entropies of the costs.

        The first alone would teach nothing where the best label is far from the truth.
        """
        _, _, truth, seen = batch
        costs, rounds = _run(model, batch)
        share = ~truth.isnan() * torch.where(seen, 1, _HIDDEN)
        truth = truth.nan_to_num()
        loss = sum(
            (1 if each is rounds[-1] else _EARLIER) * share * _misfit(each, truth)
            for each in rounds
        )
        below = truth.floor().clamp(0, LABELS - 2)
        around = torch.cat([below, below + 1], 1).long()
        for volume, (sharpness, part) in zip(costs, (_RAW, _PATHS), strict=True):
            lower, upper = (-sharpness * volume).log_softmax(1).gather(1, around).split(1, 1)
            loss = loss - part * seen * torch.lerp(lower, upper, truth - below)
        return torch.as_tensor(loss).mean((1, 2, 3))

    def score(self, model: LearnedDisparity, batch: Batch) -> Tensor:
        _, _, truth, seen = batch
        found = _run(model, batch)[1][-1].disparity
        return bad_pixels(found, truth.where(seen, torch.nan), _BAD)


def _run(model: LearnedDisparity, batch: Batch) -> tuple[tuple[Tensor, Tensor], list[Round]]:
    """The raw costs and the paths', and the refiner's rounds. A crop is standardised already."""
    left, right, _, _ = batch
    matcher = LearnedMatcher(left, {1.0: right}, range(LABELS), model.encoder, model.refiner)
    cost = matcher.smoothed(matcher.raw, 0)
    best = cheapest(cost)
    matches = matcher.with_holes_filled(cost, best, matcher.agreed(matcher.raw, best.label, 1))
    labelling = model._layer(LABELS - 1, 0).labelling
    p = labelling(matches.cost, weights=matches.weights, start=matches.guess)
    return (matcher.raw, cost), matcher.rounds(*matcher.read_out(p, matches), matches.lead)


def _misfit(found: Round, truth: Tensor) -> Tensor:
    def price(disparity: Tensor) -> Tensor:
        return ((disparity - truth).abs() / _KNEE).log1p()

    # Every candidate learns a little, so that one that is passed over can still improve.
    expected = ((found.shares + 0.1) * price(found.candidates)).sum(1, keepdim=True)
    is_right = ((found.disparity - truth).abs() <= _BAD).to(truth)
    doubt = binary_cross_entropy_with_logits(found.log_odds, is_right, reduction="none")
    return price(found.disparity) + _CANDIDATES * expected + _CONFIDENCE * doubt
