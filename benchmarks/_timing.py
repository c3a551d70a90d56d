"""Timing rivals in turns, so that a change in the machine's load hits them alike."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import torch
from _options import DEVICE

T = TypeVar("T")


def _now() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize(DEVICE)
    return time.perf_counter()


def timed(work: Callable[[], T], clock: Callable[[], float] = _now) -> tuple[T, float]:
    """The result, and the seconds that it took."""
    start = clock()
    return work(), clock() - start


def median_seconds(
    rivals: dict[str, Callable[[], object]], rounds: int = 7, clock: Callable[[], float] = _now
) -> dict[str, float]:
    """Each rival's median time, after one call to compile and warm up."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, run in rivals.items():
            times[name].append(timed(run, clock)[1])
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}
