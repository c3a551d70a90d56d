"""Imaging models as layers."""

from proxtorch.models._multilabel.layer import MultiLabel
from proxtorch.models._mumford_shah.layer import MumfordShah, MumfordShahResult
from proxtorch.models._nltv.layer import NLTV, NLTVResult
from proxtorch.models._nltv.similarity import PatchSimilarity
from proxtorch.models._total_variation import TotalVariation

__all__ = [
    "NLTV",
    "MultiLabel",
    "MumfordShah",
    "MumfordShahResult",
    "NLTVResult",
    "PatchSimilarity",
    "TotalVariation",
]
