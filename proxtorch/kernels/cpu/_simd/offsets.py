"""Reading and adding at places that lie a stored offset from each column.

The offsets are loaded one by one, which is half the work of taking them out of a pack.
"""

from collections.abc import Iterator, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature

from proxtorch.kernels.cpu._simd.packs import Lowering, convert, pack_of, primitive

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _places(
    builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> Iterator[tuple[ir.Value, ir.Value]]:
    """Each lane and its pointer. Lanes past the row's end repeat its last column."""
    (row, offsets, at, shift), kind = values[:4], signature.args[2]
    first, width = (builder.extract_value(at, k) for k in (0, 1))
    last = builder.sub(builder.sub(width, first), _INT64(1))
    origin = builder.gep(builder.extract_value(row, 0), [builder.add(first, shift)])
    stored = builder.gep(builder.extract_value(offsets, 0), [first])
    for lane in range(kind.lanes):
        column = _INT64(lane)
        if kind.guarded:
            column = builder.select(builder.icmp_signed("<", column, last), column, last)
        offset = builder.sext(builder.load(builder.gep(stored, [column])), _INT64)
        yield _INT32(lane), builder.gep(builder.gep(origin, [offset]), [column])


@primitive
def gather_offset(
    _: TypingContext, row: types.Type, offsets: types.Type, at: types.Type, shift: types.Type
) -> Lowering:
    """`row[n + offsets[n] + shift]`, for each column n of `at`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pack = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane, pointer in _places(builder, signature, values):
            pack = builder.insert_element(pack, builder.load(pointer), lane)
        return pack

    return pack_of(row.dtype, at)(row, offsets, at, types.int64), generate


@primitive
def add_at_offset(
    _: TypingContext,
    row: types.Type,
    offsets: types.Type,
    at: types.Type,
    shift: types.Type,
    amounts: types.Type,
) -> Lowering:
    """Adds lane after lane at the places of `gather_offset`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pack = convert(context, builder, values[4], amounts, pack_of(row.dtype, at))
        for lane, pointer in _places(builder, signature, values):
            amount = builder.extract_element(pack, lane)
            builder.store(builder.fadd(builder.load(pointer), amount), pointer)
        return context.get_dummy_value()

    return types.none(row, offsets, at, types.int64, amounts), generate
