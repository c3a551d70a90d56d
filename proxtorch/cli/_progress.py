"""Progress bars, on standard error."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from proxtorch.solvers import Progress
    from proxtorch.solvers._driver import Callback, Solver

_STEPS_BETWEEN_UPDATES = 20


@contextmanager
def progress_bar(description: str, is_shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the fraction done."""
    from rich import console, progress

    with progress.Progress(console=console.Console(stderr=True), disable=not is_shown) as bar:
        task = bar.add_task(description, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
        bar.update(task, completed=1)


@contextmanager
def solver_bar(description: str, solver: "Solver") -> Iterator["Callback"]:
    """Yields a callback that shows steps done, or else digits of the residual gained."""
    with progress_bar(description) as show:
        first, furthest = math.nan, 0.0

        def callback(progress: "Progress") -> None:
            nonlocal first, furthest
            if solver.iterations is not None:
                show(progress.iterations / solver.iterations)
            elif progress.iterations % _STEPS_BETWEEN_UPDATES == 0:
                digits_left = math.log(max(progress.residual.max().item() / solver.tol, 1))
                first = first if first > 0 else digits_left
                furthest = max(furthest, 1 - digits_left / first if first > 0 else 1)
                show(furthest)

        yield callback
