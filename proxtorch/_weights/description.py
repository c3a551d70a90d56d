"""Modules as their classes' names and arguments: JSON, and tensors by name.

Weight files and exported programs hold such descriptions. They name only public arguments, so they
outlast a change to a class's insides, and building one runs no code but the listed classes'.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from importlib import import_module
from inspect import Parameter, isclass, signature
from numbers import Real
from typing import Any

from torch import Tensor, nn

from proxtorch._weights.placeholders import Input, Schedule
from proxtorch._weights.weighted import Weighted

Json = dict[str, Any]
Kinds = Mapping[str, type]

_HOMES = ("linops", "terms", "solvers", "models", "models.stereo")
#: What `*`, `@` and `+` make of linear operators, and `Matrix` of a sparse tensor.
_PRIVATE = {"_base": ("_Multiple", "_Product", "_Total"), "_sparse": ("SparseMatrix",)}


class Undescribable(TypeError):
    """A part is a user's own function or class."""


@cache
def built_in_kinds() -> dict[str, type]:
    homes = [import_module(f"proxtorch.{name}") for name in _HOMES]
    found = [getattr(home, name) for home in homes for name in home.__all__]
    for home, names in _PRIVATE.items():
        found += [getattr(import_module(f"proxtorch.linops.{home}"), name) for name in names]
    modules = [kind for kind in found if isclass(kind) and issubclass(kind, nn.Module)]
    return {_name(kind): kind for kind in (*modules, homes[0].NonlocalGraph)}


@dataclass
class Describer:
    """It gathers the tensors of all that it describes."""

    kinds: Kinds
    #: If not, a learned weight is described as the tensor that it now is, with its gradient.
    keeps_learning: bool = True
    tensors: dict[str, Tensor] = field(default_factory=dict)
    #: The tensors that may hold infinities, such as a box's ends.
    unbounded: set[str] = field(default_factory=set)

    def module(self, module: object, prefix: str = "") -> Json:
        kind = _class_of(module)
        if self.kinds.get(_name(kind)) is not kind:
            raise Undescribable(f"its own {prefix[:-1] or 'class'}, a {kind.__name__}")
        if getattr(module, "_steering", None) is not None:
            raise Undescribable("steps that another module takes")
        arguments = arguments_of(module)
        if not self.keeps_learning:
            arguments.pop("learn", None)
        for name, allowed in getattr(module, "_ranges", {}).items():
            if math.inf in allowed or -math.inf in allowed:
                self.unbounded.add(prefix + name)
        # A tensor argument is known by its name among the tensors alone.
        options = {name: self.value(x, prefix + name) for name, x in arguments.items()}
        kept = {k: x for k, x in options.items() if not isinstance(arguments[k], Tensor)}
        noise = getattr(module, "_noise_of", None)
        return {"kind": _name(kind), "options": kept} | ({"noise_of": dict(noise)} if noise else {})

    def value(self, x: object, path: str) -> object:
        if isinstance(x, Tensor):
            self.tensors[path] = x
            return {"tensor": path}
        if isinstance(x, Enum) and x is import_module("proxtorch.terms").INPUT:
            return {"input": True}
        if isinstance(x, Input):
            return {"named": x.name}
        if isinstance(x, Schedule):
            return {"schedule": [x.first, x.last, x.steps]}
        if x is None or isinstance(x, str | bool | Real):
            return x
        if isinstance(x, tuple | list | nn.ModuleList):
            return [self.value(part, f"{path}.{k}") for k, part in enumerate(x)]
        if isinstance(x, Mapping):
            return {"items": [[k, self.value(part, f"{path}.{k}")] for k, part in x.items()]}
        return self.module(x, f"{path}.")


@dataclass
class Builder:
    """The inverse of a `Describer`."""

    kinds: Kinds
    tensors: Mapping[str, Tensor | float]

    def module(self, description: Json, prefix: str = "") -> Any:
        kind = self.kinds[description["kind"]]
        # A later default must not reach into a file from before its option.
        arguments = {**getattr(kind, "_arguments_if_unstated", {}), **description["options"]}
        arguments = {name: self.value(x, prefix + name) for name, x in arguments.items()}
        positional = []
        for name, parameter in _parameters(kind):
            if prefix + name in self.tensors:
                arguments[name] = self.tensors[prefix + name]
            if parameter.kind is Parameter.VAR_POSITIONAL:
                positional = arguments.pop(name)
        module = kind(*positional, **arguments)
        if "noise_of" in description:
            module._noise_of = {name: float(x) for name, x in dict(description["noise_of"]).items()}
        return module

    def value(self, x: object, path: str) -> Any:
        match x:
            case {"tensor": name}:
                return self.tensors[name]
            case {"input": True}:
                return import_module("proxtorch.terms").INPUT
            case {"named": name}:
                return Input(name)
            case {"schedule": [first, last, steps]}:
                return Schedule(first, last, steps)
            case {"items": items}:
                return {k: self.value(part, f"{path}.{k}") for k, part in items}
            case dict():
                return self.module(x, f"{path}.")
            case list():
                return [self.value(part, f"{path}.{k}") for k, part in enumerate(x)]
        return x


def arguments_of(module: object) -> dict[str, object]:
    """What would make it again as it is now.

    Each argument is the weight, option or attribute of its name, unless the module's own
    `_arguments_now` gives it. One that is none of these was left at its default.
    """
    found: dict[str, object] = {}
    options = getattr(module, "_options", {})
    for name, _ in _parameters(_class_of(module)):
        if isinstance(module, Weighted) and name in module._ranges:
            found[name] = module._weight(name)
        elif isinstance(module, Weighted) and name == "learn":
            found[name] = module._learned_names()
        elif isinstance(module, Weighted) and name in module._placeholders:
            found[name] = module._placeholders[name][0]
        elif name in getattr(module, "_awaited", ()):
            found[name] = import_module("proxtorch.terms").INPUT
        elif name in options or hasattr(module, name):
            found[name] = options[name] if name in options else getattr(module, name)
    return found | getattr(module, "_arguments_now", dict)()


def _parameters(kind: type) -> Iterator[tuple[str, Parameter]]:
    """Those of the constructor, and of each base's that it hands its other options to."""
    for base in kind.__mro__:
        if base is nn.Module:
            return
        if "__init__" in vars(base):
            _, *own = signature(vars(base)["__init__"]).parameters.values()
            yield from ((p.name, p) for p in own if p.kind is not Parameter.VAR_KEYWORD)
            if not own or own[-1].kind is not Parameter.VAR_KEYWORD:
                return


def _class_of(x: object) -> type:
    """Without the subclasses that FSDP and `parametrize` slip under a module."""
    slipped = ("torch.distributed", "torch.nn.utils.parametrize")
    return next(kind for kind in type(x).__mro__ if not kind.__module__.startswith(slipped))


def _name(kind: type) -> str:
    return kind.__name__.lstrip("_")
