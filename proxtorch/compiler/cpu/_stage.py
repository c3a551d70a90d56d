"""One stage of a program, as a function that computes one row in vectors."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress

import torch

from proxtorch.compiler._arithmetic import COMPARISONS
from proxtorch.compiler._graph import Move, halves, loop_inputs
from proxtorch.compiler._program import LANES, MIDDLE, Line, Program, Stage, Store
from proxtorch.compiler.cpu import _elementary
from proxtorch.compiler.cpu._ir import Function, Type, Value
from proxtorch.compiler.cpu._memory import ELEMENTS, Arguments, Columns, Memory, cast

_OPERATIONS: dict[str, Callable[..., Value]] = {
    **{op: getattr(Value, f"__{op}__") for op in ("add", "sub", "neg", "and", "or", "xor")},
    **{op: getattr(_elementary, op) for op in ("exp", "expm1", "log", "log1p", "pow", "rsqrt")},
    **{op: partial(Value.intrinsic, name=op) for op in ("sqrt", "sin", "cos", "floor")},
    "abs": partial(Value.intrinsic, name="fabs"),
    "div": Value.__truediv__,
    "not": Value.__invert__,
    "where": Value.select,
    "minimum": lambda a, b: a.compare("ne", a).select(a, (a < b).select(a, b)),
    "maximum": lambda a, b: a.compare("ne", a).select(a, (a > b).select(a, b)),
}


def write_stage(name: str, program: Program, stage: Stage, lanes: int, joined: bool) -> Function:
    """Its arguments are `Arguments`."""
    writer = _StageWriter(Function(name, len(Arguments._fields)), program, stage, lanes, joined)
    writer.write_row(program.has_middle and not joined)
    return writer.code


class _StageWriter:
    def __init__(
        self, code: Function, program: Program, stage: Stage, lanes: int, joined: bool
    ) -> None:
        self.code, self.lanes = code, lanes
        self.memory = Memory(code, program, stage, lanes, joined)
        self.operands, self.lines, self.stores = program.operands, stage.lines, stage.stores
        self.uses = Counter(k for line in self.lines for k in line.operands)
        self.uses.update(store.line for store in stage.stores)
        self.by_column, self.by_line = (
            self._varying(*self.memory.along_lanes),
            self._varying(MIDDLE),
        )
        #: The lines that the vectors need.
        self.wanted = {j for k in self.by_column for j in self.lines[k].operands}
        self.wanted.update(store.line for store in stage.stores)
        self.local_reads = defaultdict(list)
        for k in sorted(self.by_column):
            if self.lines[k].op == "read" and not self.lines[k].setting.moves:
                self.local_reads[self.lines[k].setting.plane].append(k)
        moves = [move for access in stage.reads for move in access.moves]
        moves += [line.setting for line in self.lines if line.op == "inside"]
        axis = self.memory.along_lanes[0]
        reach = [0, *(move.by for move in moves if move.axis == axis)]
        #: The vectors within so many columns of either end are at a border.
        self.before, self.after = (
            self.memory.distance(Move(axis, by, False)) for by in (-min(reach), max(reach))
        )
        #: Whether there is a row or a line next to this one.
        self.tests = [k for k in self.wanted - self.by_column if self.lines[k].op == "inside"]
        self.sums = [s for s in stage.stores if not self.operands[s.access.operand].grid[LANES]]
        #: What is the same all along a line, as single numbers and as vectors.
        self.scalars, self.spread = dict[int, Value](), dict[int, Value]()
        # A zero that LLVM cannot see keeps it from giving each address a counter of its own.
        self.zero = self.memory.given.owned >> 1

    def _varying(self, *axes: int) -> set[int]:
        found: set[int] = set()
        for k, (op, operands, setting, _) in enumerate(self.lines):
            if (
                (op == "read" and self.operands[setting.operand].grid[axes[-1]])
                or (op == "inside" and setting.axis in axes)
                or op == "carried"
                or not found.isdisjoint(operands)
            ):
                found.add(k)
        return found

    def write_row(self, has_middle: bool) -> None:
        code, memory = self.code, self.memory
        steady = set(range(len(self.lines))) - self.by_column
        self._hoist(steady - self.by_line if has_middle else steady)
        zeros = [code.constant(self._type(self.lines[s.line].dtype), 0) for s in self.sums]
        by_line = [has_middle and self.operands[s.access.operand].grid[MIDDLE] for s in self.sums]
        if has_middle:
            with code.loop(
                lambda line, *_: line < memory.sizes[MIDDLE], self.zero, *zeros
            ) as state:
                memory.move_to(state.now[0] ^ self.zero)
                self._hoist(steady & self.by_line)
                totals = self._write_line(state.now[1:])
                for k in compress(range(len(totals)), by_line):
                    memory.store_sum(self.sums[k], totals[k], is_of_line=True)
                    totals[k] = zeros[k]
                state.following = [state.now[0] + 1, *totals]
        totals = state.now[1:] if has_middle else self._write_line(zeros)
        for store, total, is_stored in zip(self.sums, totals, by_line, strict=True):
            if not is_stored:
                memory.store_sum(store, total, is_of_line=False)

    def _hoist(self, lines: set[int]) -> None:
        for k in sorted(lines):
            self.scalars[k] = self._compute(k, self.scalars, None)
            if k in self.wanted:
                self.spread[k] = self.scalars[k].spread(self.lanes)

    def _write_line(self, totals: Sequence[Value]) -> list[Value]:
        """Away from every border, the vectors need no masks."""
        code, columns = self.code, self.memory.sizes[LANES]
        last_inner = columns - (self.after + self.lanes)
        for k in self.tests:
            last_inner = self.scalars[k].select(last_inner, -1)
        with code.loop(lambda first, *_: first < columns, columns.like(0), *totals) as state:
            last = (state.now[0] >= self.before).select(last_inner, -1)
            with code.loop(lambda first, *_: first <= last, *state.now) as inner:
                first, *sums = inner.now
                inner.following = [first + self.lanes, *self._write_vector(first, sums, True)]
            first, *sums = inner.now
            at_border = partial(self._write_vector, first, sums, False)
            state.following = [
                first + self.lanes,
                *code.either(first < columns, at_border, sums.copy),
            ]
        return state.now[1:]

    def _write_vector(self, first: Value, totals: Sequence[Value], is_inner: bool) -> list[Value]:
        at, values = self.memory.columns(first ^ self.zero, is_inner), self.spread.copy()
        if is_inner:
            values |= dict.fromkeys(self.tests, self.code.constant(self._type(torch.bool), 1))
        added, at_border = dict(zip(self.sums, totals, strict=True)), []
        for store in self.stores:
            value = self._value(store.line, values, at)
            if store in added:
                added[store] += value if at.valid is None else at.valid.select(value, 0)
            elif is_inner:
                for k in self._overwritten(store):
                    self._value(k, values, at)
                self.memory.store(store, value, at)
            else:
                at_border.append((store, value))
        if at_border:
            self.memory.store_at_border(at_border, at)
        return list(added.values())

    def _overwritten(self, store: Store) -> Iterator[int]:
        """The reads that must come first, as the target may share its ring with their source."""
        target = self.operands[store.access.operand]
        for k in self.local_reads[store.access.plane]:
            source = self.operands[self.lines[k].setting.operand]
            if (source.dtype, source.planes) == (target.dtype, target.planes):
                yield k

    def _type(self, dtype: torch.dtype) -> Type:
        return Type(ELEMENTS[dtype], self.lanes)

    def _value(self, root: int, values: dict[int, Value], at: Columns) -> Value:
        """Depth first, which keeps few values alive at once."""
        waiting = [] if root in values else [root]
        while waiting:
            line = self.lines[waiting[-1]]
            needs = loop_inputs(self.lines, waiting[-1]) if line.op == "loop" else line.operands
            if missing := [k for k in reversed(needs) if k not in values]:
                waiting += missing
            elif (k := waiting.pop()) not in values:
                values[k] = self._compute(k, values, at)
        return values[root]

    def _compute(self, k: int, values: dict[int, Value], at: Columns | None) -> Value:
        """A scalar if there are no columns."""
        line = op, operands, setting, dtype = self.lines[k]
        match op:
            case "literal":
                return self.code.constant(Type(ELEMENTS[dtype]), float.fromhex(setting))
            case "read":
                return self.memory.load(setting, at)
            case "inside" if at is None:
                return self.memory.inside(setting)
            case "inside" if at is not None:
                inside = self.memory.lanes_inside(setting, at)
                return inside or self.code.constant(self._type(dtype), 1)
            case "loop" if at is not None:
                return self._loop(line, values, at)
        a, *others = (values[j] for j in operands)
        if op == "cast":
            return cast(a, ELEMENTS[dtype])
        if op == "mul":
            # A product that is used twice must be the same number both times, as in x − clamp(x).
            return a * others[0] if self.uses[k] == 1 else a.times(others[0])
        return a.compare(op, *others) if op in COMPARISONS else _OPERATIONS[op](a, *others)

    def _loop(self, line: Line, values: dict[int, Value], at: Columns) -> Value:
        carried, following = halves(line.operands)

        def goes_on(rounds: Value, active: Value, *_: Value) -> Value:
            return (rounds < line.setting) & (active & at.valid if at.valid else active).any()

        starts = [values[self.lines[k].operands[0]] for k in carried]
        with self.code.loop(goes_on, self.zero, *starts) as state:
            rounds, *now = state.now
            inner = values | dict(zip(carried, now, strict=True))
            state.following = [rounds + 1, *(self._value(k, inner, at) for k in following)]
        return now[1]
