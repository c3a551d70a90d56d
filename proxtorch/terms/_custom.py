"""Terms that wrap a user's own function or network."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._tensors.batch import total
from proxtorch._weights.marks import put_mark, take_mark
from proxtorch._weights.placeholders import Schedule
from proxtorch.functional._operator import as_parameter
from proxtorch.terms._base import Data, Learn, Term


class Smooth(Term):
    """A convex `function` from a batch to its (B,) values, with a `lipschitz` gradient.

    Args:
        function: From (B, ...) to (B,), in differentiable PyTorch.
        lipschitz: A Lipschitz constant of its gradient: one number, or one a sample.

    Examples:
        >>> term = terms.Smooth(lambda x: x.logsumexp(1), lipschitz=1.0)
        >>> term.gradient(torch.zeros(1, 2))
        tensor([[0.5000, 0.5000]])
    """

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

    Convergence is guaranteed only if it is firmly non-expansive, and it must give the same result
    when called again.

    Args:
        denoiser: It is called as `denoiser(x)`; or, given `sigma`, as `denoiser(x, sigma·√γ)` with
            one level a sample.
        sigma: The noise level that stands for γ = 1. For a `SquaredError` of weight 1, it is that
            of the data.
        falling: Whether a solver that was given no `step` starts with a high level and a long step,
            and lets both fall to suit `sigma`. It is the default for a `LearnedDenoiser`, which can
            also estimate a missing `sigma`.

    Examples:
        >>> fit = terms.SquaredError(terms.INPUT) @ linops.Convolution(torch.ones(3, 3) / 9)
        >>> prior = terms.Denoiser(unrolled.load("denoiser-gray"), sigma=0.01)
        >>> solvers.ADMM(fit + prior, iterations=4)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 1, 16, 16])
    """

    _is_opaque = True
    #: A term that format 1 pickled whole has none of its own.
    falling = False

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        sigma: Data | None = None,
        *,
        falling: bool | None = None,
        learn: Learn = (),
    ) -> None:
        super().__init__()
        self.denoiser, self._takes_sigma = denoiser, sigma is not None
        self._declare(learn, **({} if sigma is None else {"sigma": (sigma, NONNEGATIVE)}))
        can_estimate = hasattr(denoiser, "_noise_in")
        if falling and (isinstance(sigma, Schedule) or (sigma is None and not can_estimate)):
            raise ValueError(
                "falling needs sigma, the noise level of the data, as a number or a tensor"
            )
        self.falling = (
            can_estimate and not isinstance(sigma, Schedule) if falling is None else falling
        )

    def forward(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(len(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        if not self._takes_sigma:
            return self.denoiser(x)
        step = as_parameter("gamma", (gamma, NONNEGATIVE), x).reshape(-1)
        return self.denoiser(x, (self._like("sigma", x).reshape(-1) * step.sqrt()).expand(len(x)))

    def _noise_level(self, z: Tensor) -> Tensor:
        """That of the data z, shape (1,) or (B,)."""
        if self._takes_sigma:
            return self._like("sigma", z).reshape(-1)
        return self.denoiser._noise_in(z)  # type: ignore[attr-defined]

    def _set_level(self, sigma: Tensor) -> None:
        """In a copy for one solve."""
        self._ranges["sigma"], self._takes_sigma = NONNEGATIVE, True
        self._replace_weight("sigma", sigma)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.falling:
            put_mark(destination, prefix, "falling")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any
    ) -> None:
        """A term that was saved without the mark took constant steps, and must go on doing so."""
        self.falling = take_mark(state_dict, prefix, "falling", self.falling)
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)
