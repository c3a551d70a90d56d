"""Running a traced `Formula` on packs. Each formula that a kernel meets costs one compilation."""

import hashlib
import operator
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import models, register_model

from proxtorch.kernels._formula import Formula
from proxtorch.kernels.cpu._simd.packs import (
    Lowering,
    PackType,
    convert,
    invoke,
    primitive,
    sqrt,
    where,
)


class FormulaType(types.Type):
    def __init__(self, formula: Formula) -> None:
        self.lines, self.outputs = formula.lines, formula.outputs
        digest = hashlib.sha256(repr((self.lines, self.outputs)).encode()).hexdigest()
        super().__init__(f"Formula[{digest[:16]}]")


register_model(FormulaType)(models.OpaqueModel)


@primitive
def evaluate(typing_context: TypingContext, formula: types.Type, arguments: types.Type) -> Lowering:
    """The tuple of outputs for a tuple of packs and numbers, in the first pack's type."""
    kind = next(each for each in arguments if isinstance(each, PackType))
    result = types.UniTuple(kind, len(formula.outputs))
    functions = {"where": where, "sqrt": sqrt, "abs": abs}

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        given, known = cgutils.unpack_tuple(builder, values[1]), []
        for name, *operands in formula.lines:
            if name == "input":
                value = convert(context, builder, given[operands[0]], arguments[operands[0]], kind)
                known.append((value, kind))
            elif name == "constant":
                number = context.get_constant(types.float64, operands[0])
                known.append((convert(context, builder, number, types.float64, kind), kind))
            else:
                packs, kinds = zip(*(known[k] for k in operands), strict=True)
                function = functions.get(name) or getattr(operator, name)
                value = invoke(context, builder, function, kinds, packs)
                is_mask = value.type != context.get_value_type(kind)
                known.append((value, PackType(types.boolean, kind.lanes) if is_mask else kind))
        return context.make_tuple(builder, result, [known[k][0] for k in formula.outputs])

    return result(formula, arguments), generate
