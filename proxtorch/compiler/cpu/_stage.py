"""One stage of a program, as a function that computes one row in vectors."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch

from proxtorch.compiler._arithmetic import COMPARISONS
from proxtorch.compiler._graph import Move, halves, loop_inputs
from proxtorch.compiler._program import FRONT, LANES, MIDDLE, Access, Line, Program, Stage, Store
from proxtorch.compiler.cpu import _elementary
from proxtorch.compiler.cpu._ir import Function, Type, Value
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, PLANE_STRIDES, Buffer, Job

_ELEMENTS = {torch.float32: "float", torch.float64: "double", torch.bool: "i1"}
_STORED = _ELEMENTS | {torch.bool: "i8"}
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


class _Row(NamedTuple):
    """Where one operand's row lies."""

    record: Value
    address: Value
    #: Whether it exists, if it may lie beyond the grid.
    exists: Value | None


class _Columns(NamedTuple):
    """The vector in hand. Away from a row's ends, `places` and `valid` are not needed."""

    first: Value
    places: Value | None = None
    valid: Value | None = None


def write_stage(name: str, program: Program, stage: Stage, lanes: int) -> Function:
    """Its arguments are listed in `_StageWriter`."""
    writer = _StageWriter(name, program, stage, lanes)
    if program.has_middle:
        with writer.code.counting(0, writer.sizes[MIDDLE]) as line:
            writer.write(line)
    else:
        writer.write(writer.row.like(0))
    return writer.code


class _StageWriter:
    def __init__(self, name: str, program: Program, stage: Stage, lanes: int) -> None:
        self.code = Function(name, 6)
        # `origins` has each buffer's address for this grid, and then that for unwanted rows. `turn`
        # counts rows on beyond the grid's ends, and `row` is the one that it stands for.
        self.job, self.wiring, self.origins, self.turn, self.row, self.owned = self.code.arguments
        self.operands, self.stage, self.lines, self.lanes = (
            program.operands,
            stage,
            stage.lines,
            lanes,
        )
        self.sizes = [self.job.word(field) for field in (Job.ROWS, Job.MIDDLE, Job.COLUMNS)]
        self.targets = {store.access.operand for store in stage.stores}
        self.uses = Counter(k for line in self.lines for k in line.operands)
        self.uses.update(store.line for store in stage.stores)
        self.varying: set[int] = set()
        for k, (op, operands, setting, _) in enumerate(self.lines):
            if (
                (op == "read" and self.operands[setting.operand].grid[LANES])
                or (op == "inside" and setting.axis == LANES)
                or op == "carried"
                or not self.varying.isdisjoint(operands)
            ):
                self.varying.add(k)
        self.local_reads = defaultdict(list)
        for k in sorted(self.varying):
            if self.lines[k].op == "read" and not self.lines[k].setting.moves:
                self.local_reads[self.lines[k].setting.plane].append(k)
        self._rows: dict[tuple[int, tuple[Move, ...]], _Row] = {}

    def write(self, middle: Value) -> None:
        code, lines, stores, columns = self.code, self.lines, self.stage.stores, self.sizes[LANES]
        self.place = self.row, middle
        self.addresses = {
            access: self._address(access) for access in map(_of_row, self.stage.reads)
        }
        self.addresses |= {store.access: self._target(store.access) for store in stores}
        self.lane_strides = {
            number: self._row(number, ()).record.word(Buffer.LANE_STRIDE)
            for number in {access.operand for access in self.addresses}
            if self.operands[number].is_strided
        }
        uniform: dict[int, Value] = {}
        for k in range(len(lines)):
            if k not in self.varying:
                uniform[k] = self._compute(k, uniform, None)
        wanted = {j for k in self.varying for j in lines[k].operands} | {s.line for s in stores}
        spread = {k: x.spread(self.lanes) for k, x in uniform.items() if k in wanted}
        sums = [store for store in stores if not self.operands[store.access.operand].grid[LANES]]
        zeros = [code.constant(self._type(lines[store.line].dtype), 0) for store in sums]
        moves = [m for access in self.stage.reads for m in access.moves]
        moves += [line.setting for line in lines if line.op == "inside"]
        reach = [0, *(move.by for move in moves if move.axis == LANES)]
        last_inner = columns - (self.lanes + max(reach))
        # Near the other borders, the whole row takes the careful path.
        row_tests = [k for k in spread if lines[k].op == "inside"]
        for k in row_tests:
            last_inner = uniform[k].select(last_inner, -1)
        true = code.constant(self._type(torch.bool), 1)
        zero = self.owned >> 1
        self.width = columns.convert("trunc", "i32").spread(self.lanes)

        def vector(first: Value, totals: Sequence[Value], is_inner: bool) -> list[Value]:
            # A zero that LLVM cannot see keeps it from giving each address a counter of its own.
            at = _Columns(first := first ^ zero)
            if not is_inner:
                index = first.convert("trunc", "i32").spread(self.lanes)
                index += code.constant(index.type, range(self.lanes))
                at = _Columns(first, index, index < self.width)
            values = spread | (dict.fromkeys(row_tests, true) if is_inner else {})
            added = dict(zip(sums, totals, strict=True))
            for store in stores:
                value = self._value(store.line, values, at)
                if store in added:
                    added[store] += value if at.valid is None else at.valid.select(value, 0)
                else:
                    for k in self._overwritten(store):
                        self._value(k, values, at)
                    self._store(store, value, at)
            return list(added.values())

        with code.loop(lambda first, *_: first < columns, columns.like(0), *zeros) as state:
            last = (state.now[0] >= -min(reach)).select(last_inner, -1)
            with code.loop(lambda first, *_: first <= last, *state.now) as inner:
                first, *totals = inner.now
                inner.following = [first + self.lanes, *vector(first, totals, is_inner=True)]
            first, *totals = inner.now
            totals = code.either(
                first < columns, partial(vector, first, totals, False), lambda: totals
            )
            state.following = [first + self.lanes, *totals]
        for store, total in zip(sums, state.now[1:], strict=True):
            self._store_sum(store, total)

    def _overwritten(self, store: Store) -> Iterator[int]:
        """The reads that must come first, as the target may share its ring with their source."""
        target = self.operands[store.access.operand]
        for k in self.local_reads[store.access.plane]:
            source = self.operands[self.lines[k].setting.operand]
            if (source.dtype, source.planes) == (target.dtype, target.planes):
                yield k

    def _type(self, dtype: torch.dtype) -> Type:
        return Type(_ELEMENTS[dtype], self.lanes)

    def _row(self, operand: int, moves: tuple[Move, ...]) -> _Row:
        if (operand, moves) not in self._rows:
            number = self.wiring.word(operand)
            record = self.job + (number * BUFFER_WORDS + JOB_WORDS) * 8
            address, exists = self.origins.word(number + 1), None
            along = {axis: Move(axis, 0, wraps=True) for axis in (FRONT, MIDDLE)}
            along |= {move.axis: move for move in moves}
            if self.operands[operand].grid[FRONT] or operand in self.targets:
                address += self._slot(record, along[FRONT].by) * record.word(Buffer.ROW_STRIDE)
            if self.place[MIDDLE].name != "0":
                line, size = self.place[MIDDLE] + along[MIDDLE].by, self.sizes[MIDDLE]
                line = line.is_below(size).select(
                    line, line + size if along[MIDDLE].by < 0 else line - size
                )
                address += line * record.word(Buffer.MIDDLE_STRIDE)
            for move in moves:
                if not move.wraps:
                    exists = self._inside(move) if exists is None else exists & self._inside(move)
            self._rows[operand, moves] = _Row(record, address, exists)
        return self._rows[operand, moves]

    def _slot(self, record: Value, by: int) -> Value:
        """A row's place in a buffer, by Lemire's "Faster remainder by direct computation"."""
        fraction = (self.turn + by) * record.word(Buffer.RECIPROCAL)
        wide = fraction.convert("zext", "i128") * record.word(Buffer.ROWS).convert("zext", "i128")
        return (wide >> 64).convert("trunc", "i64")

    def _inside(self, move: Move) -> Value:
        return (self.place[move.axis] + move.by).is_below(self.sizes[move.axis])

    def _address(self, access: Access) -> Value:
        record, address, exists = self._row(access.operand, access.moves)
        for dim, place in enumerate(access.plane):
            if place:
                address += record.word(PLANE_STRIDES + dim) * place
        return address if exists is None else exists.select(address, self.job.word(Job.ZEROS))

    def _target(self, access: Access) -> Value:
        """A task computes some of its neighbours' rows too, but leaves their results to them."""
        is_kept = (self._row(access.operand, ()).record.word(Buffer.IS_RING) | self.owned) > 0
        return is_kept.select(self._address(access), self.origins.word(0))

    def _value(self, root: int, values: dict[int, Value], at: _Columns) -> Value:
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

    def _compute(self, k: int, values: dict[int, Value], at: _Columns | None) -> Value:
        """A scalar if there are no columns."""
        line = op, operands, setting, dtype = self.lines[k]
        if op == "literal":
            return self.code.constant(Type(_ELEMENTS[dtype]), float.fromhex(setting))
        if op == "read":
            value = self._load(setting, at)
            return value.compare("ne", 0) if dtype == torch.bool else value
        if op == "inside" and at is not None:
            is_inner = self.code.constant(self._type(dtype), 1)
            return is_inner if at.places is None else (at.places + setting.by).is_below(self.width)
        if op == "inside":
            return self._inside(setting)
        if op == "loop":
            assert at is not None
            return self._loop(line, values, at)
        a, *others = (values[j] for j in operands)
        if op == "cast":
            return _cast(a, _ELEMENTS[dtype])
        if op == "mul":
            # A product that is used twice must be the same number both times, as in x − clamp(x).
            return a * others[0] if self.uses[k] == 1 else a.times(others[0])
        return a.compare(op, *others) if op in COMPARISONS else _OPERATIONS[op](a, *others)

    def _loop(self, line: Line, values: dict[int, Value], at: _Columns) -> Value:
        carried, following = halves(line.operands)

        def goes_on(rounds: Value, active: Value, *_: Value) -> Value:
            return (rounds < line.setting) & (
                active if at.valid is None else active & at.valid
            ).any()

        starts = [values[self.lines[k].operands[0]] for k in carried]
        with self.code.loop(goes_on, self.row.like(0), *starts) as state:
            rounds, *now = state.now
            inner = values | dict(zip(carried, now, strict=True))
            state.following = [rounds + 1, *(self._value(k, inner, at) for k in following)]
        return now[1]

    def _places(self, access: Access, first: Value) -> Value:
        """The address of the vector that starts at this column, or of each of its lanes."""
        operand, row = self.operands[access.operand], self.addresses[_of_row(access)]
        if not operand.is_strided:
            return row + first * operand.dtype.itemsize
        steps = first.spread(self.lanes)
        steps += self.code.constant(steps.type, range(self.lanes))
        return row.spread(self.lanes) + steps * self.lane_strides[access.operand].spread(self.lanes)

    def _load(self, access: Access, at: _Columns | None) -> Value:
        element = _STORED[self.operands[access.operand].dtype]
        if at is None:
            return self.addresses[_of_row(access)].load(Type(element))
        _, by, wraps = next((m for m in access.moves if m.axis == LANES), Move(LANES, 0, False))
        value = self.code.constant(Type(element, self.lanes), 0)
        if at.places is None or at.valid is None:
            return _masked_load(self._places(access, at.first + by), None, value)
        near = (at.places + by).is_below(self.width) & at.valid if by else at.valid
        value = _masked_load(self._places(access, at.first + by), near, value)
        if not wraps:
            return value
        far = at.first + by - self.sizes[LANES] if by > 0 else at.first + by + self.sizes[LANES]
        return _masked_load(self._places(access, far), at.valid & ~near, value)

    def _store(self, store: Store, value: Value, at: _Columns) -> None:
        places = self._places(store.access, at.first)
        value = _cast(value, _STORED[self.operands[store.access.operand].dtype])
        if store.adds:
            value += _masked_load(places, at.valid, value.like(0))
        if at.valid is None and not places.type.lanes:
            return places.store(value)
        mask = self.code.constant(value.type.of("i1"), 1) if at.valid is None else at.valid
        pointers, one = places.convert("inttoptr", "ptr"), self.code.constant(Type("i32"), 1)
        name = f"llvm.masked.{'scatter' if places.type.lanes else 'store'}"
        self.code.call(
            None, f"{name}.{value.type.mangled}.{pointers.type.mangled}", value, pointers, one, mask
        )

    def _store_sum(self, store: Store, lanes: Value) -> None:
        kind, place = Type(lanes.type.element), self.addresses[store.access]
        if kind.is_float:
            name = f"llvm.vector.reduce.fadd.{lanes.type.mangled}"
            total = self.code.call(
                kind, name, self.code.constant(kind, -0.0), lanes, flags="reassoc"
            )
        else:  # a grid with no columns
            total = lanes.any()
        total = _cast(total, _STORED[self.operands[store.access.operand].dtype])
        place.store(total + place.load(total.type) if store.adds else total)


def _of_row(access: Access) -> Access:
    return access._replace(moves=tuple(move for move in access.moves if move.axis != LANES))


def _cast(x: Value, element: str) -> Value:
    if x.type.element == element:
        return x
    if x.type.element == "i1":
        return x.convert("zext" if element == "i8" else "uitofp", element)
    return x.convert("fpext" if element == "double" else "fptrunc", element)


def _masked_load(places: Value, mask: Value | None, other: Value) -> Value:
    code, kind = places.code, other.type
    if mask is None and not places.type.lanes:
        return places.load(kind)
    pointers, one = places.convert("inttoptr", "ptr"), code.constant(Type("i32"), 1)
    how = "gather" if places.type.lanes else "load"
    name = f"llvm.masked.{how}.{kind.mangled}.{pointers.type.mangled}"
    return code.call(kind, name, pointers, one, mask or code.constant(kind.of("i1"), 1), other)
