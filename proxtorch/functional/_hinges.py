"""A sum of squared hinges of one variable."""

from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import FINITE, NONNEGATIVE, Number, check_floating
from proxtorch.functional._operator import Operator, as_parameter, cast_like, prepare


class _SquaredHinges(Operator):
    fuses = True

    @staticmethod
    def forward(x: Tensor, gamma: Tensor, tau: Tensor, nu: Tensor) -> Tensor:
        tau, nu = torch.broadcast_tensors(tau, nu)
        nu, order = nu.sort(-1)
        tau = tau.gather(-1, order)
        below, above = tau.clamp_max(0).square(), tau.clamp_min(0).square()

        def active_at_knots(values: Tensor) -> Tensor:
            return (below * values).cumsum(-1) + (above * values).flip(-1).cumsum(-1).flip(-1)

        # The optimality condition increases, so its sign at a knot tells which side u is on.
        condition = (
            nu - x + gamma * (nu * active_at_knots(torch.ones_like(nu)) - active_at_knots(nu))
        )
        weights = gamma * torch.where(condition > 0, above, below)
        return (x + (weights * nu).sum(-1, keepdim=True)) / (1 + weights.sum(-1, keepdim=True))

    @staticmethod
    def gradients(
        grad: Tensor, u: Tensor, x: Tensor, gamma: Tensor, tau: Tensor, nu: Tensor
    ) -> Iterator[Tensor]:
        active = tau * (tau * (nu - u) > 0)
        by_x = grad / (1 + gamma * (active * tau).sum(-1, keepdim=True))
        yield by_x
        yield by_x * (active * tau * (nu - u)).sum(-1, keepdim=True)
        yield by_x * gamma * 2 * active * (nu - u)
        yield by_x * gamma * active * tau


def prox_squared_hinges(x: Tensor, gamma: Number, tau: Number, nu: Number) -> Tensor:
    """Prox of ½ Σₘ max(tauₘ·(nuₘ − u), 0)², where m is an extra last dimension of tau and nu.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        tau: (..., M): each hinge's slope, whose sign says which side it penalises.
        nu: (..., M): where each hinge bends.

    Examples:
        >>> x = torch.tensor([-2.0, 0.25, 3.0])
        >>> F.prox_squared_hinges(x, 1.0, torch.ones(2), torch.tensor([0.0, 1.0]))
        tensor([-0.3333,  0.6250,  3.0000])
    """
    check_floating("x", x)
    step = as_parameter("gamma", (gamma, NONNEGATIVE), x)
    inputs = {"x": x[..., None], "gamma": step[..., None]}
    tensors = prepare(inputs, {"tau": (tau, FINITE), "nu": (nu, FINITE)}, wide=True)
    return cast_like(_SquaredHinges.run(*tensors)[..., 0], x)
