"""Rewriting scalar arithmetic with fewer operations. A transposed step has many to spare."""

import math
from typing import TYPE_CHECKING

from proxtorch.compiler._program import LANES, Line

if TYPE_CHECKING:
    from proxtorch.compiler._scalars import Scalars

_NEUTRAL = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0}


def simplified(scalars: "Scalars", line: Line) -> int | None:
    """A cheaper line with the same value, to within rounding, if there is one."""
    found = _folded(scalars, line)
    if found is None and any(LANES in scalars.varies[k] for k in line.operands):
        found = _with_sign_outside(scalars, line)
        return _with_factor_outside(scalars, line) if found is None else found
    return found


def _number(scalars: "Scalars", k: int) -> float | None:
    line = scalars.lines[k]
    return float.fromhex(line.setting) if line.op == "literal" else None


def _folded(scalars: "Scalars", line: Line) -> int | None:
    op, operands, _, dtype = line
    numbers = [_number(scalars, k) for k in operands]
    if op == "cast" and numbers[0] in (0, 1):
        return scalars.literal(numbers[0], dtype)
    if op == "where" and (numbers[0] is not None or operands[1] == operands[2]):
        return operands[2 if numbers[0] == 0 else 1]
    if (op, numbers[-1:]) in (("lt", [-math.inf]), ("gt", [math.inf])):
        return scalars.literal(0, dtype)
    if op in _NEUTRAL and numbers[1] == _NEUTRAL[op]:
        return operands[0]
    if op in ("add", "mul") and numbers[0] == _NEUTRAL[op]:
        return operands[1]
    return None


def _with_sign_outside(scalars: "Scalars", line: Line) -> int | None:
    """There it meets a sum, which takes it for nothing."""
    add, op, lines = scalars.add, line.op, scalars.lines
    signs = [lines[k].op == "neg" for k in line.operands]
    if not any(signs):
        return None
    sizes = [lines[k].operands[0] if lines[k].op == "neg" else k for k in line.operands]
    if op == "neg":
        return sizes[0]
    if op in ("mul", "div"):
        return add(op, *sizes) if all(signs) else add("neg", add(op, *sizes))
    if op == "where" and all(signs[j] or _number(scalars, sizes[j]) == 0 for j in (1, 2)):
        return add("neg", add(op, *sizes))
    if op not in ("add", "sub"):
        return None
    if signs[0] != (signs[1] != (op == "sub")):
        return add("sub", *sizes[:: -1 if signs[0] else 1])
    return add("neg", add("add", *sizes)) if signs[0] else add("add", *sizes)


def _with_factor_outside(scalars: "Scalars", line: Line) -> int | None:
    """Factors that are constant along a row are multiplied once a row."""
    add, (op, operands, _, dtype) = scalars.add, line

    def split(k: int) -> tuple[int | None, int]:
        if (
            scalars.lines[k].op == "mul"
            and LANES not in scalars.varies[scalars.lines[k].operands[0]]
        ):
            factor, rest = scalars.lines[k].operands
            return factor, rest
        return None, k

    is_steady = [LANES not in scalars.varies[k] for k in operands]
    if op == "div" and is_steady[1]:
        return add("mul", add("div", scalars.literal(1, dtype), operands[1]), operands[0])
    if op == "mul" and is_steady[1]:
        return add("mul", *operands[::-1])
    if op not in ("mul", "add", "sub", "where"):
        return None
    (first, a), (second, b) = map(split, operands[-2:])
    if op == "mul":
        if not is_steady[0] or second is None:
            return None
        return add(op, add(op, operands[0], second), b)
    if op == "where":
        if scalars.lines[operands[0]].op != "inside":
            return None
        first = second if _number(scalars, a) == 0 else first
        second = first if _number(scalars, b) == 0 else second
    if first is None or first != second:
        return None
    return add("mul", first, add(op, *operands[:-2], a, b))
