"""Where a stage's operands lie, and loading and storing vectors of them."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch

from proxtorch.compiler._graph import Move
from proxtorch.compiler._program import FRONT, LANES, MIDDLE, Access, Program, Stage, Store
from proxtorch.compiler.cpu._ir import Function, Type, Value
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, PLANE_STRIDES, Buffer, Job

ELEMENTS = {torch.float32: "float", torch.float64: "double", torch.bool: "i1"}
_STORED = ELEMENTS | {torch.bool: "i8"}


class Arguments(NamedTuple):
    """Those of a stage's function."""

    job: Value
    wiring: Value
    #: The address for unwanted rows, and then each buffer's for this grid.
    origins: Value
    #: It counts rows on beyond the grid's ends, and `row` is the one that it stands for.
    turn: Value
    row: Value
    #: 1 if the row is this task's own, and else 0.
    owned: Value


class Columns(NamedTuple):
    """The vector in hand. Away from a row's ends, `places` and `valid` are not needed."""

    first: Value
    places: Value | None = None
    valid: Value | None = None
    #: If the lines are joined, each lane's column in its own line.
    in_line: Value | None = None


class _Slice(NamedTuple):
    """A plane's first line in some row, and the step to its next."""

    start: Value
    step: Value


class Memory:
    """It finds the rows once, and then each line along the middle axis with `move_to`.

    Lines that are `joined` count as one long line, along which both axes' moves go.
    """

    def __init__(
        self, code: Function, program: Program, stage: Stage, lanes: int, joined: bool
    ) -> None:
        self.code, self.operands, self.lanes = code, program.operands, lanes
        self.given = given = Arguments(*code.arguments)
        self.sizes = [given.job.word(field) for field in (Job.ROWS, Job.MIDDLE, Job.COLUMNS)]
        self.width = self.sizes[LANES].convert("trunc", "i32").spread(lanes)
        #: The axes whose moves go along the vectors.
        self.along_lanes = (MIDDLE, LANES) if joined else (LANES,)
        self._length = given.job.word(Job.LINE_LENGTH)
        self._lengths = self._length.convert("trunc", "i16").spread(lanes)
        self._line_columns = given.job.word(Job.LINE_COLUMNS) if joined else None
        self._place, self._zeros = [given.row, given.row.like(0)], given.job.word(Job.ZEROS)
        reads, writes = (
            list(map(self._of_line, stage.reads)),
            [store.access for store in stage.stores],
        )
        numbers = {k: given.wiring.word(k) for k in sorted({x.operand for x in reads + writes})}
        self._records = {
            k: given.job + (n * BUFFER_WORDS + JOB_WORDS) * 8 for k, n in numbers.items()
        }
        self._origins = {k: given.origins.word(number + 1) for k, number in numbers.items()}
        self._lane_strides = {
            k: record.word(Buffer.LANE_STRIDE).spread(lanes)
            for k, record in self._records.items()
            if self.operands[k].is_strided
        }
        self._rows: dict[tuple[int, int], _Slice] = {}
        self._slices = {access: self._source(access) for access in dict.fromkeys(reads)}
        self._slices |= {access: self._target(access) for access in writes}
        self._addresses = {access: place.start for access, place in self._slices.items()}

    def move_to(self, middle: Value) -> None:
        self._place[MIDDLE], size = middle, self.sizes[MIDDLE]

        @cache
        def find(move: Move | None, step: Value) -> tuple[Value, Value | None]:
            """A line's offset, and whether it exists if it may not."""
            if move is None:
                return middle * step, None
            line, exists = middle + move.by, self.inside(move)
            if move.wraps:
                return exists.select(line, line + size if move.by < 0 else line - size) * step, None
            return line * step, exists

        for access, (start, step) in self._slices.items():
            offset, exists = find(_along(access, MIDDLE), step)
            address = start + offset
            self._addresses[access] = exists.select(address, self._zeros) if exists else address

    def inside(self, move: Move) -> Value:
        """For a move along the rows or the middle axis."""
        return (self._place[move.axis] + move.by).is_below(self.sizes[move.axis])

    def distance(self, move: Move) -> Value:
        """How many columns a move along the vectors goes."""
        return self._length * move.by if move.axis == MIDDLE else self._length.like(move.by)

    def columns(self, first: Value, is_inner: bool) -> Columns:
        in_line = self._line_columns and (self._line_columns + first * 2).load(
            Type("i16", self.lanes)
        )
        if is_inner:
            return Columns(first, in_line=in_line)
        places = first.convert("trunc", "i32").spread(self.lanes)
        places += self.code.constant(places.type, range(self.lanes))
        return Columns(first, places, places < self.width, in_line)

    def lanes_inside(self, move: Move, at: Columns) -> Value | None:
        """For a move along the vectors. It is None where all are sure to be."""
        if at.in_line is not None and move.axis == LANES:
            return at.in_line >= -move.by if move.by < 0 else at.in_line < self._lengths - move.by
        if at.places is None:
            return None
        by = self.distance(move).convert("trunc", "i32").spread(self.lanes)
        return (at.places + by).is_below(self.width)

    def _of_line(self, access: Access) -> Access:
        moves = (move for move in access.moves if move.axis not in self.along_lanes)
        return access._replace(moves=tuple(moves))

    def _slice(self, access: Access, has_rows: bool) -> _Slice:
        move, record = _along(access, FRONT), self._records[access.operand]
        key = access.operand, move.by if move else 0
        if key not in self._rows:
            start = self._origins[access.operand]
            if has_rows:
                start += self._slot(record, key[1]) * record.word(Buffer.ROW_STRIDE)
            self._rows[key] = _Slice(start, record.word(Buffer.MIDDLE_STRIDE))
        start, step = self._rows[key]
        for dim, place in enumerate(access.plane):
            if place:
                start += record.word(PLANE_STRIDES + dim) * place
        return _Slice(start, step)

    def _slot(self, record: Value, by: int) -> Value:
        """A row's place in a buffer, by Lemire's "Faster remainder by direct computation"."""
        fraction = (self.given.turn + by) * record.word(Buffer.RECIPROCAL)
        wide = fraction.convert("zext", "i128") * record.word(Buffer.ROWS).convert("zext", "i128")
        return (wide >> 64).convert("trunc", "i64")

    def _source(self, access: Access) -> _Slice:
        found, move = (
            self._slice(access, self.operands[access.operand].grid[FRONT]),
            _along(access, FRONT),
        )
        if move is None or move.wraps:
            return found
        exists = self.inside(move)
        return _Slice(exists.select(found.start, self._zeros), exists.select(found.step, 0))

    def _target(self, access: Access) -> _Slice:
        """A task computes some of its neighbours' rows too, but leaves their results to them."""
        start, step = self._slice(access, has_rows=True)
        is_kept = (self._records[access.operand].word(Buffer.IS_RING) | self.given.owned) > 0
        return _Slice(is_kept.select(start, self.given.origins.word(0)), is_kept.select(step, 0))

    def _places(self, access: Access, first: Value) -> Value:
        """The address of the vector that starts at this column, or of each of its lanes."""
        operand, line = self.operands[access.operand], self._addresses[self._of_line(access)]
        if not operand.is_strided:
            return line + first * operand.dtype.itemsize
        columns = first.spread(self.lanes)
        columns += self.code.constant(columns.type, range(self.lanes))
        return line.spread(self.lanes) + columns * self._lane_strides[access.operand]

    def load(self, access: Access, at: Columns | None) -> Value:
        """A scalar if there are no columns."""
        dtype = self.operands[access.operand].dtype
        if at is None:
            value = self._addresses[self._of_line(access)].load(Type(_STORED[dtype]))
        else:
            value = self._load_vector(access, at, Type(_STORED[dtype], self.lanes))
        return value.compare("ne", 0) if dtype == torch.bool else value

    def _load_vector(self, access: Access, at: Columns, kind: Type) -> Value:
        moves = [move for move in access.moves if move.axis in self.along_lanes]
        first, near = at.first, at.valid
        for move in moves:
            first += self.distance(move)
            if inside := self.lanes_inside(move, at):
                near = near & inside if near else inside
        value = _masked_load(self._places(access, first), near, self.code.constant(kind, 0))
        if not (at.valid and near and moves and moves[0].wraps):
            return value
        far = first - self.sizes[LANES] if moves[0].by > 0 else first + self.sizes[LANES]
        return _masked_load(self._places(access, far), at.valid & ~near, value)

    def store(self, store: Store, value: Value, at: Columns) -> None:
        places = self._places(store.access, at.first)
        value = cast(value, _STORED[self.operands[store.access.operand].dtype])
        if store.adds:
            value += _masked_load(places, at.valid, value.like(0))
        if at.valid is None and not places.type.lanes:
            return places.store(value)
        mask = at.valid or self.code.constant(value.type.of("i1"), 1)
        pointers, one = places.convert("inttoptr", "ptr"), self.code.constant(Type("i32"), 1)
        how = "scatter" if places.type.lanes else "store"
        name = f"llvm.masked.{how}.{value.type.mangled}.{pointers.type.mangled}"
        self.code.call(None, name, value, pointers, one, mask)

    def store_at_border(self, stores: Sequence[tuple[Store, Value]], at: Columns) -> None:
        """A whole vector takes no mask, as a masked store is slow on AMD's processors."""

        def store_all(columns: Columns) -> tuple[()]:
            for store, value in stores:
                self.store(store, value, columns)
            return ()

        is_whole = at.first + self.lanes <= self.sizes[LANES]
        self.code.either(is_whole, lambda: store_all(Columns(at.first)), lambda: store_all(at))

    def store_sum(self, store: Store, lanes: Value, is_of_line: bool) -> None:
        """The sum of the lanes, for the line in hand or else for the whole row."""
        kind = Type(lanes.type.element)
        place = self._addresses[store.access] if is_of_line else self._slices[store.access].start
        if kind.is_float:
            name, zero = (
                f"llvm.vector.reduce.fadd.{lanes.type.mangled}",
                self.code.constant(kind, -0.0),
            )
            total = self.code.call(kind, name, zero, lanes, flags="reassoc")
        else:  # a grid with no columns
            total = lanes.any()
        total = cast(total, _STORED[self.operands[store.access.operand].dtype])
        place.store(total + place.load(total.type) if store.adds else total)


def _along(access: Access, axis: int) -> Move | None:
    return next((move for move in access.moves if move.axis == axis), None)


def cast(x: Value, element: str) -> Value:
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
