"""Learning on top of proxtorch: tuning weights, unrolling solvers, and small trained models."""

from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._networks.nltv import LearnedNLTV
from unrolled._networks.stereo.layer import LearnedDisparity
from unrolled._prior.layer import LearnedPrior
from unrolled._tuning.tune import tune
from unrolled._unrolled import Unrolled
from unrolled._weights import load, save

__all__ = [
    "LearnedDenoiser",
    "LearnedDisparity",
    "LearnedMumfordShah",
    "LearnedNLTV",
    "LearnedPrior",
    "Unrolled",
    "load",
    "save",
    "tune",
]
