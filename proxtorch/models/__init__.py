"""Imaging models as layers."""

from proxtorch.models._multilabel.layer import MultiLabel
from proxtorch.models._mumford_shah.layer import MumfordShah, MumfordShahResult
from proxtorch.models._nltv.layer import NLTV, NLTVResult
from proxtorch.models._nltv.similarity import PatchSimilarity
from proxtorch.models._tgv import TGV
from proxtorch.models._total_variation import TotalVariation
from proxtorch.models.stereo import ContinuousDisparity, Disparity

__all__ = [
    "NLTV",
    "TGV",
    "ContinuousDisparity",
    "Disparity",
    "MultiLabel",
    "MumfordShah",
    "MumfordShahResult",
    "NLTVResult",
    "PatchSimilarity",
    "TotalVariation",
]
