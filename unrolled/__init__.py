"""Learning on top of proxtorch: tuning weights, unrolling solvers, and small trained models."""

from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._networks.stereo import LearnedDisparity
from unrolled._tuning.tune import tune
from unrolled._unrolled import Unrolled
from unrolled._weights import load, save

__all__ = [
    "LearnedDenoiser",
    "LearnedDisparity",
    "LearnedMumfordShah",
    "Unrolled",
    "load",
    "save",
    "tune",
]
