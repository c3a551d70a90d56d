"""A solver with its own steps and weights at each iteration."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from proxtorch import NLTV, Disparity
from proxtorch._checks.arguments import check_choice, check_count
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import widened
from proxtorch._weights.snapshot import snapshot
from proxtorch._weights.weighted import Weighted
from proxtorch.solvers import Result
from proxtorch.solvers._driver import Callback, Iteration, Solver, State
from proxtorch.solvers._driver.unroll import unroll


class Unrolled(nn.Module):
    """`iterations` steps of `solver`, each with learned factors on its weights and its step.

    The factors start at 1, where it is the classical algorithm. Call it, or `solve`, as you would
    the solver. `log_factors[name]`, with any dots as underscores, holds their logarithms.

    Args:
        solver: Any of proxtorch's solvers or restoration layers, `MultiLabel`, or `Disparity`,
            whose labelling it unrolls.
        iterations: How many steps it takes.
        learn: `"step"`, and names of positive weights: the solver's own, such as `"lam"`, or those
            of its parts, such as `"objective.1.weight"`. By default the step and all of them.

    Examples:
        >>> network = unrolled.Unrolled(proxtorch.TotalVariation(0.1), iterations=5)
        >>> sum(factors.numel() for factors in network.parameters())
        10
    """

    def __init__(
        self, solver: Solver | Disparity, iterations: int, learn: Iterable[str] | None = None
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver | Disparity):
            raise TypeError(f"solver must be a proxtorch solver, got {type(solver).__name__}")
        if getattr(solver, "linearisations", 1) != 1:
            raise ValueError("solver must solve one problem; set linearisations=1")
        check_count("iterations", iterations, 1)
        known = ["step", *(name for name in _positive_weights(_stepping(solver)) if name != "step")]
        names = known if learn is None else [learn] if isinstance(learn, str) else list(learn)
        for name in names:
            check_choice("each name in learn", name, known)
        self.solver, self.iterations, self._names = solver, iterations, names
        # A parameter's name cannot hold a dot.
        self.log_factors = nn.ParameterDict(
            {name.replace(".", "_"): torch.zeros(iterations) for name in names}
        )

    @one_operation
    def forward(self, *inputs: Any, **options: Any) -> Any:
        solver, options = self._scheduled(inputs, options)
        return solver.forward(*inputs, **options)

    @one_operation
    def solve(
        self, *inputs: Any, history: bool = False, callback: Callback | None = None, **options: Any
    ) -> Result:
        """The diagnostics are for the last iteration's weights."""
        solver, options = self._scheduled(inputs, options)
        return solver.solve(*inputs, history=history, callback=callback, **options)

    def _scheduled(self, inputs: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, Any]:
        """The last iteration's solver, made to run every iteration's step in turn."""
        for name in {k for k, x in options.items() if x is not None} & set(self._names):
            raise TypeError(f"{name} has learned factors, so set it on the solver, not at the call")
        if isinstance(self.solver, Disparity):
            pipeline, inner = snapshot(self.solver), snapshot(self)
            inner.solver, pipeline._modules["labelling"] = pipeline.labelling, inner
            return pipeline, options
        if isinstance(self.solver, NLTV) and options.get("graph") is None:  # once, for all steps
            hints = {"mask": options.get("mask"), "guide": options.pop("guide", None)}
            options["graph"] = self.solver.build_graph(*inputs, **hints)
        *first, solver = map(self._solver_at, range(self.iterations))
        earlier = [each._iteration_for(*inputs, **options) for each in first]

        def run(last: Iteration, start: State, callback: Callback | None) -> State:
            state = earlier[0][1] if earlier else start
            for k, iteration in enumerate([*(each for each, _ in earlier), last]):
                scheduled = iteration.prelude[k]() if k < len(iteration.prelude) else iteration
                state = self._advance(scheduled, state, k, callback)
            return state

        return solver._steered(run), options

    def _solver_at(self, k: int) -> Any:
        solver = snapshot(_stepping(self.solver))
        solver.iterations = self.iterations
        paths = [path for path in self._names if path != "step"]
        for path, (owner, name) in zip(paths, self._scaled_weights(solver), strict=True):
            owner._replace_weight(name, owner._weight(name) * self._factor(path, k))
        return solver

    def _scaled_weights(self, solver: Solver | None = None) -> list[tuple[Any, str]]:
        """Each weight that has factors: its module, and its name there."""
        places = (path.rpartition(".") for path in self._names if path != "step")
        root = solver or _stepping(self.solver)
        return [(root.get_submodule(home), name) for home, _, name in places]

    def _advance(self, iteration: Iteration, state: State, k: int, watch: Callback | None) -> State:
        factor = self._factor("step", k) if "step" in self._names else None
        is_lengthened = factor is not None and iteration.lengthen(factor)
        following = unroll(iteration, state, 1, watch, first=k)
        # The last update is never relaxed, as the result must meet its constraints.
        if factor is None or is_lengthened or k == self.iterations - 1:
            return following
        # Below 2, as any averaged iteration allows.
        relaxation = 2 * factor / (1 + factor)
        pairs = zip(state, following, strict=True)
        return tuple(torch.lerp(old, new, relaxation.to(new)) for old, new in pairs)

    def _factor(self, name: str, k: int) -> Tensor:
        return widened(self.log_factors[name.replace(".", "_")][k]).exp()

    def _arguments_now(self) -> dict[str, object]:
        return {"learn": self._names}

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"


def _stepping(solver: Solver | Disparity) -> Solver:
    return solver.labelling if isinstance(solver, Disparity) else solver


def _positive_weights(solver: Solver) -> list[str]:
    """Not those of NLTV's graph, which is built once."""
    return [
        f"{home}.{name}".lstrip(".")
        for home, module in solver.named_modules()
        if isinstance(module, Weighted) and home != "similarity"
        for name in module._positive_names()
    ]
