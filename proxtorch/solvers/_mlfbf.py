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
    """

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        return _MLFBF(primal_dual_problem(x, terms, differentiate=True), given)
