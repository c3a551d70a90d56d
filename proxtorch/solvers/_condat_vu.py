"""The primal-dual algorithm of Condat and Vũ."""

from torch import Tensor

from proxtorch.solvers._splitting import SplittingIteration
from proxtorch.solvers._splitting.iteration import Steps
from proxtorch.solvers._splitting.primal_dual import (
    Extrapolating,
    PrimalDualSolver,
    primal_dual_problem,
)
from proxtorch.terms import Term


class _CondatVu(Extrapolating):
    rule = "step·(Lipschitz/2 + dual_step·Σ‖L‖²) below 1"

    def load(self, tau: Tensor, s: Tensor) -> Tensor:
        return tau * (self.problem.lipschitz / 2 + s)

    def primal_step(self, c: Tensor) -> Tensor:
        """With the whole Lipschitz constant, as x barely converges near the limit."""
        lipschitz = self.problem.lipschitz
        return 2 / (lipschitz + (lipschitz.square() + 4 * c * c).sqrt())

    def room(self, tau: Tensor) -> Tensor:
        return 1 - tau * self.problem.lipschitz / 2


class CondatVu(PrimalDualSolver):
    """`ChambollePock` with a gradient step on the smooth terms. It takes any objective.

    It is the wrong choice when the smooth part is ill-conditioned and has a prox, since its
    Lipschitz constant limits the step: use `ChambollePock` or `ADMM`.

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
        >>> solvers.CondatVu(objective)(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        return _CondatVu(primal_dual_problem(x, terms, differentiate=True), given)
