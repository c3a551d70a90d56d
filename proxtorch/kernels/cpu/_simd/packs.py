"""Packs: LLVM vectors as a Numba type, with arithmetic, comparisons and selection."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature, templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from proxtorch.kernels.cpu._simd.compile import inline

LANES = 8
Pack = Any  # for annotations
#: What a `primitive` gives for its arguments' types: a signature, and what generates its code.
Lowering = tuple[Signature, Callable[..., ir.Value]]

_NUMBERS = (types.Integer, types.Float, types.Boolean)


class PackType(types.Type):
    def __init__(self, dtype: types.Type, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Pack[{dtype}, {lanes}]")

    def unify(self, context: BaseContext, other: Any) -> Any:
        return self if isinstance(other, _NUMBERS) else None

    def can_convert_from(self, context: BaseContext, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _NUMBERS) else None


def pack_of(dtype: types.Type, like: Any) -> PackType:
    """With as many lanes as `like`, if that has any."""
    return PackType(dtype, getattr(like, "lanes", LANES))


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: PackType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def splat(builder: ir.IRBuilder, value: Any, lanes: int) -> Any:
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, lanes)(None))


def suffix(vector: ir.VectorType) -> str:
    """A vector type's part in the name of an LLVM intrinsic."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def call(builder: ir.IRBuilder, name: str, result: Any, *values: Any) -> Any:
    prototype = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


def invoke(
    context: BaseContext, builder: ir.IRBuilder, function: Any, kinds: Any, values: Any
) -> Any:
    """Emit a call of a compiled function or an operator."""
    callee = context.typing_context.resolve_value_type(function)
    signature = callee.get_call_type(context.typing_context, tuple(kinds), {})
    return context.get_function(callee, signature)(builder, values)


def convert(
    context: BaseContext, builder: ir.IRBuilder, value: Any, source: Any, target: PackType
) -> Any:
    """A number, or a pack of another type, as a pack of type `target`."""
    if not isinstance(source, PackType):
        return splat(builder, context.cast(builder, value, source, target.dtype), target.lanes)
    if source == target:
        return value
    old, new, vector = source.dtype, target.dtype, context.get_value_type(target)
    if old == types.boolean:
        return builder.select(value, vector([1] * target.lanes), vector(None))
    if isinstance(old, types.Float) != isinstance(new, types.Float):
        return (builder.fptosi if isinstance(old, types.Float) else builder.sitofp)(value, vector)
    if isinstance(old, types.Float):
        return (builder.fpext if old.bitwidth < new.bitwidth else builder.fptrunc)(value, vector)
    if old.bitwidth < new.bitwidth:
        return (builder.sext if old.signed else builder.zext)(value, vector)
    return builder.trunc(value, vector)


for _number in _NUMBERS:
    lower_cast(_number, PackType)(lambda c, b, source, to, value: convert(c, b, value, source, to))


def _common(*kinds: Any) -> PackType | None:
    """The type that operands meet in: the widest pack's, floats before integers."""
    packs = [kind for kind in kinds if isinstance(kind, PackType)]
    if not packs or not all(isinstance(kind, (PackType, *_NUMBERS)) for kind in kinds):
        return None
    return max(
        packs, key=lambda p: (isinstance(p.dtype, types.Float), getattr(p.dtype, "bitwidth", 0))
    )


def declare(function: Any, resolve: Callable[..., Any]) -> None:
    """Teach Numba's type inference `function`; `resolve(*types)` gives its result type or None."""

    class Template(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            result = resolve(*kinds)
            return None if result is None else result(*kinds)

    templates.infer_global(function)(Template)


def _binary(function: Any, on_floats: Any, on_integers: Any, compares: bool = False) -> None:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        kind = _common(*signature.args)
        assert kind is not None
        pairs = zip(values, signature.args, strict=True)
        operands = [convert(context, builder, value, source, kind) for value, source in pairs]
        return (on_floats if isinstance(kind.dtype, types.Float) else on_integers)(
            builder, *operands
        )

    def result(a: Any, b: Any) -> PackType | None:
        kind = _common(a, b)
        return pack_of(types.boolean, kind) if kind and compares else kind

    declare(function, result)
    lower_builtin(function, PackType, PackType)(generate)
    for number in _NUMBERS:
        lower_builtin(function, PackType, number)(generate)
        lower_builtin(function, number, PackType)(generate)


def _comparison(function: Any, symbol: str) -> None:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    _binary(
        function,
        lambda builder, a, b: compare(builder, symbol, a, b),
        lambda builder, a, b: builder.icmp_signed(symbol, a, b),
        compares=True,
    )


def _unary(function: Any, emit: Callable[[Any, Any], Any]) -> None:
    declare(function, lambda a: a if isinstance(a, PackType) else None)
    lower_builtin(function, PackType)(lambda context, builder, _, values: emit(builder, values[0]))


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    return lambda builder, x: call(builder, f"llvm.{name}.{suffix(x.type)}", x.type, x)


_B = ir.IRBuilder
for _name, _on_floats, _on_integers in [
    ("add", _B.fadd, _B.add),
    ("sub", _B.fsub, _B.sub),
    ("mul", _B.fmul, _B.mul),
    ("truediv", _B.fdiv, None),
    ("and", None, _B.and_),
    ("or", None, _B.or_),
    ("xor", None, _B.xor),
    ("lshift", None, _B.shl),
    ("rshift", None, _B.lshr),
]:
    _binary(getattr(operator, f"__{_name}__"), _on_floats, _on_integers)
    _binary(getattr(operator, f"__i{_name}__"), _on_floats, _on_integers)
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _comparison(getattr(operator, _name), _symbol)
_unary(operator.neg, _B.fneg)
_unary(operator.invert, _B.not_)
_unary(abs, _llvm("fabs"))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`: `definition` maps argument types to a signature and a code generator."""
    return intrinsic(definition)


@primitive
def where(
    typing_context: TypingContext, mask: types.Type, a: types.Type, b: types.Type
) -> Lowering | None:
    """`a` in the lanes where `mask` holds, else `b`; one of the two must be a pack."""
    kind = _common(a, b)
    return None if kind is None else (kind(mask, a, b), _select)


def _select(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    pairs = zip(values[1:], signature.args[1:], strict=True)
    choices = [convert(context, builder, v, kind, signature.return_type) for v, kind in pairs]
    return builder.select(values[0], *choices)


@primitive
def either(
    typing_context: TypingContext, condition: types.Type, a: types.Type, b: types.Type
) -> Lowering:
    """`a if condition else b` for two numbers, never as a branch."""
    kind = typing_context.unify_types(a, b)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        choice = builder.select(*values)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return kind(types.boolean, kind, kind), generate


@primitive
def sqrt(typing_context: TypingContext, x: types.Type) -> Lowering:
    return x(x), lambda context, builder, _, values: _llvm("sqrt")(builder, values[0])


@primitive
def multiply_add(_: TypingContext, a: types.Type, b: types.Type, c: types.Type) -> Lowering:
    """a·b + c for three packs, which stays one instruction even if only some lanes are used."""
    return a(a, b, c), lambda _, builder, __, values: call(
        builder, f"llvm.fmuladd.{suffix(values[0].type)}", values[0].type, *values
    )


@primitive
def widen(typing_context: TypingContext, x: types.Type) -> Lowering:
    """A pack or a number as a float64 pack."""
    kind = pack_of(types.float64, x)
    return kind(x), lambda context, builder, _, values: convert(
        context, builder, values[0], x, kind
    )


@primitive
def full_like(typing_context: TypingContext, x: types.Type, value: types.Type) -> Lowering:
    return x(x, value), lambda c, builder, _, values: convert(c, builder, values[1], value, x)


@primitive
def lane(typing_context: TypingContext, x: types.Type, index: types.Type) -> Lowering:
    return x.dtype(x, types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@primitive
def lane_bits(typing_context: TypingContext, mask: types.Type) -> Lowering:
    """An integer whose bit k is the mask's lane k."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), generate


@inline
def any_of(mask: Pack) -> bool:
    return lane_bits(mask) != 0


@primitive
def largest(typing_context: TypingContext, x: types.Type) -> Lowering:
    """The largest lane."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        vector = values[0].type
        return call(builder, f"llvm.vector.reduce.fmax.{suffix(vector)}", vector.element, *values)

    return x.dtype(x), generate


@primitive
def total(typing_context: TypingContext, x: types.Type) -> Lowering:
    """The sum of the lanes."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        element, name = values[0].type.element, f"llvm.vector.reduce.fadd.{suffix(values[0].type)}"
        summed = call(builder, name, element, element(-0.0), values[0])
        summed.fastmath.add("reassoc")  # in a tree, not lane after lane
        return summed

    return x.dtype(x), generate


@primitive
def transposed(typing_context: TypingContext, rows: types.Type) -> Lowering:
    """A tuple of eight packs of eight lanes as another, whose pack k holds their lanes k."""
    # Each round is one instruction a pack: it swaps blocks of 1, 2 and then 4 lanes.
    rounds = (
        (((0, 1), (2, 3), (4, 5), (6, 7)), (0, 8, 1, 9, 4, 12, 5, 13), 2),
        (((0, 2), (1, 3), (4, 6), (5, 7)), (0, 1, 8, 9, 4, 5, 12, 13), 2),
        (((0, 4), (1, 5), (2, 6), (3, 7)), (0, 1, 2, 3, 8, 9, 10, 11), 4),
    )

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        packs, order = cgutils.unpack_tuple(builder, values[0]), ir.VectorType(cgutils.int32_t, 8)
        for pairs, lanes, offset in rounds:
            packs = [
                builder.shuffle_vector(packs[a], packs[b], order([k + half for k in lanes]))
                for a, b in pairs
                for half in (0, offset)
            ]
        return cgutils.pack_array(builder, packs[::2] + packs[1::2])

    return rows(rows), generate


@inline
def maximum(a: Pack, b: Pack) -> Pack:
    """Like `minimum` and `clamp`, it passes on a NaN in its first argument only."""
    return where(a < b, b, a)


@inline
def minimum(a: Pack, b: Pack) -> Pack:
    return where(a > b, b, a)


@inline
def clamp(x: Pack, low: Pack, high: Pack) -> Pack:
    return minimum(maximum(x, low), high)
