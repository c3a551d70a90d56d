"""Proxes and balls of the Euclidean norm."""

from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch.functional._groups import Dim, Dims, norm, prepare_groups, resolve, via_real
from proxtorch.functional._operator import Operator, as_parameter, cast_like
from proxtorch.kernels._pointwise import nonzero


def _radial_parts(grad: Tensor, x: Tensor, dims: Dims) -> tuple[Tensor, Tensor, Tensor]:
    """The norm, the direction of x, and the cotangent's component along it."""
    size = norm(x, dims)
    direction = x / nonzero(size)
    return size, direction, (grad * direction).sum(dims, keepdim=True)


def _shrinkage(x: Tensor, radius: Tensor, dims: Dims) -> Tensor:
    """The factor that projects on the ball. Even zero lies outside a ball of radius zero."""
    squares, limit = (x * x).sum(dims, keepdim=True), torch.where(radius > 0, radius * radius, -1.0)
    return torch.where(
        squares <= limit, 1.0, radius * (squares + torch.finfo(x.dtype).tiny).rsqrt()
    )


class _GroupL2(Operator):
    fuses, needs_rule = True, False

    @staticmethod
    def forward(x: Tensor, gamma: Tensor, dims: Dims) -> Tensor:
        return x * (1 - _shrinkage(x, gamma, dims))

    @staticmethod
    def gradients(
        grad: Tensor, u: Tensor, x: Tensor, gamma: Tensor, dims: Dims
    ) -> Iterator[Tensor]:
        size, direction, along = _radial_parts(grad, x, dims)
        moving = (size > gamma) | (gamma == 0)
        shrink = gamma / nonzero(size)
        yield torch.where(moving, grad - shrink * (grad - along * direction), 0.0)
        yield torch.where(moving, -along, 0.0)


class _L2Ball(Operator):
    fuses, needs_rule = True, False

    @staticmethod
    def forward(x: Tensor, radius: Tensor, dims: Dims) -> Tensor:
        return x * _shrinkage(x, radius, dims)

    @staticmethod
    def gradients(
        grad: Tensor, u: Tensor, x: Tensor, radius: Tensor, dims: Dims
    ) -> Iterator[Tensor]:
        size, direction, along = _radial_parts(grad, x, dims)
        inside = (size <= radius) & (radius > 0)
        yield torch.where(inside, grad, radius / nonzero(size) * (grad - along * direction))
        yield torch.where(inside, 0.0, along)


def _call(operator: type[Operator], x: Tensor, name: str, value: Number, dim: Dim) -> Tensor:
    dims = resolve(dim, x)
    if x.is_complex():
        paired = as_parameter(name, (value, NONNEGATIVE), x)[..., None]
        wider = (*(d - 1 for d in dims), -1)
        return via_real(lambda pairs: _call(operator, pairs, name, paired, wider), x)
    tensors = prepare_groups({"x": x}, dims, {name: (value, NONNEGATIVE)})
    return cast_like(operator.run(*tensors, dims), x)


def prox_group_l2(x: Tensor, gamma: Number, dim: Dim = -1) -> Tensor:
    """Prox of the sum of the Euclidean norms along `dim`. x may be complex.

    Args:
        x: A tensor of any shape.
        gamma: The weight, which is not negative: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.prox_group_l2(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), 2.5)
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])
    """
    return _call(_GroupL2, x, "gamma", gamma, dim)


def prox_l2(x: Tensor, gamma: Number) -> Tensor:
    """Prox of the Euclidean norm of the whole tensor. x may be complex.

    Args:
        x: A tensor of any shape.
        gamma: The weight: one number, which is not negative.

    Examples:
        >>> F.prox_l2(torch.tensor([3.0, -4.0]), 2.5)
        tensor([ 1.5000, -2.0000])
    """
    return prox_group_l2(x, gamma, dim=None)


def project_l2_ball(x: Tensor, radius: Number, dim: Dim = -1) -> Tensor:
    """Projection on ‖u‖₂ ≤ radius. x may be complex.

    Args:
        x: A tensor of any shape.
        radius: The radius, which is not negative: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_l2_ball(torch.tensor([3.0, -4.0]), 1.0)
        tensor([ 0.6000, -0.8000])
    """
    return _call(_L2Ball, x, "radius", radius, dim)
