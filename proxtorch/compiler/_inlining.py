"""Computing a cheap value again at a neighbouring place, which saves storing it between stages."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

from proxtorch.compiler._graph import Move, reachable
from proxtorch.compiler._program import line_weight
from proxtorch.compiler._scalars import Scalars

# Storing a value and reading it twice costs about as much as this many additions.
_CHEAP = 8


def inline_shifts(old: Scalars, results: Sequence[int]) -> tuple[Scalars, list[int]]:
    """The same results, from lines in which fewer computed values are shifted."""
    lines, new, same = old.lines, Scalars(old.sizes), dict[int, int]()
    live = reachable(lambda k: lines[k].operands, results)
    shifts = Counter(lines[k].operands[0] for k in live if lines[k].op == "shift")
    stored: set[int] = set()

    def is_leaf(k: int) -> bool:
        return k in stored or lines[k].op in ("read", "shift", "inside") or not old.varies[k]

    def is_cheap(value: int, moves: Sequence[Move]) -> bool:
        parts = reachable(lambda k: () if is_leaf(k) else lines[k].operands, [value])
        met = [m for k in parts if lines[k].op == "shift" for m in lines[k].setting]
        met += [lines[k].setting for k in parts if lines[k].op == "inside"]
        adds_up = all(
            a.axis != b.axis or (a.wraps == b.wraps and abs(a.by + b.by) < old.sizes[a.axis])
            for a in moves
            for b in met
        )
        cost = sum(line_weight(lines, k) for k in parts if not is_leaf(k))
        return adds_up and shifts[value] * cost <= _CHEAP

    @cache
    def moved(k: int, moves: tuple[Move, ...]) -> int:
        """Line k at another place. Beyond a border of zeros, it may be anything."""
        op, operands, setting, dtype = lines[k]
        if not (moves := tuple(move for move in moves if move.axis in old.varies[k])):
            return same[k]
        if op == "inside":
            both = _summed([setting], moves)
            return new.inside(*both) if both else new.literal(1, dtype)
        if op == "shift" and operands[0] not in inlined:
            return new.shift(same[operands[0]], _summed(setting, moves))
        if is_leaf(k):
            return new.shift(same[k], moves)
        return new.add(op, *(moved(j, moves) for j in operands), setting=setting, dtype=dtype)

    inlined: set[int] = set()
    for k in live:
        op, operands, setting, dtype = lines[k]
        if op == "shift" and not is_leaf(operands[0]) and is_cheap(operands[0], setting):
            inlined.add(operands[0])
            same[k] = moved(operands[0], setting)
            for move in setting:
                if not move.wraps:
                    same[k] = new.add("where", new.inside(move), same[k], new.literal(0, dtype))
        elif op == "shift":
            stored.add(operands[0])
            same[k] = new.shift(same[operands[0]], setting)
        else:
            along = old.varies[k] if op in ("read", "inside", "carried") else frozenset()
            same[k] = new.add(
                op, *map(same.__getitem__, operands), setting=setting, dtype=dtype, along=along
            )
    return new, [same[k] for k in results]


def _summed(first: Sequence[Move], second: Sequence[Move]) -> list[Move]:
    moves = {move.axis: move for move in first}
    for move in second:
        moves[move.axis] = (
            move._replace(by=move.by + moves[move.axis].by) if move.axis in moves else move
        )
    return [move for move in moves.values() if move.by]
