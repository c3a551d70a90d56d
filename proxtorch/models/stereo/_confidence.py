"""The chance that a pixel's disparity is right, by a small network of ten clues."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._surfaces import Planes, Support, trust_in
from proxtorch.models.stereo._warping import Details, local_maximum, local_mean, resampled, slope

# `benchmarks/fit_confidence.py` fits these on training scenes. A hidden unit has a weight for each
# clue and a constant, and the output one for each unit and a constant.
_HIDDEN = (
    (0.41, 0.16, -0.37, 0.06, -0.31, -0.47, -0.36, -0.08, 0.4, 0.08, -1.89),
    (-0.71, -0.23, -0.26, -0.79, 0.05, -1.05, -0.11, 0.34, -0.1, -0.37, -4.5),
    (0.31, 0.41, -0.37, -1.25, 0.45, -0.25, 0.67, -0.03, -0.06, 0.61, 4.27),
    (-0.02, 0.86, 0.12, 0.29, -0.94, 0.92, 0.47, 1.12, 1.08, 0.01, 2.48),
    (0.36, 0.19, 0.64, -1.63, 0.13, -0.12, 0.02, -0.15, 0.0, -0.62, -4.12),
    (0.18, 0.17, 1.37, 0.44, 0.48, -0.43, 0.55, 0.18, -0.43, 0.24, 4.21),
    (0.16, -0.42, -0.77, 0.33, -0.52, -0.44, -0.43, 0.24, 1.04, 0.54, 2.88),
    (1.07, -0.17, 1.11, 0.2, 0.36, -0.75, 0.42, -0.06, -1.12, -0.51, -1.87),
)
_OUTPUT = (1.43, -1.06, -0.98, -1.03, 1.18, 1.32, 2.24, 1.36, 0.72)


class Evidence(NamedTuple):
    #: The views are standardised.
    image: Tensor
    views: Mapping[float, Tensor]
    disparity: Tensor
    #: The map before planes were fitted to it, and where the views agreed on that.
    labelled: Tensor
    valid: Tensor
    #: By how much the best label's cost was below its rivals'.
    lead: Tensor


def clues(evidence: Evidence) -> Tensor:
    """(B, H, W, 10): how well the map matches, how smooth it is, and how much texture there is."""
    image, views, disparity, labelled, valid, lead = evidence

    def around(x: Tensor, reach: float = 8.0, contrast: float = 0.1) -> Tensor:
        return aggregate(x, image, reach, contrast)

    misfit = Details(image, views).misfit
    own, beside = misfit(disparity), torch.minimum(misfit(disparity + 1), misfit(disparity - 1))
    colours = [
        (resampled(x, -t * disparity, 3) - image).abs().mean(1, True) for t, x in views.items()
    ]
    planes = Planes.of(image, disparity, Support(10.0, 0.1, torch.inf))
    found = (
        (0.03 + around(lead)).log(),
        lead,
        4 * around(beside - own, 4.0),
        (0.05 + around(own)).log(),
        (0.005 + local_mean(torch.stack(colours).amin(0), 3)).log(),
        (0.05 + around((disparity - labelled).abs().clamp_max(2))).log(),
        (0.1 + (planes.through(disparity, trust_in(valid, disparity)) - disparity).abs()).log(),
        (0.1 + (around(disparity, 4.0, 0.05) - disparity).abs()).log(),
        (0.2 + local_maximum(disparity, 3) + local_maximum(-disparity, 3)).log(),
        (1e-6 + around(slope(image.mean(1, keepdim=True), 3).square())).log() / 2,
    )
    return torch.cat(found, 1).movedim(1, 3)


def log_odds(found: Tensor, hidden: Tensor, output: Tensor) -> Tensor:
    return (found @ hidden[:, :-1].T + hidden[:, -1]).tanh() @ output[:-1] + output[-1]


def confidence(evidence: Evidence) -> Tensor:
    found = clues(evidence)
    return log_odds(found, found.new_tensor(_HIDDEN), found.new_tensor(_OUTPUT)).sigmoid()[:, None]
