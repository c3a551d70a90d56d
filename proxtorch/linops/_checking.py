"""A test for an operator of one's own."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import POSITIVE, check_floating
from proxtorch.linops._base import LinearOperator, Physics, as_operator, check_rank
from proxtorch.linops._measuring import adjoint_error, check_linear, estimated_norm, random_like


@torch.no_grad()
def check_adjoint(operator: LinearOperator | Physics, x: Tensor, tol: float | None = None) -> None:
    """Raise ValueError unless the operator is linear, and its adjoint and norm bound are right.

    A solver trusts all three, and diverges or finds a wrong answer if one fails.

    Args:
        operator: A `LinearOperator`, or a linear physics of deepinv.
        x: A batch like the operator's inputs. Only its shape, type and device count.
        tol: The relative error that ⟨Lx, y⟩ = ⟨x, Lᴴy⟩ may have for random x and y. By default it
            is the root of the type's precision.

    Examples:
        >>> linops.check_adjoint(linops.Differences(), torch.empty(1, 3, 8, 8))
    """
    linear = as_operator(operator)
    if not isinstance(linear, LinearOperator):
        raise TypeError(f"operator must be a LinearOperator, got {type(operator).__name__}")
    check_floating("x", x, takes_complex=True)
    check_rank(x, 1)
    tol = torch.finfo(x.dtype).eps ** 0.5 if tol is None else tol
    POSITIVE.check_constant("tol", tol)
    name = type(operator).__name__

    def adjoint(y: Tensor) -> Tensor:
        return linear.adjoint(y, x.shape)

    check_linear(name, linear, random_like(x))
    error = adjoint_error(linear, adjoint, x)
    if not (error <= tol).all():
        raise ValueError(
            f"{name}'s adjoint is not that of its forward: ⟨Lx, y⟩ and ⟨x, Lᴴy⟩ differ by "
            f"{error.max():.2g} of their size. Look for a missing factor, flip or conjugate, or "
            "leave the adjoint to autograd"
        )
    norm, bound = estimated_norm(linear, adjoint, x), linear.norm_bound(x)
    if (norm > (1 + tol) * bound).any():
        raise ValueError(
            f"{name}'s norm_bound is {bound.min():.4g}, but its norm is at least {norm.max():.4g}"
        )
