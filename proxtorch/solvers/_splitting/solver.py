"""The module that every splitting solver is."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from proxtorch._checks.arguments import POSITIVE, Number
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import refuse_recording, wants_shapes_only
from proxtorch._weights.placeholders import Schedule
from proxtorch.functional._operator import as_per_sample
from proxtorch.linops._base import frozen
from proxtorch.solvers._binding import Moment, bind, checked, moments
from proxtorch.solvers._driver import Callback, Iteration, Result, Run, Solver, State
from proxtorch.solvers._splitting import annealing
from proxtorch.solvers._splitting.equilibration import equilibrated
from proxtorch.solvers._splitting.iteration import SplittingIteration, Steps
from proxtorch.solvers._splitting.parts import take_apart
from proxtorch.solvers._splitting.statement import Statement, Values, restate
from proxtorch.terms import Term


class SplittingSolver(Solver):
    """Minimises `objective` for each sample of a batch.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        iterations: Run exactly this many steps and differentiate through them. Otherwise run until
            the residual is within `tol`, for at most `max_iter` steps, and differentiate
            implicitly to `backward_tol` (by default `tol`).
        anderson: In a run to a tolerance, extrapolate from this many of the last looks at the
            residual, such as 5. That keeps twice as many more states.
        learn: Which of the steps that were given are trainable.
    """

    def __init__(
        self,
        objective: Term,
        *,
        step: Number | Schedule | None = None,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        anderson: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol, anderson)
        if not isinstance(objective, Term):
            raise TypeError(
                f"objective must be a proxtorch.terms.Term, got {type(objective).__name__}"
            )
        self.objective = objective
        self._add_steps(learn, step=step)

    def _add_steps(self, learn: Iterable[str], **steps: Number | Schedule | None) -> None:
        names = (learn,) if isinstance(learn, str) else tuple(learn)
        given = {name: (step, POSITIVE) for name, step in steps.items() if step is not None}
        for name in set(names) & set(steps) - set(given):
            raise ValueError(f"to learn {name}, give it a value to start from")
        self._add_weights(names, **given)

    @one_operation
    def forward(
        self, z: Tensor, *, start: Values | None = None, init: State | None = None, **inputs: Number
    ) -> Any:
        """The minimiser: a tensor, or a dict of one for each `Unknown`.

        z fills each `INPUT` in the objective, and `inputs` each `Input` by its name. The start is
        z, or z projected back if its term has an operator; or `start`, which also tells the
        unknown's shape, and whether it is complex. `init` is the `.state` of an earlier result.
        """
        return self._answer(self._prepare(z, start, inputs), init)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        start: Values | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
        **inputs: Number,
    ) -> Result:
        """Like calling the solver, with diagnostics."""
        return self._result(self._prepare(z, start, inputs), init, history, callback)

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        raise NotImplementedError

    def _prepare(
        self,
        z: Tensor,
        start: Values | None,
        inputs: Mapping[str, Number],
        balance: Tensor | None = None,
    ) -> Run:
        """A model may know a better `balance` of the primal and dual steps than the usual one."""
        data, steps = checked("z", z), self.iterations
        is_annealed = self._is_annealed()
        steps = annealing.STEPS if is_annealed and steps is None else steps
        *earlier, last = moments(self, steps, (steps or 1) if is_annealed else 1)
        plain, statement = self._at(data, start, inputs, last)
        if balance is not None:  # A model that knows its balance has chosen its units too.
            plain.start_balanced_at(balance)
        keeps_units = steps is not None or balance is not None or wants_shapes_only()
        iteration = plain if keeps_units else _equilibrated(plain)
        iteration.own_length = steps
        iteration.prelude = [lambda k=k: self._at(data, start, inputs, k)[0] for k in earlier]

        def answer(state: State) -> Values:
            found = statement.read(plain.problem.solution(state[plain.answer]))
            if isinstance(found, Tensor):
                return _in_precision_of(z, found)
            return {name: _in_precision_of(z, x) for name, x in found.items()}

        return Run(iteration, plain.start(), answer)

    def _set_up(self, z: Tensor, start: Values | None) -> SplittingIteration:
        """The plain iteration of an objective with no `Input` and no `Schedule`."""
        return self._at(checked("z", z), start, {}, Moment(0, 1))[0]

    def _at(
        self, z: Tensor, start: Values | None, inputs: Mapping[str, Number], moment: Moment
    ) -> tuple[SplittingIteration, Statement]:
        """The iteration with the weights and steps of this moment."""
        bound = bind(self, z, inputs, moment)
        statement = restate(bound.objective, z, start)
        x, objective = statement.start, statement.objective
        if objective is not bound.objective:  # Its new operators have yet to remember their shapes.
            objective = frozen(objective, x)
        terms = list(take_apart(objective, x))
        given = Steps(bound._step("step", x), bound._step("dual_step", x), self.iterations is None)
        iteration = self._iteration(x, terms, given)
        if self._is_annealed():
            annealing.anneal(iteration, z, moment)
        return iteration, statement

    def _is_annealed(self) -> bool:
        has_step = {"step", "dual_step"} & {*self._ranges, *self._placeholders}
        return not has_step and bool(annealing.falling_denoisers(self.objective))

    def _step(self, name: str, x: Tensor) -> Tensor | None:
        given = name in self._ranges
        return as_per_sample(name, (self._weight(name), POSITIVE), x) if given else None


def _equilibrated(iteration: SplittingIteration) -> Iteration:
    """A fixed number of steps keeps to the plain algorithm, as learned weights depend on it."""
    refuse_recording("a run to a tolerance", "pass iterations=K, or use torch.compile")
    return equilibrated(iteration)


def _in_precision_of(z: Tensor, x: Tensor) -> Tensor:
    return x if x.is_complex() else x.to(z.real.dtype)
