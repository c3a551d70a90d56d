"""Running compiled code on PyTorch's own OpenMP threads.

A second pool would compete with PyTorch's spinning workers, and kill a forked child.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import torch

# Waking the other threads costs more than this many elements do.
_SERIAL_BELOW = 16_384
# After a fork, the parent's threads are gone and must not be waited on.
_IMPORTED_BY = os.getpid()

#: The type of `task(job, number)`, which does one share of the job at an address.
Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class OpenMP(NamedTuple):
    parallel: Callable[[int, int, int, int], None]
    #: The addresses of the functions that tell a thread its number, and how many there are.
    thread_number: int
    thread_count: int


@cache
def openmp() -> OpenMP | None:
    try:
        runtime = ctypes.CDLL(torch._C.__file__)
        runtime.GOMP_parallel.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2
        queries = runtime.omp_get_thread_num, runtime.omp_get_num_threads
    except (AttributeError, OSError):  # a build with another runtime gets Python's threads
        return None
    return OpenMP(
        runtime.GOMP_parallel, *(ctypes.cast(f, ctypes.c_void_p).value or 0 for f in queries)
    )


def is_forked() -> bool:
    return os.getpid() != _IMPORTED_BY


def task_count(elements: int) -> int:
    """How many ways to split work on this many elements."""
    return 1 if elements < _SERIAL_BELOW else torch.get_num_threads()


def run_tasks(task: Callable[[int, int], None], worker: int, job: int, tasks: int) -> None:
    """`worker` is the address of a function of the job that does one OpenMP thread's tasks."""
    if tasks == 1 or is_forked():
        for number in range(tasks):
            task(job, number)
    elif runtime := openmp():
        # Zero threads means PyTorch's count; another would make the runtime resize its pool.
        runtime.parallel(worker, job, 0, 0)
    else:
        list(_pool().map(task, [job] * tasks, range(tasks)))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="proxtorch")
