"""The chance that a pixel's disparity is right, by a logistic model of a few clues."""

import torch
from torch import Tensor

from proxtorch.models.stereo._default_cost import standardised
from proxtorch.models.stereo._pyramid import enlarged
from proxtorch.models.stereo._surfaces import Fit
from proxtorch.models.stereo._warping import local_maximum, local_mean, slope

#: One for each clue, and a constant. `benchmarks/fit_confidence.py` fits them on training scenes.
_WEIGHTS = (-0.23, -0.37, -0.24, 2.39, -0.13, 0.23, -0.69, 0.15, 3.06, 0.06, -1.47)


def lead_over_rivals(cost: Tensor, label: Tensor) -> Tensor:
    """By how much this label's cost is below the least of those more than one label away."""
    near = (label + torch.arange(-1, 2, device=label.device)[:, None, None]).clamp(
        0, cost.shape[1] - 1
    )
    cost = cost.detach()
    return (cost.scatter(1, near, torch.inf).amin(1, keepdim=True) - cost.gather(1, label)).clamp(
        -1, 1
    )


def clues(
    left: Tensor, fit: Fit, valid: Tensor, labelled: Tensor, lead: Tensor, factor: int
) -> list[Tensor]:
    """The labelling's own map and its `lead` are reduced by `factor`."""
    (disparity, misfit), image = fit, standardised(left.to(lead))
    labelled, lead = factor * enlarged(labelled, factor, image), enlarged(lead, factor, image)
    spans = (local_maximum(disparity, side) + local_maximum(-disparity, side) for side in (3, 9))
    texture = local_mean(slope(image.mean(1, keepdim=True), 3).square(), 7)
    return [
        *((0.2 + span).log() for span in spans),
        *(local_mean(valid.to(image), side) for side in (3, 15)),
        *((0.03 + local_mean(misfit, side)).log() for side in (1, 7)),
        (0.1 + (disparity - labelled).abs()).log(),
        (20 * lead).tanh(),
        (5 * lead).tanh(),
        (1e-5 + texture).log(),
        torch.ones_like(disparity),
    ]


def confidence(evidence: list[Tensor]) -> Tensor:
    first, *others = (weight * clue for weight, clue in zip(_WEIGHTS, evidence, strict=True))
    return sum(others, first).sigmoid()
