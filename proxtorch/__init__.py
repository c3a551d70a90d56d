"""Differentiable optimization layers for PyTorch."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from proxtorch._runtime.warnings import ConvergenceWarning
    from proxtorch.kernels import backend
    from proxtorch.models import (
        NLTV,
        TGV,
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
    "TGV",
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
    "ConvergenceWarning": "_runtime.warnings",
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


class _OperatorsForExport:
    """Registers proxtorch's operators when PyTorch first gets ready to load an exported program.

    It sits among the import system's finders, and finds nothing. Registering at once would import
    torch.
    """

    reader = "torch._export.serde.serialize"

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> None:
        if name == cls.reader:
            import_module("proxtorch._library.operation")


if _OperatorsForExport.reader in sys.modules:
    import_module("proxtorch._library.operation")
else:
    sys.meta_path.insert(0, _OperatorsForExport)
