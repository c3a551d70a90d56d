"""Lining up the stages of a chain of kernels, each some rows behind those that feed it.

A value that passes between two stages lives in a ring of a few rows, which stays in the cache. So
however many steps a chain has, it reads and writes the image once.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import NamedTuple

from proxtorch.compiler._kernel import Chain
from proxtorch.compiler._program import FRONT, Operand, Program


@dataclass
class Use:
    """A stage in the chain."""

    program: Program
    number: int
    #: The buffer of each of the program's operands.
    buffers: tuple[int, ...]
    #: It runs so many rows ahead of the last stage, and starts so many before a task's first.
    ahead: int = 0
    before: int = 0


class _Touch(NamedTuple):
    """When a stage meets each row of a buffer. The smallest is the last."""

    #: How far the row is ahead of the last stage's.
    row: int
    #: The stage's position, counted from the end.
    countdown: int
    #: False if it reads other places than its own, which it might have overwritten by then.
    is_local: bool = True


@dataclass
class Ring:
    contents: Operand
    #: The buffers that live in it, each taking over the rows that the one before is done with.
    buffers: list[int] = field(default_factory=list)
    newest: int = 0
    last: _Touch = field(default=_Touch(0, 0))

    @property
    def rows(self) -> int:
        return self.newest - self.last.row + 1


class Lags(NamedTuple):
    uses: list[Use]
    rings: list[Ring]
    #: Whether a stage needs rows of an earlier one from the other end of the grid.
    wraps: bool


def find_lags(chain: Chain) -> Lags:
    uses, contents = list(_uses(chain)), dict[int, Operand]()
    # A stage may store only some planes of a buffer, so several can feed one read.
    writers: dict[int, set[int]] = defaultdict(set)
    for k, use in enumerate(uses):
        for operand in {store.access.operand for store in use.program.stages[use.number].stores}:
            if (buffer := use.buffers[operand]) >= chain.bound:
                writers[buffer].add(k)
                dtype, planes, _, _ = use.program.operands[operand]
                contents[buffer] = Operand(dtype, planes)
    reads: dict[int, list[_Touch]] = defaultdict(list)
    wraps = False
    for k, use in reversed(list(enumerate(uses))):
        for operand, moves in {(x.operand, x.moves) for x in use.program.stages[use.number].reads}:
            if (buffer := use.buffers[operand]) >= chain.bound:
                by = sum(move.by for move in moves if move.axis == FRONT)
                wraps |= any(move.wraps for move in moves if move.axis == FRONT)
                reads[buffer].append(_Touch(use.ahead + by, -k, is_local=not moves))
                for writer in (uses[j] for j in writers[buffer]):
                    writer.ahead = max(writer.ahead, use.ahead + by)
                    writer.before = max(writer.before, use.before - by)
    rings: list[Ring] = []
    for buffer, stages in writers.items():
        writes = [_Touch(uses[k].ahead, -k) for k in stages]
        ring = _ring_for(contents[buffer], max(writes), rings)
        if ring is None:
            rings.append(ring := Ring(contents[buffer], newest=max(writes).row))
        ring.buffers.append(buffer)
        ring.last = min(reads[buffer] + [touch._replace(is_local=False) for touch in writes])
    return Lags(uses, rings, wraps)


def _uses(chain: Chain) -> Iterator[Use]:
    count = max(chain.bound, *(slot + 1 for link in chain.links for slot in link.slots))
    for kernel, slots in chain.links:
        program = kernel.program
        buffers = [*slots, *range(count, count := count + len(program.operands) - len(slots))]
        for temporary, target in _twins(program, len(slots)):
            if slots[target] >= chain.bound:
                buffers[temporary] = slots[target]
        yield from (Use(program, k, tuple(buffers)) for k in range(len(program.stages)))


@cache
def _twins(program: Program, given: int) -> list[tuple[int, int]]:
    """Each temporary that holds just what a target does, and so can share that one's ring."""
    stored = defaultdict(set)
    for number, stage in enumerate(program.stages):
        for (operand, plane, _), line, adds in stage.stores:
            stored[operand].add((number, plane, line, adds))
    pairs = product(range(given, len(program.operands)), range(given))
    return [
        (temporary, target) for temporary, target in pairs if stored[temporary] == stored[target]
    ]


def _ring_for(contents: Operand, first: _Touch, rings: Sequence[Ring]) -> Ring | None:
    """One whose last rows have only just been read, as writing to those misses no cache."""
    free = [
        x
        for x in rings
        if x.contents == contents and first <= x.last and x.last.row <= first.row + 1
    ]
    return min(free, key=lambda ring: ring.last, default=None)
