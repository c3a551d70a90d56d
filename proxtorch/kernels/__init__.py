"""Fused kernels, and the one place that picks a back end. Only `backend` is public."""

import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from proxtorch._runtime import threads  # noqa: F401  (it must load before any fork)
from proxtorch._runtime.backend import backend, current_backend, refuse_unfused
from proxtorch._runtime.context import is_hollow
from proxtorch._runtime.gate import obstacle

__all__ = ["backend"]

#: The kernels' folder for each type of device.
_FOLDERS = {"cpu": "cpu", "cuda": "cuda"}


def find_kernels(family: str, x: Tensor, *others: Tensor | None) -> Any:
    """The module of `family`'s kernels for tensors like `x`, or None for the plain path.

    `others` are all the other tensors that the kernels would read.
    """
    if current_backend() == "torch" or torch.compiler.is_dynamo_compiling():
        return None
    folder = _FOLDERS.get(x.device.type)
    if folder is None or x.dtype not in (torch.float32, torch.float64) or x.numel() == 0:
        return None
    cause = obstacle(x, *others)
    if cause is None:
        return _module(folder, family)
    # Nothing runs on fake tensors, which is how torch.compile asks for shapes.
    if current_backend() == "fused" and not is_hollow(x) and _module(folder, family):
        refuse_unfused(f"the {family.replace('_', ' ')} operation on {cause}")
    return None


def cheap_output(like: Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """An `out=` for a large result of `like`, in memory that is cheaper to touch, if one may be."""
    kernels = None if like.requires_grad else find_kernels("volumes", like)
    return None if kernels is None else kernels.new_output(like, shape)


@cache
def _module(folder: str, family: str) -> ModuleType | None:
    name = f"proxtorch.kernels.{folder}.{family}"
    exists = (folder == "cpu" or _has_triton()) and find_spec(name) is not None
    return import_module(name) if exists else None


@cache
def _has_triton() -> bool:
    try:
        import_module("triton")
    except Exception as error:  # a broken install can raise anything
        if not (isinstance(error, ModuleNotFoundError) and error.name == "triton"):
            warnings.warn(
                f"Triton does not load, so CUDA takes the plain path: {error}", stacklevel=2
            )
        return False
    return True
