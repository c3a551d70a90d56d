"""Filling in what a solver's parts have left open: its inputs, and its schedules' values."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from torch import Tensor, nn

from proxtorch._checks.arguments import Number, check_finite, check_floating
from proxtorch._runtime.context import working_dtype
from proxtorch._weights.placeholders import Input, Schedule
from proxtorch._weights.weighted import Weighted
from proxtorch.linops._base import frozen

Module = TypeVar("Module", bound=nn.Module)

_STEPS_OF_A_SCHEDULE = 20


class Moment(NamedTuple):
    """A step's number, and how many steps a schedule takes unless it says so itself."""

    k: int
    usual_steps: int


def checked(name: str, x: Tensor) -> Tensor:
    """In the type to compute in."""
    check_floating(name, x, takes_complex=True)
    if x.ndim < 2:
        raise ValueError(
            f"{name} must have a batch dimension first, got shape {tuple(x.shape)}; for one "
            f"problem pass {name}[None]"
        )
    check_finite(name, x)
    return x.to(working_dtype(x.dtype))


def moments(module: nn.Module, iterations: int | None, at_least: int = 1) -> list[Moment]:
    """One for each step until all of the module's schedules have ended."""
    usual = max(_STEPS_OF_A_SCHEDULE if iterations is None else iterations, 1)
    weighted = (part for part in module.modules() if isinstance(part, Weighted))
    open_weights = (x for part in weighted for x, _ in part._placeholders.values())
    lengths = [x.steps or usual for x in open_weights if isinstance(x, Schedule)]
    count = max([at_least, *lengths])
    return [Moment(k, usual) for k in range(count if iterations is None else min(count, usual))]


def bind(module: Module, z: Tensor, inputs: Mapping[str, Number], moment: Moment) -> Module:
    """A copy with z for each `INPUT`, and a value for each `Input` and `Schedule`."""
    bound, used = frozen(module, z), set()

    def given(wanted: Input) -> Number:
        if wanted.name not in inputs:
            raise TypeError(f"the objective has {wanted}, so the call needs {wanted.name}=")
        used.add(wanted.name)
        return inputs[wanted.name]

    for part in bound.modules():
        for name, value in list(vars(part).items()):
            if type(value) is Input:
                vars(part)[name] = given(value)
        if not isinstance(part, Weighted):
            continue
        for name, allowed in getattr(part, "_awaited", {}).items():
            allowed.check(f"z, as {type(part).__name__}'s {name},", z)
            part._fill(name, z, allowed)
        for name, (wanted, allowed) in part._placeholders.items():
            if isinstance(wanted, Schedule):
                part._fill(name, wanted._at(*moment), allowed)
            else:
                allowed.check(wanted.name, given(wanted))
                part._fill(name, given(wanted), allowed)
    for name in sorted(inputs.keys() - used):
        raise TypeError(f"unexpected argument {name}: the objective has no Input({name!r})")
    return bound
