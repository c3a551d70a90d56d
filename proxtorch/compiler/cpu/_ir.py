"""Writing LLVM IR as text, with Python's operators. It is several times faster than a builder."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple, Union

import numpy as np

Operand = Union["Value", float]

_MANGLED = {"float": "f32", "double": "f64", "ptr": "p0"}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_INTEGER_TESTS = {"lt": "slt", "le": "sle", "gt": "sgt", "ge": "sge", "eq": "eq", "ne": "ne"}


class Type(NamedTuple):
    element: str
    #: Zero for a scalar.
    lanes: int = 0

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_float(self) -> bool:
        return self.element in ("float", "double")

    @property
    def mangled(self) -> str:
        return f"v{self.lanes}" * bool(self.lanes) + _MANGLED.get(self.element, self.element)

    def of(self, element: str) -> "Type":
        return Type(element, self.lanes)


WORD = Type("i64")


def _binary(for_floats: str, for_integers: str, swapped: bool = False) -> Callable[..., "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        a, b = (self, self.like(other))[:: -1 if swapped else 1]
        name = for_floats if self.type.is_float else for_integers
        return self.code.let(self.type, f"{name} {a}, {b.name}")

    return method


def _test(name: str) -> Callable[..., "Value"]:
    return lambda self, other: self.compare(name, other)


class Value:
    def __init__(self, code: "Function", kind: Type, name: str) -> None:
        self.code, self.type, self.name = code, kind, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(self.type, other)

    # No flag lets LLVM assume that values are finite: NaN and infinity must act as in PyTorch.
    __add__ = __radd__ = _binary("fadd contract nsz", "add")
    __mul__ = __rmul__ = _binary("fmul contract", "mul")
    __sub__, __rsub__ = (_binary("fsub contract nsz", "sub", swapped) for swapped in (False, True))
    __truediv__, __rtruediv__ = (_binary("fdiv", "udiv", swapped) for swapped in (False, True))
    __mod__, __and__, __or__, __xor__ = (_binary("", op) for op in ("urem", "and", "or", "xor"))
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_test, ("lt", "le", "gt", "ge"))
    #: A product that is rounded, and never part of a fused multiply-add.
    times = _binary("fmul", "mul")

    def __neg__(self) -> "Value":
        return self.code.let(self.type, f"fneg {self}")

    def __invert__(self) -> "Value":
        return self ^ 1

    def compare(self, name: str, other: Operand) -> "Value":
        test = (
            f"fcmp {_FLOAT_TESTS[name]}" if self.type.is_float else f"icmp {_INTEGER_TESTS[name]}"
        )
        return self.code.let(self.type.of("i1"), f"{test} {self}, {self.like(other).name}")

    def is_below(self, end: "Value") -> "Value":
        """Whether 0 ≤ self < end."""
        return self.code.let(self.type.of("i1"), f"icmp ult {self}, {end.name}")

    def select(self, a: Operand, b: Operand) -> "Value":
        typed = a if isinstance(a, Value) else b
        assert isinstance(typed, Value)
        return self.code.let(typed.type, f"select {self}, {typed.like(a)}, {typed.like(b)}")

    def convert(self, how: str, element: str) -> "Value":
        return self.code.let(kind := self.type.of(element), f"{how} {self} to {kind}")

    def spread(self, lanes: int) -> "Value":
        """A scalar in each of so many lanes."""
        kind, let = Type(self.type.element, lanes), self.code.let
        first = let(kind, f"insertelement {kind} poison, {self}, i32 0")
        return let(kind, f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer")

    def intrinsic(self, name: str) -> "Value":
        return self.code.call(self.type, f"llvm.{name}.{self.type.mangled}", self)

    def any(self) -> "Value":
        return self.code.call(Type("i1"), f"llvm.vector.reduce.or.{self.type.mangled}", self)

    def load(self, kind: Type = WORD) -> "Value":
        """What lies at this address."""
        return self.code.let(kind, f"load {kind}, {self.convert('inttoptr', 'ptr')}, align 1")

    def store(self, value: "Value") -> None:
        self.code.say(f"store {value}, {self.convert('inttoptr', 'ptr')}, align 1")

    def word(self, index: Operand) -> "Value":
        """An entry of the table of 64-bit integers at this address."""
        return (self + index * 8).load()


class Carried:
    """A loop's state: `now` within a round and after the last, and `following` for the next."""

    def __init__(self, now: list[Value]) -> None:
        self.now, self.following = now, list(now)


class Function:
    """A function of 64-bit integers that returns nothing. Addresses are such integers too."""

    def __init__(self, name: str, arity: int) -> None:
        self.name, self.block = name, "entry"
        self.arguments = [Value(self, WORD, f"%a{k}") for k in range(arity)]
        self.declarations: set[str] = set()
        self._lines, self._numbers = ["entry:"], count()

    def say(self, line: str) -> None:
        self._lines.append(line)

    def let(self, kind: Type, expression: str) -> Value:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {expression}")
        return Value(self, kind, name)

    def constant(self, kind: Type, number: float | Sequence[int]) -> Value:
        if isinstance(number, Sequence):
            return Value(self, kind, f"<{', '.join(f'{kind.element} {n}' for n in number)}>")
        if kind.is_float:
            with np.errstate(over="ignore"):
                rounded = float(np.float32(number)) if kind.element == "float" else number
            text = "0x" + struct.pack(">d", rounded).hex()
        else:
            text = str(int(number))
        return Value(self, kind, f"splat ({kind.element} {text})" if kind.lanes else text)

    def call(
        self, kind: Type | None, callee: str | Value, *arguments: Value, flags: str = ""
    ) -> Value:
        """`callee` is an intrinsic's name, or an address."""
        if isinstance(callee, Value):
            target = callee.convert("inttoptr", "ptr").name
        else:
            target, types = f"@{callee}", ", ".join(str(x.type) for x in arguments)
            self.declarations.add(f"declare {kind or 'void'} {target}({types})")
        text = f"call {flags} {kind or 'void'} {target}({', '.join(map(str, arguments))})"
        if kind is None:
            self.say(text)
        return self.constant(WORD, 0) if kind is None else self.let(kind, text)

    def _labels(self, how_many: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(how_many)]

    def _start(self, label: str) -> None:
        self.block = label
        self.say(f"{label}:")

    def either(
        self,
        test: Value,
        then: Callable[[], Sequence[Value]],
        otherwise: Callable[[], Sequence[Value]] = tuple,
    ) -> list[Value]:
        """The values of the branch that is taken."""
        yes, no, after = self._labels(3)
        self.say(f"br {test}, label %{yes}, label %{no}")
        ends = []
        for label, branch in ((yes, then), (no, otherwise)):
            self._start(label)
            ends.append((branch(), self.block))
            self.say(f"br label %{after}")
        self._start(after)
        (firsts, first), (seconds, second) = ends
        pairs = zip(firsts, seconds, strict=True)
        return [
            self.let(a.type, f"phi {a.type} [{a.name}, %{first}], [{b.name}, %{second}]")
            for a, b in pairs
        ]

    @contextmanager
    def loop(self, goes_on: Callable[..., Value], *start: Value) -> Iterator[Carried]:
        """The block runs while `goes_on(*state.now)`, and sets `state.following`."""
        before, (head, body, after) = self.block, self._labels(3)
        self.say(f"br label %{head}")
        self._start(head)
        first, state = len(self._lines), Carried([self.let(x.type, "") for x in start])
        self.say(f"br {goes_on(*state.now)}, label %{body}, label %{after}")
        self._start(body)
        yield state
        for k, (old, new) in enumerate(zip(start, state.following, strict=True)):
            self._lines[first + k] += (
                f"phi {old.type} [{old.name}, %{before}], [{new.name}, %{self.block}]"
            )
        self.say(f"br label %{head}")
        self._start(after)

    @contextmanager
    def counting(self, start: Operand, end: Value, step: Operand = 1) -> Iterator[Value]:
        with self.loop(lambda index: index < end, end.like(start)) as state:
            yield state.now[0]
            state.following = [state.now[0] + step]

    def __str__(self) -> str:
        # Without these attributes, LLVM splits 512-bit vectors in two on some processors.
        wide = '"min-legal-vector-width"="1024" "prefer-vector-width"="512"'
        head = f"define void @{self.name}({', '.join(map(str, self.arguments))}) nounwind {wide} {{"
        return "\n".join([head, *self._lines, "ret void", "}"])


def module(functions: Sequence[Function]) -> str:
    declarations = sorted(set().union(*(function.declarations for function in functions)))
    return "\n".join([*declarations, *map(str, functions)])
