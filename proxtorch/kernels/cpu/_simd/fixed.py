"""Integers that a kernel is compiled for, so that its branches fold and its loops unroll."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr, models, register_model


class Fixed:
    """Pass `Fixed(n)` to a kernel and read `.value` there. Each n costs one compilation."""

    def __init__(self, value: int) -> None:
        self.value = int(value)


class FixedType(types.Type):
    def __init__(self, value: int) -> None:
        self.value = value
        super().__init__(f"Fixed[{value}]")


register_model(FixedType)(models.OpaqueModel)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = FixedType

    def resolve_value(self, fixed: FixedType) -> Any:
        return types.int64


@lower_getattr(FixedType, "value")
def _value(context: BaseContext, builder: ir.IRBuilder, fixed: FixedType, value: Any) -> Any:
    return context.get_constant(types.int64, fixed.value)
