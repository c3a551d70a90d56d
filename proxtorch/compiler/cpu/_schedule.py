"""Compiling a chain's stages, and filling in the tables that run them."""

import math
from array import array
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from proxtorch.compiler._kernel import Chain, Kernel, Layout
from proxtorch.compiler._program import FRONT, GRID, LANES, MIDDLE, Program
from proxtorch.compiler.cpu._lags import Lags, Ring, find_lags
from proxtorch.compiler.cpu._machine import Target, addresses
from proxtorch.compiler.cpu._stage import write_stage
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, PLANE_STRIDES, Buffer, Job

_LINE = 64
# Lines up to this long would spend most of their time on their set-up and their borders.
_NARROW = 64


def joins_lines(chain: Chain) -> bool:
    """Whether each plane is taken as one long line, which fills the lanes at any width."""
    _, middle, columns = chain.links[0].kernel.space.sizes[: len(GRID)]
    is_narrow = 1 < columns <= _NARROW and 1 < middle < 1 << 16
    return is_narrow and all(map(_can_join, {link.kernel for link in chain.links}))


def _can_join(kernel: Kernel) -> bool:
    for layout in (*kernel.sources, *kernel.targets):
        middle, lanes = layout.along[MIDDLE], layout.along[LANES]
        if middle is None or lanes is None:
            continue
        if math.prod(layout.shape[middle + 1 :]) != layout.shape[lanes]:
            return False
    reads = (access for stage in kernel.program.stages for access in stage.reads)
    is_even = all(x.grid[MIDDLE] == x.grid[LANES] for x in kernel.program.operands)
    return is_even and not any(move.wraps and move.axis != FRONT for x in reads for move in x.moves)


def sizes_of(chain: Chain) -> tuple[int, ...]:
    rows, middle, columns, *outer = sizes = chain.links[0].kernel.space.sizes
    return (rows, 1, middle * columns, *outer) if joins_lines(chain) else sizes


def pitch(columns: int, itemsize: int) -> int:
    """An odd number of cache lines, so that rows neither share sets nor seem to alias."""
    return (-(-columns * itemsize // _LINE) | 1) * _LINE


def ring_bytes(lags: Lags, sizes: Sequence[int]) -> int:
    _, middle, columns = sizes[: len(GRID)]
    return sum(
        ring.rows
        * math.prod(ring.contents.planes)
        * middle
        * pitch(columns, ring.contents.dtype.itemsize)
        for ring in lags.rings
    )


@cache
def _compiled(program: Program, target: Target, joined: bool) -> list[int]:
    kinds = {operand.dtype for operand in program.operands if all(operand.grid[-1:])}
    lanes = target.lanes // (1 if torch.float32 in kinds else 2)
    stages = enumerate(program.stages)
    return addresses(
        [write_stage(f"stage{k}", program, s, lanes, joined) for k, s in stages], target
    )


def set_strides(job: "array[int]", slot: int, layout: Layout, strides: Sequence[int]) -> None:
    record = JOB_WORDS + slot * BUFFER_WORDS
    for first, dims in ((Buffer.ROW_STRIDE, layout.along), (PLANE_STRIDES, layout.planes)):
        for field, dim in enumerate(dims, record + first):
            if dim is not None:
                job[field] = strides[dim] * layout.dtype.itemsize


class Schedule:
    """All of a launch that does not depend on its tensors."""

    def __init__(self, chain: Chain, target: Target) -> None:
        lags, self.joined = find_lags(chain), joins_lines(chain)
        rows, middle, columns, *outer = sizes_of(chain)
        length = chain.links[0].kernel.space.sizes[LANES]
        places = np.arange(columns + target.lanes if self.joined else 0)
        self._line_columns = (places % length).astype(np.int16)
        #: Those of the slots that tensors are bound to.
        self.layouts: dict[int, Layout] = {}
        for kernel, slots in chain.links:
            self.layouts.update(zip(slots, (*kernel.sources, *kernel.targets), strict=True))
        self.layouts = {slot: x for slot, x in self.layouts.items() if slot < chain.bound}
        self._wirings = [array("q", use.buffers) for use in lags.uses]
        self._calls = array("q")
        for use, wiring in zip(lags.uses, self._wirings, strict=True):
            function = _compiled(use.program, target, self.joined)[use.number]
            self._calls.extend([function, wiring.buffer_info()[0], use.ahead, use.before])
        # A strided operand steps through these as it does through its own rows.
        row_bytes = pitch(columns * max(x.lane_stride for x in self.layouts.values()), 8)
        self._zeros = np.zeros(row_bytes, np.uint8)
        count = max([chain.bound, *(max(ring.buffers) + 1 for ring in lags.rings)])
        self.job = job = array("Q", bytes(8 * (JOB_WORDS + count * BUFFER_WORDS)))
        lead = max(use.ahead + use.before for use in lags.uses)
        fields = {
            Job.ROWS: rows,
            Job.MIDDLE: middle,
            Job.COLUMNS: columns,
            Job.LINE_LENGTH: length,
            Job.LINE_COLUMNS: self._line_columns.ctypes.data,
            Job.GRIDS: math.prod(outer),
            Job.OUTER_AXES: len(outer),
            Job.CALLS: self._calls.buffer_info()[0],
            Job.CALL_COUNT: len(lags.uses),
            Job.BUFFER_COUNT: count,
            Job.LEAD: lead,
            Job.WRAPS: lags.wraps,
            Job.BIAS: (lead // rows + 2) * rows,
            Job.ZEROS: self._zeros.ctypes.data,
        }
        for field, value in (*fields.items(), *enumerate(outer, Job.OUTER_SIZES)):
            job[field] = value
        for slot, layout in self.layouts.items():
            self._set_rows(slot, rows)
            set_strides(
                job,
                slot,
                layout,
                [math.prod(layout.shape[d + 1 :]) for d in range(len(layout.shape))],
            )
        used = row_bytes
        for ring in lags.rings:
            for buffer in ring.buffers:
                size = self._place_ring(buffer, ring, used)
            used += size
        job[Job.SCRATCH_BYTES] = self.scratch_bytes = used
        self.rows, self.grids = rows, math.prod(outer)
        #: About how many additions a launch takes for each grid.
        self.work = (
            rows
            * middle
            * columns
            * sum(len(use.program.stages[use.number].lines) for use in lags.uses)
        )

    def _place_ring(self, buffer: int, ring: Ring, start: int) -> int:
        """Returns its size in bytes."""
        job, record, itemsize = (
            self.job,
            self._set_rows(buffer, ring.rows),
            ring.contents.dtype.itemsize,
        )
        job[record + Buffer.START], job[record + Buffer.IS_RING] = start, 1
        job[record + Buffer.LANE_STRIDE], stride = itemsize, pitch(job[Job.COLUMNS], itemsize)
        for dim, size in reversed(list(enumerate(ring.contents.planes))):
            job[record + PLANE_STRIDES + dim], stride = stride, stride * size
        job[record + Buffer.MIDDLE_STRIDE] = stride
        job[record + Buffer.ROW_STRIDE] = stride * job[Job.MIDDLE]
        return stride * job[Job.MIDDLE] * ring.rows

    def _set_rows(self, buffer: int, rows: int) -> int:
        record = JOB_WORDS + buffer * BUFFER_WORDS
        self.job[record + Buffer.ROWS] = rows
        self.job[record + Buffer.RECIPROCAL] = ((1 << 64) - 1) // rows + 1 & (1 << 64) - 1
        return record
