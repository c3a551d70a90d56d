"""A layer's call as text, which any process with proxtorch can run. `torch.export` stores it."""

import json
from typing import NamedTuple

from torch import Tensor

from proxtorch._weights.description import Builder, Describer, built_in_kinds

_VERSION = 1
_METHODS = ("forward", "solve")


class Exported(NamedTuple):
    text: str
    tensors: list[Tensor]


def export_call(method: str, args: tuple[object, ...], kwargs: dict[str, object]) -> Exported:
    """The layer is the first of `args`. Raises `Undescribable` for a user's own parts."""
    describer = Describer(built_in_kinds(), keeps_learning=False)
    call = {
        "version": _VERSION,
        "layer": describer.module(args[0], "layer."),
        "method": method,
        "args": describer.value(args[1:], "args"),
        "kwargs": describer.value(kwargs, "kwargs"),
        "tensors": list(describer.tensors),
    }
    return Exported(json.dumps(call, default=float), list(describer.tensors.values()))


def can_export(method: str) -> bool:
    return method in _METHODS


def run_exported(text: str, *tensors: Tensor) -> object:
    call = json.loads(text)
    if call["version"] > _VERSION or not can_export(call["method"]):
        raise ValueError("this program was exported by a newer proxtorch; upgrade proxtorch")
    builder = Builder(built_in_kinds(), dict(zip(call["tensors"], tensors, strict=True)))
    method = getattr(builder.module(call["layer"], "layer."), call["method"])
    return method(*builder.value(call["args"], "args"), **builder.value(call["kwargs"], "kwargs"))


def tensor_count(text: str) -> int:
    return len(json.loads(text)["tensors"])
