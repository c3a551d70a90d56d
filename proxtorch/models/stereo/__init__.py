"""Disparity from rectified views: the recommended pipeline, and the parts to build your own."""

from proxtorch.models.stereo._continuous.layer import ContinuousDisparity, ContinuousDisparityResult
from proxtorch.models.stereo._costs import (
    CensusCost,
    CorrelationCost,
    FeatureCost,
    MatchingCost,
    PowerCost,
)
from proxtorch.models.stereo._disparity import Disparity, DisparityResult
from proxtorch.models.stereo._range import estimate_range
from proxtorch.models.stereo._volume import cost_volume, visibility

__all__ = [
    "CensusCost",
    "ContinuousDisparity",
    "ContinuousDisparityResult",
    "CorrelationCost",
    "Disparity",
    "DisparityResult",
    "FeatureCost",
    "MatchingCost",
    "PowerCost",
    "cost_volume",
    "estimate_range",
    "visibility",
]
