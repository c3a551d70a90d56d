"""Fused kernels, and the one place that picks a back end. Only `backend` is public."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks import check_choice, is_readable, is_transformed
from proxtorch.kernels import _process  # noqa: F401  (it must load before any fork)

__all__ = ["backend"]


class _Choice(threading.local):
    name = "auto"


_choice = _Choice()


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose how the calling thread computes inside the `with` block.

    `"auto"`, the default, takes a fused kernel where one exists. `"torch"` forces the plain
    PyTorch reference.
    """
    check_choice("backend", name, ("auto", "torch"))
    previous, _choice.name = _choice.name, name
    try:
        yield
    finally:
        _choice.name = previous


def current_backend() -> str:
    return _choice.name


def find_kernels(family: str, x: Tensor) -> Any:
    """The module of `family`'s kernels for tensors like `x`, or None for the plain path."""
    if _choice.name == "torch" or x.device.type != "cpu" or x.numel() == 0:
        return None
    if x.dtype not in (torch.float32, torch.float64) or not is_readable(x) or is_transformed():
        return None
    return import_module(f"proxtorch.kernels.cpu.{family}")
