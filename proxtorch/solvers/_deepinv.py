"""A term as a prior of deepinv, which need not be installed."""

from torch import Tensor, nn

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._tensors.batch import lead
from proxtorch.functional._operator import as_per_sample
from proxtorch.solvers._chambolle_pock import ChambollePock
from proxtorch.terms import INPUT, SquaredError, Term


class DeepinvPrior(nn.Module):
    """`term` with the methods that deepinv's optimisers call on a `prior`.

    A term with no prox of its own, such as total variation, gets one from `ChambollePock`.

    Args:
        term: Any term. deepinv's `lambda_reg` multiplies it.
        iterations: That solver's steps. By default it runs until its residual is within `tol`.
        tol: That solver's tolerance.

    Examples:
        >>> prior = solvers.DeepinvPrior(terms.L1() @ linops.Wavelet("db4", levels=2))
        >>> prior.prox(torch.rand(1, 1, 16, 16), gamma=0.1).shape
        torch.Size([1, 1, 16, 16])
    """

    explicit_prior = True

    def __init__(self, term: Term, *, iterations: int | None = None, tol: float = 1e-4) -> None:
        super().__init__()
        if not isinstance(term, Term):
            raise TypeError(f"term must be a proxtorch.terms.Term, got {type(term).__name__}")
        self.term, self.iterations, self.tol = term, iterations, tol

    def forward(self, x: Tensor, *unused: object, **options: object) -> Tensor:
        """The term's value, shape (B,)."""
        return self.term(x)

    fn = forward

    def grad(self, x: Tensor, *unused: object, **options: object) -> Tensor:
        """The term's gradient."""
        return self.term.gradient(x)

    def prox(self, x: Tensor, *unused: object, gamma: Number = 1.0, **options: object) -> Tensor:
        """argmin_u ½‖u − x‖² + gamma·term(u), with one `gamma` or one a sample."""
        each = gamma.reshape(-1) if isinstance(gamma, Tensor) else gamma
        step = as_per_sample("gamma", (each, NONNEGATIVE), x)
        if self.term._has_prox(x):
            return self.term.prox(x, lead(step, x))
        objective = SquaredError(INPUT) + step * self.term
        return ChambollePock(objective, iterations=self.iterations, tol=self.tol)(x)
