"""Terms that wrap a user's own function or network."""

from collections.abc import Callable

from torch import Tensor

from proxtorch._batch import total
from proxtorch._checks import NONNEGATIVE, Number
from proxtorch.functional._operator import as_parameter
from proxtorch.terms._base import Data, Learn, Term


class Smooth(Term):
    """A convex `function` from a batch to its (B,) values, with a `lipschitz` gradient."""

    _wraps_foreign_code = True

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: Number) -> None:
        super().__init__()
        self.function = function
        self._declare((), curvature=(lipschitz, NONNEGATIVE))

    def forward(self, x: Tensor) -> Tensor:
        value = self.function(x)
        if value.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"function must keep the batch dimension, but gave {tuple(value.shape)}"
            )
        return total(value)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self._like("curvature", x).reshape(-1)


class Denoiser(Term):
    """Any denoiser in place of a prox ("plug and play"). It adds nothing to the energy.

    It is called as `denoiser(x)`. Given `sigma`, the noise level that stands for γ = 1, it is
    called as `denoiser(x, sigma·√γ)`, with one level a sample. Convergence is guaranteed only if it
    is firmly non-expansive, and it must give the same result when called again.
    """

    _is_opaque = True

    def __init__(
        self, denoiser: Callable[..., Tensor], sigma: Data | None = None, *, learn: Learn = ()
    ) -> None:
        super().__init__()
        self.denoiser, self._takes_sigma = denoiser, sigma is not None
        self._declare(learn, **({} if sigma is None else {"sigma": (sigma, NONNEGATIVE)}))

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        if not self._takes_sigma:
            return self.denoiser(x)
        step = as_parameter("gamma", (gamma, NONNEGATIVE), x).reshape(-1)
        return self.denoiser(x, (self._like("sigma", x).reshape(-1) * step.sqrt()).expand(len(x)))
