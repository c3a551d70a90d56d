"""Making a second derivative fail loudly where only the first is implemented."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(
            "second derivatives of a solver need unrolled plain steps: pass iterations=K and "
            'call it under `with proxtorch.backend("torch"):`'
        )


def first_order_only(gradients: Sequence[Tensor], sources: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Tie gradients to all that they depend on, through a node that raises if differentiated.

    `once_differentiable` looks at the cotangents alone, so a loss that is linear in the output
    would get a silent zero from it.
    """
    if not torch.is_grad_enabled():
        return tuple(gradients)
    return tuple(_Refuse.apply(gradient, *sources) for gradient in gradients)
