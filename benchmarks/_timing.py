"""Timing rivals in turns, so that a change in the machine's load hits them alike."""

import statistics
import time
from collections.abc import Callable, Iterable


def median_seconds(rivals: dict[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Each rival's median time, after one call to compile and warm up."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, run in rivals.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """A Markdown table, as the docs show it."""
    names = list(header)
    for row in [names, ["---"] * len(names), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
