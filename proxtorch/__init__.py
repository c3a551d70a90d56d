"""Differentiable optimization layers for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from proxtorch._warnings import ConvergenceWarning
    from proxtorch.kernels import backend
    from proxtorch.models import (
        NLTV,
        ContinuousDisparity,
        Disparity,
        MultiLabel,
        MumfordShah,
        PatchSimilarity,
        TotalVariation,
    )

__version__ = "0.1.0"
__all__ = [
    "NLTV",
    "ContinuousDisparity",
    "ConvergenceWarning",
    "Disparity",
    "MultiLabel",
    "MumfordShah",
    "PatchSimilarity",
    "TotalVariation",
    "backend",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = dict.fromkeys(__all__, "models") | {
    "ConvergenceWarning": "_warnings",
    "backend": "kernels",
}
_SUBMODULES = ("functional", "io", "linops", "metrics", "models", "solvers", "terms")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"proxtorch.{name}")
    if name in _HOMES:
        return getattr(import_module(f"proxtorch.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'proxtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
