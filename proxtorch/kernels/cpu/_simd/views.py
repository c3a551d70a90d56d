"""Views of tensors inside a kernel, and reading and writing them a pack of columns at a time."""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

from proxtorch.kernels.cpu._simd.compile import inline
from proxtorch.kernels.cpu._simd.packs import (
    LANES,
    Lowering,
    call,
    convert,
    declare,
    pack_of,
    primitive,
    splat,
    suffix,
)
from proxtorch.kernels.cpu._simd.target import HAS_WIDE_REGISTERS

View = Any  # for annotations
Columns = Any

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class ViewType(types.Type):
    """A tensor whose rows are contiguous, or `uniform`: read-only, with one value a row."""

    def __init__(self, dtype: types.Type, ndim: int, uniform: bool) -> None:
        self.dtype, self.ndim, self.uniform = dtype, ndim, uniform
        super().__init__(f"View[{dtype}, {ndim}, {uniform}]")


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: ViewType) -> None:
        sizes = types.UniTuple(types.int64, kind.ndim)
        members = [("data", types.CPointer(kind.dtype)), ("shape", sizes), ("strides", sizes)]
        super().__init__(manager, kind, members)


make_attribute_wrapper(ViewType, "shape", "shape")


class ColumnsType(types.Type):
    """Adjacent columns. Near a border they are `guarded`, which costs a few steps more."""

    def __init__(self, guarded: bool, lanes: int = LANES) -> None:
        self.guarded, self.lanes = guarded, lanes
        super().__init__(f"Columns[{guarded}, {lanes}]")


@register_model(ColumnsType)
class _ColumnsModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: ColumnsType) -> None:
        super().__init__(manager, kind, [("first", types.int64), ("width", types.int64)])


make_attribute_wrapper(ColumnsType, "first", "first")


def _construct(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return cgutils.make_anonymous_struct(builder, values[:2])


def _constructor(kind: ColumnsType) -> Any:
    return primitive(lambda _, first, width: (kind(types.int64, types.int64), _construct))


def _sized_constructor(is_guarded: bool) -> Any:
    def definition(_: TypingContext, first: types.Type, width: types.Type, lanes: Any) -> Lowering:
        return ColumnsType(is_guarded, lanes.value)(types.int64, types.int64, lanes), _construct

    return primitive(definition)


#: `guarded(first, width)` is a pack of columns anywhere in a row of that width.
guarded = _constructor(ColumnsType(True))
guarded_pair = _constructor(ColumnsType(True, 2 * LANES))
#: These must lie wholly within the row.
unguarded = _constructor(ColumnsType(False))
unguarded_pair = _constructor(ColumnsType(False, 2 * LANES))

#: Several registers' worth, for long formulas that would otherwise wait on each result in turn.
LONG_LANES = (4 if HAS_WIDE_REGISTERS else 2) * LANES
guarded_long = _constructor(ColumnsType(True, LONG_LANES))
#: These take a `Fixed` number of lanes as a third argument.
guarded_of, unguarded_of = _sized_constructor(True), _sized_constructor(False)


def _sweeper(lanes: int) -> Any:
    at_border, within = (_constructor(ColumnsType(guard, lanes)) for guard in (True, False))

    @inline
    def sweep(body: Any, width: int, *arguments: Any) -> None:
        first = 0
        while first < width:
            body(at_border(first, width), *arguments)
            first += lanes
            while first < width - lanes:
                body(within(first, width), *arguments)
                first += lanes

    return sweep


#: `sweep(body, width, *arguments)` calls `body(at, *arguments)` for the packs of a row. The body
#: may look one column to each side. `sweep_pairs` suits a short body, or wide registers.
sweep_pairs = _sweeper(2 * LANES)
sweep = sweep_pairs if HAS_WIDE_REGISTERS else _sweeper(LANES)


def _shift(function: Any, emit: Any) -> None:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        offset = context.cast(builder, values[1], signature.args[1], types.int64)
        first = emit(builder, builder.extract_value(values[0], 0), offset)
        return builder.insert_value(values[0], first, 0)

    declare(function, lambda at, offset: at if isinstance(at, ColumnsType) else None)
    lower_builtin(function, ColumnsType, types.Integer)(generate)


_shift(operator.add, ir.IRBuilder.add)
_shift(operator.sub, ir.IRBuilder.sub)


@primitive
def moved(typing_context: TypingContext, at: types.Type, distance: types.Type) -> Lowering:
    """The same lanes of a row that starts `distance` later, and so also ends that much later."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        ends = cgutils.unpack_tuple(builder, values[0], 2)
        return cgutils.make_anonymous_struct(builder, [builder.add(x, values[1]) for x in ends])

    return at(at, types.int64), generate


def _indices(builder: ir.IRBuilder, at: Any, lanes: int) -> Any:
    first = builder.trunc(builder.extract_value(at, 0), _INT32)
    return builder.add(
        splat(builder, first, lanes), ir.VectorType(_INT32, lanes)(list(range(lanes)))
    )


def _within(builder: ir.IRBuilder, at: Any, lanes: int) -> Any:
    width = builder.trunc(builder.extract_value(at, 1), _INT32)
    return builder.icmp_unsigned("<", _indices(builder, at, lanes), splat(builder, width, lanes))


@primitive
def columns(typing_context: TypingContext, at: types.Type) -> Lowering:
    """The columns' indices, as an int32 pack."""
    return pack_of(types.int32, at)(at), lambda _, builder, __, values: _indices(
        builder, values[0], at.lanes
    )


@primitive
def inside(typing_context: TypingContext, at: types.Type) -> Lowering:
    """Which of the columns exist."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        everywhere = context.get_value_type(signature.return_type)([1] * at.lanes)
        return _within(builder, values[0], at.lanes) if at.guarded else everywhere

    return pack_of(types.boolean, at)(at), generate


def _element(view: Any, index: Any) -> Any:
    """What `view[index]` is: a pack if the last index is columns, else a number."""
    kinds = list(index) if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(view, ViewType) or len(kinds) != view.ndim:
        return None
    return pack_of(view.dtype, kinds[-1]) if isinstance(kinds[-1], ColumnsType) else view.dtype


def _locate(
    context: BaseContext, builder: ir.IRBuilder, view: Any, index: Any, kind: Any
) -> tuple[Any, Any, Any]:
    """The start of the row that `index` picks, and its last entry with that entry's type."""
    several = isinstance(kind, types.BaseTuple)
    kinds = list(kind) if several else [kind]
    entries = cgutils.unpack_tuple(builder, index, len(kinds)) if several else [index]
    offset = _INT64(0)
    for k in range(len(kinds) - 1):
        entry = context.cast(builder, entries[k], kinds[k], types.int64)
        offset = builder.add(offset, builder.mul(entry, builder.extract_value(view, [2, k])))
    return builder.gep(builder.extract_value(view, 0), [offset]), entries[-1], kinds[-1]


def _pack_pointer(builder: ir.IRBuilder, row: Any, at: Any, vector: ir.VectorType) -> Any:
    return builder.bitcast(builder.gep(row, [builder.extract_value(at, 0)]), vector.as_pointer())


def _get(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    row, at, kind = _locate(context, builder, values[0], values[1], signature.args[1])
    if signature.args[0].uniform:
        value = builder.load(row)
        # Lets LLVM take the load, and all that is computed from it, out of the loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return splat(builder, value, kind.lanes) if isinstance(kind, ColumnsType) else value
    if not isinstance(kind, ColumnsType):
        return builder.load(builder.gep(row, [context.cast(builder, at, kind, types.int64)]))
    vector = context.get_value_type(signature.return_type)
    pointer = _pack_pointer(builder, row, at, vector)
    if not kind.guarded:
        return builder.load(pointer, align=1)
    result = cgutils.alloca_once(builder, vector)
    with builder.if_else(_is_whole(builder, at, kind.lanes), likely=True) as (whole, cut):
        with whole:
            builder.store(builder.load(pointer, align=1), result)
        with cut:
            last = builder.sub(builder.extract_value(at, 1), _INT64(1))
            on_left = builder.icmp_signed("<", builder.extract_value(at, 0), _INT64(0))
            border = builder.load(builder.gep(row, [builder.select(on_left, _INT64(0), last)]))
            operands = (
                pointer,
                _INT32(1),
                _within(builder, at, kind.lanes),
                splat(builder, border, kind.lanes),
            )
            name = f"llvm.masked.load.{suffix(vector)}.p0"
            builder.store(call(builder, name, vector, *operands), result)
    return builder.load(result)


def _is_whole(builder: ir.IRBuilder, at: Any, lanes: int) -> Any:
    first, width = cgutils.unpack_tuple(builder, at, 2)
    fits = builder.icmp_signed("<=", builder.add(first, _INT64(lanes)), width)
    return builder.and_(builder.icmp_signed(">=", first, _INT64(0)), fits)


def _set(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    dtype, source = signature.args[0].dtype, signature.args[2]
    row, at, kind = _locate(context, builder, values[0], values[1], signature.args[1])
    if not isinstance(kind, ColumnsType):
        pointer = builder.gep(row, [context.cast(builder, at, kind, types.int64)])
        builder.store(context.cast(builder, values[2], source, dtype), pointer)
        return context.get_dummy_value()
    pack = convert(context, builder, values[2], source, pack_of(dtype, kind))
    pointer = _pack_pointer(builder, row, at, pack.type)
    if kind.guarded:
        name = f"llvm.masked.store.{suffix(pack.type)}.p0"
        with builder.if_else(_is_whole(builder, at, kind.lanes), likely=True) as (whole, cut):
            with whole:
                builder.store(pack, pointer, align=1)
            with cut:
                call(
                    builder,
                    name,
                    ir.VoidType(),
                    pack,
                    pointer,
                    _INT32(1),
                    _within(builder, at, kind.lanes),
                )
    else:
        builder.store(pack, pointer, align=1)
    return context.get_dummy_value()


declare(operator.getitem, _element)
declare(operator.setitem, lambda view, index, value: _element(view, index) and types.none)
lower_builtin(operator.getitem, ViewType, types.Any)(_get)
lower_builtin(operator.setitem, ViewType, types.Any, types.Any)(_set)


@primitive
def part(typing_context: TypingContext, view: types.Type, index: types.Type) -> Lowering:
    """The view's slice at `index` of its first dimension."""
    kind = ViewType(view.dtype, view.ndim - 1, view.uniform)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        offset = builder.mul(values[1], builder.extract_value(values[0], [2, 0]))
        data = builder.gep(builder.extract_value(values[0], 0), [offset])
        shape, strides = (
            cgutils.pack_array(
                builder, cgutils.unpack_tuple(builder, builder.extract_value(values[0], k))[1:]
            )
            for k in (1, 2)
        )
        return cgutils.make_anonymous_struct(builder, [data, shape, strides])

    return kind(view, types.int64), generate


@primitive
def gather(typing_context: TypingContext, view: types.Type, index: types.Type) -> Lowering:
    """`view[index]`, where the last entry of `index` is a pack of column numbers."""
    kind = pack_of(view.dtype, index[-1])

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        row, places, _ = _locate(context, builder, values[0], values[1], index)
        pack = context.get_value_type(kind)(ir.Undefined)
        for lane in map(_INT32, range(kind.lanes)):
            value = builder.load(builder.gep(row, [builder.extract_element(places, lane)]))
            pack = builder.insert_element(pack, value, lane)
        return pack

    return kind(view, index), generate


@primitive
def prefetch(typing_context: TypingContext, view: types.Type, index: types.Type) -> Lowering:
    """Asks for `view[index]` ahead of its use. The index ends with columns, and may lie outside."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        row, at, _ = _locate(context, builder, values[0], values[1], index)
        first = builder.bitcast(builder.gep(row, [builder.extract_value(at, 0)]), cgutils.voidptr_t)
        to_read, to_keep_near, as_data = _INT32(0), _INT32(3), _INT32(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), first, to_read, to_keep_near, as_data)
        return context.get_dummy_value()

    return types.none(view, index), generate


def _scatterer(adds: bool) -> Any:
    def definition(
        typing_context: TypingContext, view: types.Type, index: types.Type, values: types.Type
    ) -> Lowering:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            given: Sequence[ir.Value],
        ) -> ir.Value:
            row, places, _ = _locate(context, builder, given[0], given[1], index)
            pack = convert(context, builder, given[2], values, pack_of(view.dtype, values))
            for lane in map(_INT32, range(values.lanes)):
                pointer = builder.gep(row, [builder.extract_element(places, lane)])
                value = builder.extract_element(pack, lane)
                builder.store(
                    builder.fadd(builder.load(pointer), value) if adds else value, pointer
                )
            return context.get_dummy_value()

        return types.none(view, index, values), generate

    return primitive(definition)


#: `scatter(view, index, values)` stores lane after lane, for an index as in `gather`; or adds.
scatter, scatter_add = _scatterer(False), _scatterer(True)
