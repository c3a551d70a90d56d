"""The module that every splitting solver is."""

from collections.abc import Iterable

from torch import Tensor

from proxtorch._checks import POSITIVE, Number, check_finite, check_floating
from proxtorch._context import refuse_recording, wants_shapes_only, working_dtype
from proxtorch._library import one_operation
from proxtorch.functional._operator import as_per_sample
from proxtorch.solvers._driver import Callback, Iteration, Result, Solver, State
from proxtorch.solvers._driver.solver import warm_start
from proxtorch.solvers._splitting.equilibration import equilibrated
from proxtorch.solvers._splitting.iteration import SplittingIteration, Steps
from proxtorch.solvers._splitting.parts import bind, take_apart
from proxtorch.terms import Term


class SplittingSolver(Solver):
    """Minimises `objective` for each sample of a batch.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        step: The primal step: one number, or one a sample. By default a safe one.
        iterations: Run exactly this many steps and differentiate through them. Otherwise run until
            the residual is within `tol`, for at most `max_iter` steps, and differentiate
            implicitly to `backward_tol` (by default `tol`).
        learn: Which of the steps that were given are trainable.
    """

    def __init__(
        self,
        objective: Term,
        *,
        step: Number | None = None,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        if not isinstance(objective, Term):
            raise TypeError(
                f"objective must be a proxtorch.terms.Term, got {type(objective).__name__}"
            )
        self.objective = objective
        self._add_steps(learn, step=step)

    def _add_steps(self, learn: Iterable[str], **steps: Number | None) -> None:
        names = (learn,) if isinstance(learn, str) else tuple(learn)
        given = {name: (step, POSITIVE) for name, step in steps.items() if step is not None}
        for name in set(names) & set(steps) - set(given):
            raise ValueError(f"to learn {name}, give it a value to start from")
        self._add_weights(names, **given)

    @one_operation
    def forward(
        self, z: Tensor, *, start: Tensor | None = None, init: State | None = None
    ) -> Tensor:
        """The minimiser. z fills each `INPUT` in the objective.

        The start is z, or z projected back if its term has an operator; or `start`, which also
        tells the variable's shape. `init` is the `.state` of an earlier result.
        """
        iteration = self._set_up(z, start)
        state = self._run(self._tuned(iteration), warm_start(init, iteration.start())).state
        return iteration.problem.solution(state[iteration.answer]).to(z.dtype)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        start: Tensor | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Like calling the solver, with diagnostics."""
        iteration = self._set_up(z, start)
        first = warm_start(init, iteration.start())
        fields = self._solve(self._tuned(iteration), first, history, callback)
        x = iteration.problem.solution(fields["state"][iteration.answer])
        return Result(x=x.to(z.dtype), **fields)

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        raise NotImplementedError

    def _set_up(self, z: Tensor, start: Tensor | None) -> SplittingIteration:
        data = _checked("z", z)
        objective, x = bind(self.objective, data)
        if start is not None:
            x = _checked("start", start).to(data)
            if len(x) != len(data):
                raise ValueError(f"start has {len(x)} samples but z has {len(data)}")
        given = Steps(self._step("step", x), self._step("dual_step", x), self.iterations is None)
        return self._iteration(x, list(take_apart(objective, x)), given)

    def _tuned(self, iteration: SplittingIteration) -> Iteration:
        """A fixed number of steps keeps to the plain algorithm, as learned weights depend on it."""
        is_fixed = self.iterations is not None or wants_shapes_only()
        if is_fixed:
            return iteration
        refuse_recording("a run to a tolerance", "pass iterations=K, or use torch.compile")
        return equilibrated(iteration)

    def _step(self, name: str, x: Tensor) -> Tensor | None:
        given = name in self._ranges
        return as_per_sample(name, (self._weight(name), POSITIVE), x) if given else None


def _checked(name: str, x: Tensor) -> Tensor:
    check_floating(name, x)
    if x.ndim < 2:
        raise ValueError(
            f"{name} must have a batch dimension first, got shape {tuple(x.shape)}; for one "
            f"problem pass {name}[None]"
        )
    check_finite(name, x)
    return x.to(working_dtype(x.dtype))
