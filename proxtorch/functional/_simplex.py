"""The simplex, and what reduces to it: the ℓ1 and ℓ1,2 balls and the ℓ∞ norm."""

from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._runtime.context import widened
from proxtorch.compiler import is_traced, prefix_sums
from proxtorch.functional._groups import (
    Dim,
    Dims,
    from_rows,
    norm,
    prepare_groups,
    resolve,
    spread,
    to_rows,
)
from proxtorch.functional._operator import Operator, cast_like
from proxtorch.kernels import find_kernels
from proxtorch.kernels._pointwise import nonzero


def _project(x: Tensor, radius: Tensor) -> Tensor:
    x = spread(x, radius)
    if not is_traced(x, radius) and (kernels := find_kernels("simplex", x, radius)):
        return kernels.project(x, radius)
    if x.numel() == 0:
        return x.clone()
    # From the peak, so that a radius far smaller than the entries is not lost.
    shifted = widened(x) - x.amax(-1, keepdim=True)
    sums, counts = prefix_sums(shifted, shifted, torch.ones_like(shifted))
    return torch.relu(shifted - ((sums - radius) / counts).amax(-1, keepdim=True)).to(x.dtype)


def _pull_back(grad: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of x and the radius on the face where signs·u sums to the radius."""
    support = signs.abs()
    mean = (grad * signs).sum(-1, keepdim=True) / nonzero(support.sum(-1, keepdim=True))
    return grad * support - signs * mean, mean


class _Simplex(Operator):
    fuses = True
    forward = staticmethod(_project)

    @staticmethod
    def gradients(grad: Tensor, u: Tensor, x: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        return _pull_back(grad, u.detach().sign())


class _L1Ball(Operator):
    fuses = True

    @staticmethod
    def forward(x: Tensor, radius: Tensor) -> Tensor:
        if not is_traced(x, radius) and (kernels := find_kernels("simplex", x, radius)):
            return kernels.project(spread(x, radius), radius, is_ball=True)
        size = x.abs()
        inside = size.sum(-1, keepdim=True) <= radius
        return torch.where(inside, x, _project(size, radius).copysign(x))

    @staticmethod
    def gradients(grad: Tensor, u: Tensor, x: Tensor, radius: Tensor) -> Iterator[Tensor]:
        inside = (x.abs().sum(-1, keepdim=True) <= radius) & (radius > 0)
        by_x, by_radius = _pull_back(grad, u.detach().sign())
        yield torch.where(inside, grad, by_x)
        yield torch.where(inside, 0.0, by_radius)


def _along(operator: type[Operator], x: Tensor, radius: Tensor, dims: Dims) -> Tensor:
    return from_rows(operator.run(to_rows(x, dims), to_rows(radius, dims)), dims, x)


def project_simplex(x: Tensor, radius: Number = 1.0, dim: Dim = -1) -> Tensor:
    """Projection on u ≥ 0, Σu = radius. An entry of −inf gets zero.

    Args:
        x: A tensor of any shape.
        radius: What each group sums to: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_simplex(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """
    dims = resolve(dim, x)
    y, total = prepare_groups({"x": x}, dims, {"radius": (radius, NONNEGATIVE)})
    return cast_like(_along(_Simplex, y, total, dims), x)


def project_l1_ball(x: Tensor, radius: Number, dim: Dim = -1) -> Tensor:
    """Projection on ‖u‖₁ ≤ radius.

    Args:
        x: A tensor of any shape.
        radius: The radius, which is not negative: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_l1_ball(torch.tensor([3.0, -4.0]), 2.0)
        tensor([ 0.5000, -1.5000])
    """
    dims = resolve(dim, x)
    y, total = prepare_groups({"x": x}, dims, {"radius": (radius, NONNEGATIVE)})
    return cast_like(_along(_L1Ball, y, total, dims), x)


def prox_linf(x: Tensor, gamma: Number, dim: Dim = -1) -> Tensor:
    """Prox of max |u|.

    Args:
        x: A tensor of any shape.
        gamma: The weight, which is not negative: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.prox_linf(torch.tensor([3.0, -4.0]), 2.0)
        tensor([ 2.5000, -2.5000])
    """
    dims = resolve(dim, x)
    y, step = prepare_groups({"x": x}, dims, {"gamma": (gamma, NONNEGATIVE)})
    return cast_like(y - _along(_L1Ball, y, step, dims), x)


def mixed_dims(x: Tensor, dim: Dim, group_dim: Dim) -> tuple[Dims, Dims]:
    inner, outer = resolve(dim, x), resolve(group_dim, x, "group_dim")
    if set(inner) & set(outer):
        raise ValueError(f"dim={dim!r} and group_dim={group_dim!r} must not share a dimension")
    return inner, outer


def project_l12_ball(x: Tensor, radius: Number, dim: Dim = -1, group_dim: Dim = -2) -> Tensor:
    """Projection on Σ ‖u‖₂ ≤ radius, with the norm along `dim` and the sum along `group_dim`.

    Args:
        x: A tensor of any shape.
        radius: The radius, which is not negative.
        dim: The dimension, or dimensions, of one group.
        group_dim: The dimension, or dimensions, over which the groups' norms are summed.

    Examples:
        >>> F.project_l12_ball(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), 5.0)
        tensor([[2.7000, 3.6000],
                [0.0000, 0.5000]])
    """
    inner, outer = mixed_dims(x, dim, group_dim)
    y, total = prepare_groups({"x": x}, inner + outer, {"radius": (radius, NONNEGATIVE)}, wide=True)
    sizes = norm(y, inner)
    inside = (sizes.sum(outer, keepdim=True) <= total) & (total > 0)
    shrink = _along(_Simplex, sizes, total, outer) / nonzero(sizes)
    return cast_like(y * torch.where(inside, 1.0, shrink), x)
