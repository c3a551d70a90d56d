"""Training a `LearnedDisparity` with one level on crops of stereo scenes."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate
from torchvision.transforms import v2

from proxtorch._tensors.batch import total
from proxtorch.io._examples import SCENES
from proxtorch.metrics import bad_pixels
from proxtorch.models.stereo import visibility
from proxtorch.models.stereo._default_cost import standardised
from proxtorch.models.stereo._readout import cheapest
from unrolled._networks.stereo.layer import LearnedDisparity
from unrolled._training import files
from unrolled._training.stereo_crops import uniform
from unrolled._training.tasks import Batch, Task

# The right crop is shifted so that these few labels cover most of the left one's disparities.
_LABELS, _ASPECT = 32, 3
# How sharply the raw and the smoothed costs turn into probabilities, and each one's share.
_RAW, _SMOOTHED = (10.0, 0.3), (30.0, 0.5)
_WORST_ERROR, _LABELLING_SHARE = 3.0, 2.0
# More steps of the labelling would double the time, and teach little more.
_MOST_STEPS = 15


class Matching(Task[LearnedDisparity]):
    steps, batch, crop, rate = 2400, 1, 48, 2e-3
    layout, measure = SCENES, "bad-2, %"

    def __init__(self, truth_scale: float | None) -> None:
        self.truth_scale = truth_scale

    def new_model(self) -> nn.Module:
        return LearnedDisparity()

    def read(self, path: Path) -> Tensor:
        return files.read_scene(path, self.truth_scale)

    def draw(self, example: Tensor, crop: int) -> Batch:
        size, zoom = (crop, max(_ASPECT * crop, 2 * _LABELS)), uniform(1.0, 1.8)
        height, width = (
            min(round(zoom * a), b) for a, b in zip(size, example.shape[1:], strict=True)
        )
        rows = v2.RandomVerticalFlip()(v2.RandomCrop((height, example.shape[2]))(example))
        room, scale = rows.shape[2] - width, size[1] / width
        first = int(torch.randint(room + 1, ()))
        left, _, truth = rows[..., first : first + width].split(3)
        middle = truth.nanmedian().nan_to_num().item() - uniform(0.3, 0.7) * _LABELS / scale
        start = min(max(first - round(middle), 0), room)
        views = (v2.functional.resize(x, size) for x in (left, rows[3:6, :, start : start + width]))
        truth = interpolate(scale * (truth - (first - start))[None], size, mode="nearest-exact")
        seen, is_near = visibility(truth), (truth >= 0) & (truth <= _LABELS - 1)
        return *_degraded(*views), truth.where(is_near, torch.nan)[0], (seen & is_near)[0]

    def loss(self, model: LearnedDisparity, batch: Batch) -> Tensor:
        """The labelling's expected error, and the cross-entropies of the judge and the costs.

        The first alone would teach nothing where the pipeline drops a wrong match.
        """
        left, right, truth, seen = batch
        layer, known = model._layer(_LABELS - 1, 0), ~truth.isnan()
        matcher = model._matcher(standardised(left), {1.0: standardised(right)}, range(_LABELS))
        raw = matcher.raw_cost()
        cost = matcher.smoothed(raw, 0)
        best = cheapest(cost)
        odds = model.judge(matcher.image, cost, best.label, matcher.agreed(raw, best.label, 1))
        matches = matcher.with_holes_filled(cost, best, odds > 0)
        layer.iterations = min(layer.iterations, _MOST_STEPS)
        hints = {"weights": matches.weights, "start": matches.guess}
        p = layer.labelling(matches.cost, lam=model._lam(left), **hints)
        errors = (
            torch.arange(_LABELS, dtype=p.dtype, device=p.device)[:, None, None]
            - truth.nan_to_num()
        ).abs()
        loss = _LABELLING_SHARE * total(known * p * errors.clamp_max(_WORST_ERROR))
        is_right = ((best.label - truth).abs() <= 1).to(odds)
        loss = loss + total(
            known * binary_cross_entropy_with_logits(odds, is_right, reduction="none")
        )
        for volume, (sharpness, share) in ((raw, _RAW), (cost, _SMOOTHED)):
            likelihood = (-sharpness * volume).log_softmax(1)
            loss = loss - share * total(seen * (1 - errors).relu() * likelihood)
        return loss / truth[0].numel()

    def score(self, model: LearnedDisparity, batch: Batch) -> Tensor:
        left, right, truth, _ = batch
        return bad_pixels(model(left, right, _LABELS - 1), truth)


def _degraded(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """With other colours, and with light, rectification and noise that differ between the views."""
    pair = v2.RandomChannelPermutation()(torch.stack([left, right]))
    pair = v2.RandomGrayscale(0.1)(v2.ColorJitter(0.3, (0.4, 1.2), 0.4)(pair))
    left, right = v2.RandomApply([v2.GaussianBlur(5, (0.4, 1.2))], 0.25)(pair)
    below = torch.cat([right[:, 1:], right[:, -1:]], 1)
    right = torch.lerp(right, below, uniform(0, 0.7) ** 2) ** uniform(0.85, 1.18)
    light = interpolate(torch.randn(1, 1, 2, 4), right.shape[1:], mode="bilinear")[0]
    right = right * (uniform(0, 0.5) ** 2 * light).exp()
    noise = v2.GaussianNoise(sigma=uniform(0.03, 0.11) ** 2)
    # Demosaicing leaves a faint pattern that is the same in both views, and invites false matches.
    height, width = left.shape[1:]
    pattern = (
        uniform(0, 0.07) ** 2 * torch.randn(3, 2, 2).repeat(1, height, width)[:, :height, :width]
    )
    return noise(left + pattern), noise(right + pattern)
