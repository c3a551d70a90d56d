"""Taking modules and arguments apart into constants and tensors, in code that Dynamo can trace."""

import inspect
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from enum import Enum
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from proxtorch._library.attributes import attributes

#: Nested tuples of constants, with a tensor's position in a list in its place.
Structure = tuple[Any, ...]

_CONSTANTS = (str, bool, type(None), type, Enum, torch.dtype, torch.device, BuiltinFunctionType)
# The backward pass would run them again, with another mask or a second update.
_UNREPEATABLE = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._NormBase)
# What every module has, and is empty unless it has hooks.
_BLANK = {name: type(x) for name, x in vars(nn.Module()).items() if isinstance(x, dict | set)}


def take_apart(x: Any, tensors: list[Tensor]) -> Structure:
    """It appends x's tensors to the list."""
    if isinstance(x, Tensor):
        tensors.append(x)
        return "tensor", len(tensors) - 1
    if isinstance(x, FunctionType):
        if x.__closure__ is not None:  # it may hide a tensor
            return ("unknown",)
        # Dynamo tells functions apart by their code alone, unless it sees their defaults read.
        return "function", x, take_apart((x.__defaults__, x.__kwdefaults__), [])
    if isinstance(x, MethodType):
        name = x.__func__.__name__
        named = getattr(x.__self__, name, None)
        if not isinstance(named, MethodType) or named.__func__ is not x.__func__:
            return ("unknown",)  # its name leads to another method, or to none
        return "method", name, take_apart(x.__self__, tensors)
    if isinstance(x, _CONSTANTS):
        return "constant", x
    if isinstance(x, (int, float)):  # Dynamo makes a symbol of a number that has changed
        return "constant", torch.fx.experimental.symbolic_shapes.guard_scalar(x)
    if type(x) is tuple:  # Dynamo cannot hand this type back
        return "tuple", None, *[take_apart(part, tensors) for part in x]
    if isinstance(x, (tuple, list, set)):
        return "sequence", type(x), *[take_apart(part, tensors) for part in x]
    if isinstance(x, dict):
        items = [take_apart(item, tensors) for item in x.items()]
        return (
            ("sequence", OrderedDict, *items)
            if isinstance(x, OrderedDict)
            else ("dict", None, *items)
        )
    if isinstance(x, _UNREPEATABLE) and x.training:
        return ("unknown",)
    is_object = isinstance(x, nn.Module) or hasattr(x, "_is_plain_data")
    if is_object or is_dataclass(x):
        pairs = [(k, v) for k, v in attributes(x) if k not in _BLANK or len(v) > 0]  # type: ignore[arg-type]
        return (
            "object" if is_object else "record",
            type(x),
            *[take_apart(item, tensors) for item in pairs],
        )
    return ("unknown",)


def put_together(structure: Structure, tensors: Sequence[Tensor]) -> Any:
    tag, kind, *parts = structure
    if tag == "tensor":
        return tensors[kind]
    if tag in ("constant", "function"):
        return kind
    values = [put_together(part, tensors) for part in parts]
    if tag == "method":
        return getattr(values[0], kind)
    if tag == "tuple":
        return tuple(values)
    if tag == "dict":
        return dict(values)
    if tag == "sequence":
        return kind(*values) if hasattr(kind, "_fields") else kind(values)
    if tag == "record":
        return kind(**dict(values))
    whole = object.__new__(kind)
    vars(whole).update({name: empty() for name, empty in _BLANK.items()} | dict(values))
    return whole


def is_complete(structure: Structure) -> bool:
    """Whether it hides no tensor, as a function's globals and defaults may."""
    return all(_is_known(*node) for node in _nodes(structure))


def has_setting(structure: Structure, name: str, value: object) -> bool:
    """Whether any object in it has an attribute of this name and constant value."""
    pair = ("tuple", None, ("constant", name), ("constant", value))
    return any(node == pair for node in _nodes(structure))


def code_in(structure: Structure) -> list[object]:
    """Its classes, functions and other constants that no `repr` can tell from their namesakes."""
    return [
        kind
        for _, kind, *_ in _nodes(structure)
        if kind is not None and type(kind) not in (str, bool, int, float, torch.dtype, torch.device)
    ]


def _nodes(structure: Structure) -> Iterator[Structure]:
    yield structure
    for part in structure[2:]:
        yield from _nodes(part)


def _is_known(tag: str, kind: object = None, *parts: Structure) -> bool:
    if isinstance(kind, BuiltinFunctionType):  # it may be a tensor's method
        return isinstance(kind.__self__, ModuleType | type | None) or _is_trusted(kind)
    if tag != "function":
        return tag != "unknown"
    assert isinstance(kind, FunctionType)
    if any(node[0] == "tensor" for part in parts for node in _nodes(part)):
        return False
    if _is_trusted(kind):
        return True
    used = inspect.getclosurevars(kind).globals.values()
    return all(isinstance(x, ModuleType | BuiltinFunctionType) for x in used)


def _is_trusted(function: FunctionType | BuiltinFunctionType) -> bool:
    return (function.__module__ or "").split(".")[0] in ("proxtorch", "unrolled", "torch")
