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
    """

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        return _CondatVu(primal_dual_problem(x, terms, differentiate=True), given)
