"""The options that kernels are compiled with, and their cache on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

_OPTIONS = {
    "error_model": "numpy",
    # No "nnan" or "ninf": NaN and infinite input must behave as in PyTorch.
    "fastmath": {"contract"},
    # Kernels allocate nothing, so they need no reference counts and cannot fail.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def _digest_sources() -> str:
    """Numba notices only changes to a kernel's own file, not to the code that it calls."""
    package = Path(__file__).parents[3]
    paths = [*package.glob("kernels/cpu/**/*.py"), *package.glob("functional/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


_SOURCES = _digest_sources()


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into its callers, as any that handles packs must be."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def cached(function: Any, name: str) -> Any:
    """Compile an entry point, and keep it on disk under `name` where that is possible."""
    copy = FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{name}_{_SOURCES}"
    try:
        return numba.njit(copy, cache=True, **_OPTIONS)
    except RuntimeError:  # nowhere to write
        return numba.njit(copy, **_OPTIONS)
