"""The base of every solver and model: the options, and the choice among the three ways to run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import POSITIVE, check_count, check_dense, check_finite
from proxtorch._runtime.context import wants_shapes_only
from proxtorch._runtime.gate import gathered
from proxtorch._runtime.warnings import ConvergenceWarning, warn
from proxtorch._weights.snapshot import snapshot
from proxtorch._weights.weighted import Weighted
from proxtorch.linops._function import is_foreign_operator
from proxtorch.solvers._driver.dispatch import Compiled
from proxtorch.solvers._driver.implicit import attach_gradient
from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State
from proxtorch.solvers._driver.loop import Stepper, run_to_tolerance
from proxtorch.solvers._driver.unroll import unroll


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of `solve`.

    Examples:
        >>> layer = solvers.FISTA(terms.SquaredError(terms.INPUT) + terms.L1())
        >>> result = layer.solve(torch.tensor([[3.0, -4.0]]))
        >>> result.x, result.energy, result.converged
        (tensor([[ 2., -3.]]), tensor([6.]), tensor([True]))
    """

    #: The solution: a tensor, or a dict of them for an objective with several unknowns.
    x: Any
    #: (B,): the steps that each sample took.
    iterations: Tensor
    #: (B,): whether the residual is within `tol`.
    converged: Tensor
    #: (B,): the residual that `tol` is compared with.
    residual: Tensor
    #: (B,): the objective's value.
    energy: Tensor
    #: Pass it back as `init=` for a warm start.
    state: State = field(repr=False)
    #: With `history=True`, (steps + 1, B): the energy at the start and after each step.
    history: Tensor | None = field(repr=False)


class Run(NamedTuple):
    """A call that is set up."""

    iteration: Iteration
    start: State
    #: From a state to the solution as the user gets it.
    answer: Callable[[State], Any]


class Outcome(NamedTuple):
    state: State
    #: Each sample's step count and residual, if it was run to a tolerance.
    steps: Tensor | None = None
    residual: Tensor | None = None


#: From an iteration, its start and a callback to the final state.
Steering = Callable[[Iteration, State, Callback | None], State]


class Solver(Weighted):
    """Runs exactly `iterations` steps, or else until each sample's residual is within `tol`.

    Gradients go through the steps in the first case. In the second they are implicit, and their
    linear system is solved to the relative residual `backward_tol`, by default `tol`.
    """

    #: What takes the steps in the driver's place, in a copy that `Unrolled` has made.
    _steering: Steering | None = None
    #: A layer that format 1 pickled whole has none of its own.
    anderson = 0

    def __init__(
        self,
        iterations: int | None,
        tol: float,
        max_iter: int,
        backward_tol: float | None,
        anderson: int = 0,
    ) -> None:
        super().__init__()
        self.iterations = iterations
        self.tol = tol
        self.max_iter = max_iter
        self.backward_tol = backward_tol
        self.anderson = anderson
        self._check_options()

    def _check_options(self) -> None:
        if self.iterations is not None:
            check_count("iterations", self.iterations, 0)
        check_count("max_iter", self.max_iter, 1)
        check_count("anderson", self.anderson, 0)
        if self.anderson and self.iterations is not None:
            raise ValueError("anderson is for a run to a tolerance, so leave out it or iterations")
        POSITIVE.check("tol", self.tol)
        if self.backward_tol is not None:
            POSITIVE.check("backward_tol", self.backward_tol)

    def _steered(self, steering: Steering) -> Self:
        """A copy that sets a problem up and reads its answer, but leaves the steps to another."""
        copy = snapshot(self)
        copy._steering = steering
        return copy

    def _iteration_for(self, *inputs: object, **options: object) -> tuple[Iteration, State]:
        """The iteration that a call with these arguments would run, and its start."""
        found = []

        def stay(iteration: Iteration, start: State, callback: Callback | None) -> State:
            found.append((iteration, start))
            return start

        self._steered(stay).forward(*inputs, **options)
        return found[0]

    def _fixed_steps(self, iteration: Iteration) -> int | None:
        return iteration.own_length if self.iterations is None else self.iterations

    def _run(self, iteration: Iteration, start: State, callback: Callback | None = None) -> Outcome:
        if self._steering is not None:
            return Outcome(self._steering(iteration, start, callback))
        self._check_options()
        if wants_shapes_only():
            return Outcome(unroll(iteration, start, 1, None))
        steps = self._fixed_steps(iteration)
        prelude = iteration.prelude[: self.max_iter - 1 if steps is None else steps]
        for k, make in enumerate(prelude):
            with torch.set_grad_enabled(torch.is_grad_enabled() and steps is not None):
                start = unroll(make(), start, 1, callback, first=k)
        if steps is not None:
            return Outcome(unroll(iteration, start, steps - len(prelude), callback, len(prelude)))
        stepper = Stepper(Compiled(iteration, start), start, len(prelude), self.anderson)
        counts, residual = run_to_tolerance(stepper, self.tol, self.max_iter, callback)
        self._warn_unless_converged(residual)
        # A copy if no step was taken, as the state is then the caller's.
        state = stepper.state if stepper.steps else tuple(x.clone() for x in stepper.state)
        state = attach_gradient(iteration, state, self._backward_tol(), self.max_iter)
        return Outcome(state, counts, residual)

    def _answer(self, run: Run, init: State | None) -> Any:
        return run.answer(self._run(run.iteration, warm_start(init, run.start)).state)

    def _result(
        self, run: Run, init: State | None, history: bool, callback: Callback | None
    ) -> Result:
        fields = self._solve(run.iteration, warm_start(init, run.start), history, callback)
        return Result(x=run.answer(fields["state"]), **fields)

    def _backward_tol(self) -> float:
        return self.backward_tol or self.tol

    def _solve(
        self, iteration: Iteration, start: State, history: bool, callback: Callback | None
    ) -> dict[str, Any]:
        """Every field of a `Result` but `x`."""
        with torch.no_grad():
            energies = [iteration.energy(start)] if history else []

        def record(progress: Progress) -> None:
            energies.append(progress.energy)
            if callback is not None:
                callback(progress)

        state, counts, residual = self._run(iteration, start, record if history else callback)
        if residual is None:
            steps = self._fixed_steps(iteration) or 0
            with torch.no_grad():
                stepper = Stepper(Compiled(iteration, state), state, steps)
                residual = (
                    stepper.progress() if iteration.certifies else stepper.advance()
                ).residual
            counts = torch.full_like(residual, steps, dtype=torch.long)
        return {
            "iterations": counts,
            "converged": residual <= self.tol,
            "residual": residual,
            "energy": iteration.energy(state),
            "state": state,
            "history": torch.stack(energies) if history else None,
        }

    def _warn_unless_converged(self, residual: Tensor) -> None:
        failed = ~(residual <= self.tol)
        if not failed.any():
            return
        if residual.isnan().any():
            cause = "diverged to NaN; check the step sizes and the scale of the data"
        else:
            worst = float(residual.max())
            cause = (
                f"stopped at max_iter={self.max_iter} with residual {worst:.2g} above "
                f"tol={self.tol:g}; raise max_iter or tol, and check that the problem is feasible"
            )
            if residual.dtype == torch.float32:
                cause += " and that float32 can resolve it (subtract any large offset)"
        if residual.isnan().any() or any(map(is_foreign_operator, self.modules())):
            cause += ". Test any operator of your own with proxtorch.linops.check_adjoint"
        count = f"{int(failed.sum())} of {len(failed)} samples"
        warn(f"{type(self).__name__}: {count} {cause}", ConvergenceWarning)

    def extra_repr(self) -> str:
        stop = f"tol={self.tol:g}" if self.iterations is None else f"iterations={self.iterations}"
        return ", ".join(filter(None, [super().extra_repr(), stop]))


def warm_start(init: State | None, cold: State) -> State:
    """`init` if given, checked against the state that a cold start would have."""
    if init is None:
        return cold
    if not isinstance(init, tuple | list) or not all(isinstance(part, Tensor) for part in init):
        raise TypeError(f"init must be the .state of an earlier result, got {type(init).__name__}")
    for part in init:
        check_dense("init", part)
    given, expected = ([tuple(part.shape) for part in state] for state in (init, cold))
    if given != expected:
        raise ValueError(
            f"init has shapes {given} where this problem's state has {expected}; pass the .state "
            "of a result for the same options and input size"
        )
    for part in init:
        check_finite("init", part, "start from a result that did not diverge")
    return tuple(gathered(part, like).to(like) for part, like in zip(init, cold, strict=True))
