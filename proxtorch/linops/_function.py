"""Any linear callable as an operator."""

from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number
from proxtorch._runtime.extending import is_users
from proxtorch._tensors.batch import flat, lead, ratio
from proxtorch.linops._base import LinearOperator, Shape, _Physics
from proxtorch.linops._measuring import MARGIN, check_linear, random_like

# After k steps from a random start, the estimate of ‖L‖² is short by a fraction ε with a
# probability below √n·(1 − ε)^k: here, about √n·1e-10.
_POWER_STEPS = 240


class LinearFunction(LinearOperator):
    """A linear `function` of a batch, such as a module without biases.

    Args:
        function: From a batch to a batch, in differentiable PyTorch.
        adjoint: By default it comes from autograd.
        shape: The shape of one input sample, for an adjoint that is not told it. By default that of
            the output.
        norm: A bound of the norm. By default it is 5 % above a power iteration's estimate, which
            every solve then pays for.
        tight: μ, if L·Lᵀ = μ·I. It gives `term @ L` a prox.

    Examples:
        >>> linops.LinearFunction(lambda x: x.cumsum(1)).adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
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
        return super().adjoint(y, shape)

    def _has_own_adjoint(self) -> bool:
        return self.transpose is not None

    def norm_bound(self, x: Tensor) -> Tensor:
        if "norm" in self._ranges:
            return self._like("norm", x).reshape(-1)
        return self._once(
            ("norm", x.shape, x.dtype), lambda: MARGIN * flat(self(self._peak(x))).norm(dim=1)
        )

    @torch.no_grad()
    def _peak(self, x: Tensor) -> Tensor:
        """The input of length 1 that it stretches most. Stored weights depend on this method."""
        v = random_like(x)
        check_linear("function", self, v)
        for _ in range(_POWER_STEPS):
            v = self.adjoint(self(v), x.shape)
            v = ratio(v, lead(flat(v).norm(dim=1), v))
        return v

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        return None if self.tight is None else x.real.new_full((1,), self.tight)


def is_foreign_operator(module: object) -> bool:
    """Whether it is an operator that runs the user's own code."""
    is_own = isinstance(module, LinearOperator) and is_users(type(module))
    return is_own or isinstance(module, LinearFunction | _Physics)
