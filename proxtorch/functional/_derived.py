"""Operators built from a projection, a function or a prox that the user supplies."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._checks.arguments import FINITE, NONNEGATIVE, Number
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import is_readable
from proxtorch._tensors.autodiff import gradient
from proxtorch.functional._groups import Dim, Dims, norm, prepare_groups, resolve
from proxtorch.functional._operator import cast_like
from proxtorch.functional._powers import prox_power
from proxtorch.functional._roots import solve_callable, with_implicit_gradient
from proxtorch.kernels._pointwise import nonzero

Map = Callable[[Tensor], Tensor]


def prox_distance(x: Tensor, gamma: Number, project: Map, p: float = 1.0, dim: Dim = -1) -> Tensor:
    """Prox of the p-th power of the distance to the convex set that `project` projects on.

    Args:
        x: A tensor of any shape.
        gamma: The weight, which is not negative: one number, or one for each group along `dim`.
        project: The projection on a convex set that acts along `dim`.
        p: The exponent: a Python number of at least 1.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.prox_distance(torch.tensor([3.0, -4.0]), 1.0, torch.relu)
        tensor([ 3., -3.])
    """
    dims = resolve(dim, x)
    y, step = prepare_groups({"x": x}, dims, {"gamma": (gamma, NONNEGATIVE)})
    nearest = project(y)
    distance = norm(y - nearest, dims)
    # On the set, the limit of the ratio is what a flat set's normal directions need.
    at_zero = (
        1 / (1 + 2 * step) if p == 2 else torch.where(step == 0, 1.0, float(p > 2)).to(y.dtype)
    )
    ratio = torch.where(distance == 0, at_zero, prox_power(distance, step, p) / nonzero(distance))
    return cast_like(torch.lerp(nearest, y, ratio), x)


def _per_group(function: Map, x: Tensor, dims: Dims) -> Tensor:
    value = function(x)
    shape = [1 if d - x.ndim in dims else size for d, size in enumerate(x.shape)]
    if value.numel() != math.prod(shape):
        raise ValueError(
            f"function must give one value a group, {tuple(shape)} in all; got {tuple(value.shape)}"
        )
    return value.reshape(shape)


@one_operation
def project_subgradient(x: Tensor, function: Map, level: Number, dim: Dim = -1) -> Tensor:
    """Projection on the half-space where the convex `function`, linearised at x, is ≤ level.

    That half-space contains the level set. `function` reduces over `dim`.

    Args:
        x: A tensor of any shape.
        function: From a tensor like x to one value for each group.
        level: The bound: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_subgradient(torch.tensor([3.0, -4.0]), lambda u: u.square().sum(-1), 5.0)
        tensor([ 1.8000, -2.4000])
    """
    dims = resolve(dim, x)
    y, bound = prepare_groups({"x": x}, dims, {"level": (level, FINITE)})
    excess, slope = torch.relu(_per_group(function, y, dims) - bound), gradient(function, y)
    slope = torch.where(excess == 0, 0.0, slope)
    steepness = slope.square().sum(dims, keepdim=True)
    _check_not_empty((steepness == 0) & (excess > 0))
    return cast_like(y - slope * (excess / nonzero(steepness)), x)


@one_operation
def project_level_set(
    x: Tensor, function: Map, prox: Callable[[Tensor, Tensor], Tensor], level: Number, dim: Dim = -1
) -> Tensor:
    """Projection on function(u) ≤ level, for a convex function with a known `prox(x, gamma)`.

    `function` reduces over `dim`, and `prox` gets one γ a group. First and second derivatives
    reach every tensor that the two use.

    Args:
        x: A tensor of any shape.
        function: From a tensor like x to one value for each group.
        prox: That function's prox.
        level: The bound: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> x = torch.tensor([3.0, -4.0])
        >>> F.project_level_set(x, lambda u: u.abs().sum(-1), F.prox_l1, 2.0)
        tensor([ 0.5000, -1.5000])
    """
    dims = resolve(dim, x)
    y, bound = prepare_groups({"x": x}, dims, {"level": (level, FINITE)})
    y = torch.broadcast_tensors(y, bound)[0]
    value, limits = _per_group(function, y, dims).detach(), torch.finfo(y.dtype)
    lost = value.isnan()
    inside, y = (value <= bound) | lost, y.masked_fill(lost, 0)

    def slack(gamma: Tensor) -> Tensor:
        return bound - _per_group(function, prox(y, gamma), dims)

    low, high = (torch.full_like(value, end) for end in (limits.tiny**0.5, limits.max**0.25))
    low, high = (torch.where(inside, 1.0, end) for end in (low, high))
    gamma, left_over, slope = solve_callable(slack, low, high, torch.ones_like(value))
    rounding = limits.eps**0.5 * bound.detach().abs() + limits.eps * value.nan_to_num(0, 0, 0).abs()
    _check_not_empty(~inside & (gamma > high / 2) & (left_over < -rounding))
    gamma = with_implicit_gradient(slack, gamma, slope.masked_fill(inside | ~(slope > 0), math.inf))
    return cast_like(torch.where(inside, y, prox(y, gamma)).masked_fill(lost, math.nan), x)


def _check_not_empty(empty: Tensor) -> None:
    if is_readable(empty) and empty.any():
        raise ValueError("the set is empty: level is below the function's minimum")
