"""Binding tensors to a schedule, and running it."""

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from proxtorch._runtime.gate import address, refuse_traced_launch
from proxtorch._runtime.threads import Task, openmp, run_tasks, task_count
from proxtorch.compiler._kernel import Chain, Kernel
from proxtorch.compiler._pool import HUGE_PAGE, in_huge_pages
from proxtorch.compiler._program import FRONT, GRID, LANES, MIDDLE, Operand
from proxtorch.compiler.cpu import _machine
from proxtorch.compiler.cpu._driver import write_task, write_worker
from proxtorch.compiler.cpu._lags import find_lags
from proxtorch.compiler.cpu._schedule import Schedule, ring_bytes, set_strides, sizes_of
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, Job

#: The rings of one thread should fit in a core's own cache, beside the rows that stream through.
RING_BYTES = 850_000
MOST_STEPS = 16
_MOST_KEPT_SCRATCH = 1 << 26
# The operations at one place of a plain elementwise kernel.
_TYPICAL_WORK = 8

_schedule = lru_cache(maxsize=512)(Schedule)
# Looking these up in the enumeration would be felt in a small launch.
_SAMPLES, _GRIDS, _TASKS, _SCRATCH = map(int, (Job.SAMPLES, Job.GRIDS, Job.TASKS, Job.SCRATCH))
_CPU = torch.device("cpu")
_local = threading.local()


def partial_grid(sizes: Sequence[int], target: Operand) -> tuple[int, ...]:
    if target.grid[LANES]:
        return tuple(sizes)
    return sizes[FRONT], sizes[MIDDLE] if target.grid[MIDDLE] else 1, 1


def trusts(kernel: Kernel, inputs: Sequence[Tensor | None]) -> bool:
    """Its columns are counted in 32 bits, and its rows' remainders are exact for as many."""
    return max(kernel.space.sizes[: len(GRID)]) < 1 << 30


def can_build(device: torch.device) -> bool:
    return True


def depth(chain_of: Callable[[int], Chain]) -> int:
    """As many steps as the cache holds, while the rows that are computed twice stay few."""
    steps = 1
    while steps < MOST_STEPS:
        chain = chain_of(steps + 1)
        lags, sizes = find_lags(chain), sizes_of(chain)
        overlap = max(use.ahead + use.before for use in lags.uses)
        if ring_bytes(lags, sizes) > RING_BYTES or overlap > (
            sizes[0] / 8 if lags.wraps else max(sizes[0] / 8, 16)
        ):
            break
        steps += 1
    return steps


def prepare(chain: Chain, device: torch.device) -> "_Launch":
    return _Launch(_schedule(chain, _machine.host()))


@cache
def driver(target: _machine.Target) -> tuple[Callable[[int, int], None], int]:
    runtime = openmp()
    worker = [write_worker(runtime.thread_number, runtime.thread_count)] if runtime else []
    found = _machine.addresses([write_task(), *worker], target)
    return Task(found[0]), found[-1]


class _Bound(NamedTuple):
    """Autograd's graph holds a launch, so a launch that held a result would never be freed."""

    tensor: weakref.ref[Tensor]
    memory: torch.UntypedStorage


class _Launch:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._job = schedule, schedule.job[:]
        self._task, self._worker = driver(_machine.host())
        #: The slots whose strides are no longer those of a contiguous tensor.
        self._strided: set[int] = set()
        self._bound: dict[int, _Bound] = {}

    def bind(self, slot: int, x: Tensor, is_own: bool = False) -> None:
        layout, job = self._schedule.layouts.get(slot), self._job
        start, bound = JOB_WORDS + slot * BUFFER_WORDS, self._bound.get(slot)
        if layout is None or (bound and bound.tensor() is x and job[start] == x.data_ptr()):
            return
        if not is_own:
            place = address(x)
            layout.check(x, _CPU)
        if not (is_own or x.is_contiguous()):
            dims = [layout.along[axis] for axis in (MIDDLE, LANES)[not self._schedule.joined :]]
            if any(d is not None and x.stride(d) != math.prod(x.shape[d + 1 :]) for d in dims):
                return self.bind(slot, _compact(x.detach(), dims))
            set_strides(job, slot, layout, x.stride())
            self._strided.add(slot)
        elif slot in self._strided:
            set_strides(job, slot, layout, x.stride())
        self._bound[slot] = _Bound(weakref.ref(x), x.untyped_storage())
        job[start] = x.data_ptr() if is_own else place

    def run(self, samples: Tensor | None = None) -> None:
        refuse_traced_launch()
        self.starter(samples)()

    def starter(self, samples: Tensor | None = None) -> Callable[[], object]:
        job, schedule = self._job, self._schedule
        if len(self._bound) < len(schedule.layouts):
            raise ValueError("a kernel was launched before all its tensors were bound")
        grids = schedule.grids
        if samples is not None:
            grids = grids // job[Job.OUTER_SIZES] * len(samples)
        job[_SAMPLES], job[_GRIDS] = 0 if samples is None else address(samples), grids
        tasks = task_count(grids * schedule.work // _TYPICAL_WORK)
        job[_TASKS] = tasks = min(tasks, grids * schedule.rows)
        scratch = _scratch(tasks * schedule.scratch_bytes)
        job[_SCRATCH] = scratch.address
        place = job.buffer_info()[0]

        def start(kept: _Scratch = scratch) -> None:
            """It keeps alive the memory that the job refers to."""
            run_tasks(self._task, self._worker, place, tasks)

        return start


def _compact(x: Tensor, dims: Sequence[int | None]) -> Tensor:
    """A copy that is contiguous from the first of these dimensions on. Repeats stay unwritten."""
    first = min(d for d in dims if d is not None)
    once = tuple(slice(None if stride else 1) for stride in x.stride()[:first])
    return x[once].clone(memory_format=torch.contiguous_format).expand(x.shape)


class _Scratch(NamedTuple):
    block: NDArray[np.uint8]
    address: int


def _scratch(size: int) -> _Scratch:
    """Each calling thread keeps its own, as fresh memory costs more than a small launch."""
    kept: _Scratch | None = getattr(_local, "scratch", None)
    if kept is None or len(kept.block) < size:
        block = in_huge_pages(max(size, HUGE_PAGE))
        kept = _Scratch(block, block.ctypes.data)
        if size <= _MOST_KEPT_SCRATCH:
            _local.scratch = kept
    return kept
