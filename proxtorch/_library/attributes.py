"""An object's own attributes, in code that any supported version of Dynamo can trace."""

from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torch._dynamo.comptime import ComptimeContext

_CAN_LIST = torch.__version__ >= "2.14"


def attributes(x: object) -> list[tuple[str, object]]:
    if _CAN_LIST or not torch.compiler.is_dynamo_compiling():
        return list(x.__dict__.items())
    return [(name, x.__dict__[name]) for name in _names(x)]


def _names(x: object) -> tuple[str, ...]:
    """An older Dynamo can look a name up in `__dict__`, but cannot list the names."""
    from torch._dynamo.comptime import comptime

    names: tuple[str, ...] = ()
    comptime(_fill_in_names)
    return names


def _fill_in_names(context: "ComptimeContext") -> None:
    """Runs in the compiler, and sets the caller's `names` to the attributes of its `x`."""
    from torch._dynamo.guards import GuardBuilder, install_guard
    from torch._dynamo.source import AttrSource
    from torch._dynamo.variables import ConstantVariable, DeletedVariable

    frame = context._i_will_not_complain_if_bc_breaks_InstructionTranslator()
    x = frame.symbolic_locals["x"].realize()
    # What the traced code has assigned is not in the real object yet.
    assigned = frame.output.side_effects.store_attr_mutations.get(x, {})
    names = vars(x.value) | assigned  # type: ignore[attr-defined]
    kept = tuple(name for name in names if not isinstance(assigned.get(name), DeletedVariable))
    frame.symbolic_locals["names"] = ConstantVariable.create(kept)
    if x.source is not None and not assigned:
        # Another object with one more attribute must not reuse this compilation.
        install_guard(AttrSource(x.source, "__dict__").make_guard(GuardBuilder.SEQUENCE_LENGTH))
