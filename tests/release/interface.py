"""The public interface as plain data, and what counts as breaking it."""

import dataclasses
import inspect
from importlib import import_module

import typer.main

from proxtorch.cli._app import app_for

PACKAGES = (
    "proxtorch",
    "proxtorch.functional",
    "proxtorch.io",
    "proxtorch.linops",
    "proxtorch.metrics",
    "proxtorch.models",
    "proxtorch.models.stereo",
    "proxtorch.solvers",
    "proxtorch.terms",
    "unrolled",
)
OPERATORS = {"__add__", "__radd__", "__mul__", "__rmul__", "__matmul__", "__neg__", "__sub__"}


def _is_ours(kind):
    return kind.__module__.partition(".")[0] in ("proxtorch", "unrolled")


def parameters(function):
    """The signature's parts as Python writes them, such as ["x", "*", "dim=-1", "**options"]."""
    found, keywords = [], False
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not keywords:
            found.append("*")
        keywords |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        found.append(str(parameter.replace(annotation=parameter.empty)))
        if parameter.kind is parameter.POSITIONAL_ONLY:
            found.append("/")
    return found[1:] if found[:1] == ["self"] else found


def _members(kind):
    """Each public method's parameters, and None for a field, a property or a constant."""
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(names):
        if name in OPERATORS or not name.startswith("_"):
            member = getattr(kind, name, None)
            yield name, parameters(member) if callable(member) else None


def python_interface():
    """Each public name, with its parameters if it takes any."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_class = inspect.isclass(value)
            is_called = inspect.isroutine(value) or (is_class and not issubclass(value, Warning))
            found[path] = parameters(value) if is_called else None
            if is_class:
                found |= {f"{path}.{member}": parts for member, parts in _members(value)}
    return found


def command_line():
    """Each command's flags, and its arguments by their positions."""
    program = typer.main.get_command(app_for([]))
    found = {}
    for name, command in {"proxtorch": program, **program.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            if parameter in arguments:
                spellings = [f"#{arguments.index(parameter)}"]
            else:
                spellings = [*parameter.opts, *parameter.secondary_opts]
            default = getattr(parameter.default, "value", parameter.default)
            for spelling in spellings:
                found[f"{name} {spelling}"] = {
                    "required": parameter.required,
                    "default": None if parameter.required or default is None else str(default),
                    "values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
                    "repeats": parameter.multiple,
                }
    return found


def _by_position(parts):
    ends = [k for k, part in enumerate(parts) if part.startswith("*")]
    return [part for part in parts[: min(ends, default=len(parts))] if part != "/"]


def _named(parts):
    return {part.partition("=")[0]: part for part in parts if part[0] not in "*/"}


def _takes_any(stars, parts):
    return any(part != "*" and len(part) - len(part.lstrip("*")) == stars for part in parts)


def signature_breaks(old, new):
    """Why a call that suited the parameters `old` might fail or differ with `new`."""
    before, after = _named(old), _named(new)
    for name, part in before.items():
        if name not in after:
            yield f"{name} is gone"
        elif "=" in part and after[name] != part:
            yield f"{part} became {after[name]}"
    for name, part in after.items():
        if name not in before and "=" not in part:
            yield f"{name} is new and has no default"
    first, now = (list(_named(_by_position(parts))) for parts in (old, new))
    if now[: len(first)] != first or (_takes_any(1, old) and now != first):
        yield f"the order {first} became {now}"
    if new.count("/") > old.count("/"):
        yield "an argument can no longer be passed by name"
    if _takes_any(1, old) and not _takes_any(1, new):
        yield "it no longer takes any number of arguments"
    # Spelling out `**options` is growth. The fixed-step cases pass the options that it stood for.
    if _takes_any(2, old) and not _takes_any(2, new) and after.keys() <= before.keys():
        yield "it no longer takes further options"


def python_breaks(old, new):
    for path, parts in old.items():
        if path not in new:
            yield f"{path} is gone"
        elif (parts is None) != (new[path] is None):
            yield f"{path} changed between a value and something to call"
        elif parts is not None:
            yield from (f"{path}: {why}" for why in signature_breaks(parts, new[path]))


def command_line_breaks(old, new):
    for flag, was in old.items():
        if (now := new.get(flag)) is None:
            yield f"{flag} is gone"
            continue
        if now["required"] > was["required"] or now["repeats"] < was["repeats"]:
            yield f"{flag} became stricter"
        if now["values"] != was["values"]:
            yield f"{flag} takes another number of values"
        if not was["required"] and now["default"] != was["default"]:
            yield f"{flag}: the default {was['default']} became {now['default']}"
    commands = {flag.split()[0] for flag in old}
    for flag in new.keys() - old.keys():
        if new[flag]["required"] and flag.split()[0] in commands:
            yield f"{flag} is new and required"
