"""Any linear callable as an operator."""

from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._autodiff import pull_back
from proxtorch._batch import flat, lead, ratio
from proxtorch._checks import NONNEGATIVE, POSITIVE, Number
from proxtorch._context import is_readable
from proxtorch.linops._base import LinearOperator, Shape

# After k steps from a random start, the estimate of ‖L‖² is short by a fraction ε with a
# probability below √n·(1 − ε)^k: here, about √n·1e-10.
_POWER_STEPS, _MARGIN = 240, 1.05


class LinearFunction(LinearOperator):
    """A linear `function` of a batch, such as a module without biases.

    Args:
        adjoint: By default it comes from autograd.
        shape: The shape of one input sample, for an adjoint that is not told it. By default that
            of the output.
        norm: A bound of the norm. By default it is 5 % above a power iteration's estimate, which
            every solve then pays for.
        tight: μ, if L·Lᵀ = μ·I. It gives `term @ L` a prox.
    """

    _is_opaque = True

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        *,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        shape: Shape | None = None,
        norm: Number | None = None,
        tight: float | None = None,
    ) -> None:
        super().__init__()
        self.function, self.transpose, self.shape, self.tight = function, adjoint, shape, tight
        if tight is not None:
            POSITIVE.check_constant("tight", tight)
            norm = tight**0.5 if norm is None else norm
        if norm is not None:
            self._add_weights((), norm=(norm, NONNEGATIVE))

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if self.transpose is not None:
            return self.transpose(y)
        sample = shape[1:] if shape is not None else self.shape or y.shape[1:]
        try:
            return pull_back(self.function, y.new_zeros(len(y), *sample), y)
        except RuntimeError as error:
            error.add_note(
                f"LinearFunction took its input to be {tuple(sample)}; set shape= if not"
            )
            raise

    def norm_bound(self, x: Tensor) -> Tensor:
        if "norm" in self._ranges:
            return self._like("norm", x).reshape(-1)
        # One start for all samples, so that a batch gets what its samples would alone.
        start = torch.randn(x.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
        with torch.no_grad():
            v = start.to(x).expand_as(x)
            self._check_linear(v)
            for _ in range(_POWER_STEPS):
                v = self.adjoint(self(v), x.shape)
                v = ratio(v, lead(flat(v).norm(dim=1), v))
        return _MARGIN * flat(self(v)).norm(dim=1)

    def _check_linear(self, v: Tensor) -> None:
        y = self(v)
        if is_readable(y) and (self(-2 * v) + 2 * y).norm() > 1e-3 * y.norm():
            raise ValueError("function is not linear; remove any bias or activation from it")

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        return None if self.tight is None else x.new_full((1,), self.tight)
