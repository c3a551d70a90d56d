"""M+LFBF, the primal-dual forward-backward-forward algorithm of Combettes and Pesquet."""

from torch import Tensor

from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._splitting import SplittingIteration
from proxtorch.solvers._splitting.iteration import Steps
from proxtorch.solvers._splitting.primal_dual import (
    PrimalDualIteration,
    PrimalDualSolver,
    primal_dual_problem,
)
from proxtorch.terms import Term

# At the limit of the step, the correction undoes the first half and nothing moves.
_SHORTER = 0.8


class _MLFBF(PrimalDualIteration):
    """The state ends with the output of f's prox, which meets its constraints exactly."""

    rule = "step·Lipschitz + √(step·dual_step·Σ‖L‖²) below 1"
    answer = -1

    def load(self, tau: Tensor, s: Tensor) -> Tensor:
        return tau * self.problem.lipschitz + (tau * s).sqrt()

    def primal_step(self, c: Tensor) -> Tensor:
        return _SHORTER / (self.problem.lipschitz + c)

    def room(self, tau: Tensor) -> Tensor:
        return (_SHORTER * (1 - tau * self.problem.lipschitz)).relu().square()

    def step(self, state: State, k: Step) -> State:
        x, duals = state[0], self.duals(state)
        force = self.force(x, duals)
        trial = self.prox_f(x - self.tau * force)
        trials = self.dual_step(duals, x, self.sigmas, self.prox_g)
        parts = zip(trials, self.sigmas, self.problem.forward(trial - x), strict=True)
        corrected = [y + sigma * change for y, sigma, change in parts]
        return trial - self.tau * (self.force(trial, trials) - force), *corrected, trial

    def force(self, x: Tensor, duals: State) -> Tensor:
        return self.problem.h._gradient_at(x) + self.problem.adjoint(duals)


class MLFBF(PrimalDualSolver):
    """M+LFBF: algorithm 2 of El Gheche's thesis, when `step` and `dual_step` are equal.

    It takes any objective. It applies each operator and gradient twice a step, so it is the wrong
    choice when speed counts: `CondatVu` solves the same problems with half the work.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        dual_step: The dual step, for every operator. By default each gets the longest that is safe.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1() @ linops.Differences(1)
        >>> solvers.MLFBF(objective)(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        return _MLFBF(primal_dual_problem(x, terms, differentiate=True), given)
