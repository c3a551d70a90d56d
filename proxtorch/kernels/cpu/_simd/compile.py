"""The options that kernels are compiled with, and their cache on disk."""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from proxtorch.kernels.cpu._simd.disk import KernelCache
from proxtorch.kernels.cpu._simd.pipeline import Pipeline
from proxtorch.kernels.cpu._simd.target import HAS_WIDE_REGISTERS

_OPTIONS = {
    "error_model": "numpy",
    # No "nnan" or "ninf": NaN and infinite input must behave as in PyTorch.
    "fastmath": {"contract"},
    # Kernels allocate nothing, so they need no reference counts and cannot fail.
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": Pipeline,
}


_ROOT = Path(__file__).parents[4]
# No code of these modules is ever compiled into a kernel.
_HOST_ONLY = re.compile(r"proxtorch\.(_.*|kernels|.*\.(_fused|_layout|_operator|disk))")


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """A module's text, and the names that it imports from this package, which may be modules."""
    stem = _ROOT.joinpath(*module.split("."))
    paths = [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]
    text = paths[0].read_text("utf-8") if paths else ""
    imports = re.findall(r"^from (proxtorch[\w.]*) import (\([^)]*|.*)", text, re.MULTILINE)
    members = [f"{home}.{name}" for home, names in imports for name in re.findall(r"\w+", names)]
    return text, [home for home, _ in imports] + members


def _digest(modules: Iterable[str]) -> str:
    """Numba notices only changes to a kernel's own file, not to the code that it imports."""
    texts, waiting = {}, list(modules)
    while waiting:
        if (module := waiting.pop()) not in texts and not _HOST_ONLY.fullmatch(module):
            texts[module], imported = _source(module)
            waiting += imported
    return hashlib.sha256("".join(sorted(texts.values())).encode()).hexdigest()[:12]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into its callers, as any that handles packs must be."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def cached(function: Any, name: str, uses: Iterable[str]) -> Any:
    """Compile an entry point, and keep it on disk under `name` where that is possible."""
    copy = FunctionType(function.__code__, function.__globals__)
    lanes = "wide" if HAS_WIDE_REGISTERS else "narrow"
    copy.__qualname__ = f"{name}_{lanes}_{_digest([function.__module__, *uses])}"
    dispatcher = numba.njit(copy, **_OPTIONS)
    with suppress(RuntimeError, OSError):  # There may be nowhere to write.
        dispatcher._cache = KernelCache(copy)
    return dispatcher
