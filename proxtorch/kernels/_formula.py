"""Pointwise formulas as straight-line programs, which a hand-written kernel takes as arguments.

A model so writes its update once: the plain path calls it on tensors, and a kernel gets its trace
and the trace of its derivative. A formula may use arithmetic, comparisons, `abs`, other formulas,
and the `torch` functions in `_FUNCTIONS`. `cuda/_language.py` adds what only Triton kernels take.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

#: An operation's name, then the positions of its operands; or "input" or "constant" and a number.
#: An operation with settings has a tuple of them for its name.
Line = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    lines: tuple[Line, ...]
    outputs: tuple[int, ...]


@cache
def trace(function: Callable[..., Any], arity: int) -> Formula:
    """From the inputs to a tuple of the outputs."""
    tape = _Tape()
    return tape.finish(as_tuple(function(*tape.inputs(arity))))


@cache
def trace_pullback(function: Callable[..., Any], arity: int) -> Formula:
    """From the inputs and then the outputs' cotangents, to a tuple of the inputs' gradients."""
    tape = _Tape()
    inputs = tape.inputs(arity)
    outputs = as_tuple(function(*inputs))
    values = [_Value(tape, position) for position in range(len(tape.lines))]
    grads: dict[int, _Value] = {}

    def add(value: _Value, grad: _Value) -> None:
        known = grads.get(value.position)
        grads[value.position] = grad if known is None else known + grad

    for k, output in enumerate(outputs):
        add(tape.value(output), tape.record("input", arity + k))
    for value, (name, *operands) in reversed(list(zip(values, tape.lines, strict=False))):
        if value.position in grads and name not in ("input", "constant"):
            for operand, grad in _pull(
                name, grads[value.position], value, [values[k] for k in operands]
            ):
                add(operand, grad)
    return tape.finish([grads.get(value.position, 0.0) for value in inputs])


def repeat(body: Callable[..., tuple[Any, ...]], most: int, *state: Any) -> Any:
    """In a trace, `state = body(*state)` while its first entry is true anywhere; gives its second.

    The result has no derivative.
    """
    tape = state[0].tape
    carried = [tape.apply(("carried", k), x) for k, x in enumerate(state)]
    return tape.apply(("repeat", most), *carried, *body(*carried))


def as_tuple(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)


def _pull(name: Any, g: Any, result: Any, operands: list[Any]) -> Iterator[tuple[Any, Any]]:
    a, b = operands[0], operands[-1]
    match name:
        case "add":
            yield from ((a, g), (b, g))
        case "sub":
            yield from ((a, g), (b, -g))
        case "mul":
            yield from ((a, g * b), (b, g * a))
        case "truediv":
            yield from ((a, g / b), (b, -(g / b) * result))
        case "neg":
            yield a, -g
        case "abs":
            yield a, _where(a > 0, g, _where(a < 0, -g, 0.0))
        case "sqrt":
            yield a, 0.5 * g / result
        case "where":
            yield from ((operands[1], _where(a, g, 0.0)), (b, _where(a, 0.0, g)))
        case "moved", axis, by:
            yield a, a.tape.apply(("moved", axis, -by), g)
        case "total", _:
            yield a, a.tape.apply(name, g)


class _Tape:
    def __init__(self) -> None:
        self.lines: dict[Line, int] = {}

    def record(self, *line: Any) -> "_Value":
        return _Value(self, self.lines.setdefault(line, len(self.lines)))

    def inputs(self, count: int) -> list["_Value"]:
        return [self.record("input", k) for k in range(count)]

    def value(self, x: Any) -> "_Value":
        return x if isinstance(x, _Value) else self.record("constant", float(x))

    def apply(self, name: Any, *operands: Any) -> "_Value":
        return self.record(name, *(self.value(x).position for x in operands))

    def finish(self, outputs: Sequence[Any]) -> Formula:
        positions = tuple(self.value(x).position for x in outputs)
        return Formula(tuple(self.lines), positions)


def _method(name: str, swapped: bool = False) -> Any:
    return lambda *operands: operands[0].tape.apply(name, *operands[:: -1 if swapped else 1])


def _where(condition: Any, a: Any, b: Any) -> Any:
    return condition.tape.apply("where", condition, a, b)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "sqrt": _method("sqrt"),
    "minimum": lambda a, b: _where(b < a, b, a),
    "maximum": lambda a, b: _where(b > a, b, a),
    "clamp": lambda x, low, high: _where(x < low, low, _where(x > high, high, x)),
    "sign": lambda x: _where(x > 0, 1.0, _where(x < 0, -1.0, 0.0)),
    "relu": lambda x: _where(x <= 0, 0.0, x),
    "full_like": lambda x, number: x.tape.value(number),
}


class _Value:
    def __init__(self, tape: _Tape, position: int) -> None:
        self.tape, self.position = tape, position

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        return _FUNCTIONS[function.__name__](*args)

    __add__, __sub__, __mul__, __truediv__ = map(_method, ("add", "sub", "mul", "truediv"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (
        _method(name, swapped=True) for name in ("add", "sub", "mul", "truediv")
    )
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _method, ("lt", "le", "gt", "ge", "eq", "ne")
    )
    __neg__, __abs__, __invert__, __and__, __or__ = map(
        _method, ("neg", "abs", "invert", "and_", "or_")
    )
