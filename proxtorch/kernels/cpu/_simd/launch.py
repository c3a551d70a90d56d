"""Running a kernel on PyTorch's own OpenMP threads.

Numba's `parallel=True` would start a second pool, which competes with PyTorch's spinning workers,
triples the compile time, and kills a forked child or aborts on concurrent calls. Instead, the
arguments are packed into a job, and each thread runs its tasks of it.
"""

import gc
import logging
import struct
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from torch import Tensor

from proxtorch._runtime.gate import address, refuse_traced_launch
from proxtorch._runtime.threads import OpenMP, Task, openmp, run_tasks
from proxtorch.kernels._formula import Formula
from proxtorch.kernels.cpu._simd.compile import cached, inline
from proxtorch.kernels.cpu._simd.fixed import Fixed, FixedType
from proxtorch.kernels.cpu._simd.formulas import FormulaType
from proxtorch.kernels.cpu._simd.views import ViewType

_INT64 = ir.IntType(64)
_serial_numbers = count()
#: A tensor in a job, and the address that was packed for it.
_Place = tuple[Tensor, int]


class _Entry(NamedTuple):
    run: Any
    worker: int
    library: Any  # owns the code of both


@inline
def share(task: int, tasks: int, total: int) -> tuple[int, int]:
    """The range of `total` items that falls to `task`."""
    return total * task // tasks, total * (task + 1) // tasks


class Kernel:
    """A function `f(task, tasks, *arguments)` that does one task's share of some work.

    Calling `kernel(tasks, *arguments)` runs every share. An argument is an int, a float, a `Fixed`,
    a `Formula`, a CPU tensor with contiguous or broadcast rows, or a plain or named tuple of these.

    `uses` names the modules whose code it holds without importing them.
    """

    def __init__(
        self, function: Callable[..., None], name: str | None = None, uses: Iterable[str] = ()
    ) -> None:
        self._share = cached(function, name or function.__qualname__, uses)
        self._entries: dict[Any, _Entry] = {}

    def __call__(self, tasks: int, *arguments: Any) -> None:
        refuse_traced_launch()
        words = [tasks]
        key = _pack(arguments, words, [])
        entry = self._entries.get(key)
        if entry is None:
            entry = self._entries[key] = self._compile(_type_of(key))
        memory = array("q", words)
        run_tasks(entry.run, entry.worker, memory.buffer_info()[0], tasks)

    @global_compiler_lock
    def _compile(self, kinds: Any) -> _Entry:
        signature = (types.int64, types.int64, *kinds)
        with _no_collection(), event.install_listener("numba:compile", _Announcer()):
            self._share.compile(signature)
        compiled = self._share.overloads[signature]
        start = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        context, name = self._share.targetctx, f"proxtorch_{next(_serial_numbers)}"
        library = context.codegen().create_library(name)
        module = library.create_ir_module(name)
        run = _define_runner(context, module, f"{name}_run", start, signature)
        if runtime := openmp():
            _define_worker(module, f"{name}_worker", run, runtime)
        library.add_ir_module(module)
        find = library.get_pointer_to_function
        return _Entry(Task(find(f"{name}_run")), find(f"{name}_worker"), library)


class _Announcer(event.Listener):
    """Numba calls it only for what is not in the cache."""

    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            logging.getLogger("proxtorch.kernels").info("compiling a CPU kernel")

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _no_collection() -> Iterator[None]:
    """Numba makes millions of objects, and each full collection would walk all of PyTorch's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Prepared:
    """An argument packed once for many launches, as packing can cost more than a small step."""

    def __init__(self, value: Any) -> None:
        self.value = value  # keeps its tensors alive
        self._fill()

    def refresh(self) -> None:
        """Storage can move between two passes, as FSDP frees a weight's and gathers it again."""
        for tensor, start in self.places:
            if tensor.data_ptr() != start:
                self._fill()
                return

    def _fill(self) -> None:
        words: list[int] = []
        places: list[_Place] = []
        self.key = _pack(self.value, words, places)
        self.words, self.places = words, places


def _pack(value: Any, words: list[int], places: list[_Place]) -> Any:
    """Append `value` to a job as LLVM lays it out, and return a hashable name for its type."""
    kind = type(value)
    if kind is Prepared:
        value.refresh()
        words += value.words
        places += value.places
        return value.key
    if issubclass(kind, tuple):
        return kind, *[_pack(part, words, places) for part in value]
    if issubclass(kind, Tensor):
        start = address(value)
        places.append((value, start))
        shape, strides = value.shape, value.stride()
        stride = strides[-1] if shape[-1] > 1 else 1
        if stride > 1 or not value.is_cpu:
            raise ValueError("a CPU kernel needs CPU tensors with contiguous rows")
        words += (start, *shape, *strides)
        return Tensor, value.dtype, len(shape), stride == 0
    if isinstance(value, Fixed):
        words.append(0)
        return Fixed, value.value
    if isinstance(value, Formula):
        words.append(0)
        return Formula, value
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return (float,)
    words.append(value)
    return (int,)


def _type_of(key: Any) -> Any:
    kind, *parts = key
    if kind is Tensor:
        return ViewType(getattr(types, str(parts[0]).removeprefix("torch.")), *parts[1:])
    if kind in (Fixed, Formula):
        return (FixedType if kind is Fixed else FormulaType)(*parts)
    if issubclass(kind, tuple):
        return types.BaseTuple.from_types([_type_of(part) for part in parts], kind)
    return types.float64 if kind is float else types.int64


def _define_runner(context: BaseContext, module: Any, name: str, start: int, kinds: Any) -> Any:
    """`run(job, task)` unpacks the job and calls the share whose code is at `start`."""
    layout = ir.LiteralStructType([context.get_value_type(kind) for kind in kinds[1:]])
    run = ir.Function(module, ir.FunctionType(ir.VoidType(), [layout.as_pointer(), _INT64]), name)
    builder, (job, task) = ir.IRBuilder(run.append_basic_block()), run.args
    values = [builder.load(cgutils.gep_inbounds(builder, job, 0, k)) for k in range(len(kinds) - 1)]
    function = _at_address(builder, start, context.call_conv.get_function_type(types.none, kinds))
    context.call_conv.call_function(builder, function, types.none, kinds, [task, *values])
    builder.ret_void()
    return run


def _define_worker(module: Any, name: str, run: Any, runtime: OpenMP) -> None:
    """`worker(job)` runs the tasks of one OpenMP thread.

    They are dealt by thread number, so a thread finds its rows in its own cache at the next step.
    """
    worker = ir.Function(module, ir.FunctionType(ir.VoidType(), [run.args[0].type]), name)
    builder, (job,) = ir.IRBuilder(worker.append_basic_block()), worker.args

    def ask(start: int) -> Any:
        function = _at_address(builder, start, ir.FunctionType(ir.IntType(32), []))
        return builder.sext(builder.call(function, []), _INT64)

    first, stride = ask(runtime.thread_number), ask(runtime.thread_count)
    tasks = builder.load(cgutils.gep_inbounds(builder, job, 0, 0))
    with cgutils.for_range_slice(builder, first, tasks, stride) as (task, _):
        builder.call(run, [job, task])
    builder.ret_void()


def _at_address(builder: ir.IRBuilder, start: int | None, prototype: Any) -> Any:
    return builder.inttoptr(_INT64(start), prototype.as_pointer())
