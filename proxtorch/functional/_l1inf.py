"""The ℓ1,∞ ball.

The projection clips each group at a cap of its own. Every group that survives loses the same mass
θ, so a cap is max over k of (sum of the k largest entries − θ)/k, and the caps sum to the radius.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch.functional._groups import Dim, from_rows, prepare_groups, to_rows
from proxtorch.functional._operator import Operator, cast_like
from proxtorch.functional._simplex import mixed_dims
from proxtorch.kernels._pointwise import nonzero


def _caps(sizes: Tensor, radius: Tensor) -> Tensor:
    ordered = sizes.sort(-1, descending=True).values
    sums, counts = ordered.cumsum(-1), torch.ones_like(ordered).cumsum(-1)
    # The caps' sum is convex and piecewise linear in θ: its root is the largest of its pieces'.
    corners = (sums - counts * pad(ordered[..., 1:], (0, 1))).cummax(-1).values
    order = corners.flatten(-2).argsort(dim=-1, stable=True).flip(-1)

    def pieces(values: Tensor) -> Tensor:
        changes = values - pad(values[..., 1:], (0, 1))
        return changes.flatten(-2).gather(-1, order).cumsum(-1)[..., None, :]

    mass = ((pieces(sums / counts) - radius) / pieces(1 / counts)).amax(-1, keepdim=True)
    caps = torch.relu(((sums - mass) / counts).amax(-1, keepdim=True))
    # Rounding at the scale of x must not leave the ball.
    return caps * (radius / nonzero(caps.sum(-2, keepdim=True))).clamp_max(1)


def _is_inside(x: Tensor, radius: Tensor) -> Tensor:
    return x.abs().amax(-1, keepdim=True).sum(-2, keepdim=True) <= radius


class _L1InfBall(Operator):
    @staticmethod
    def forward(x: Tensor, radius: Tensor) -> Tensor:
        if x.numel() == 0:
            return x + radius
        caps = _caps(x.abs(), radius)
        return torch.where(_is_inside(x, radius), x, x.clamp(-caps, caps))

    @staticmethod
    def gradients(grad: Tensor, u: Tensor, x: Tensor, radius: Tensor) -> Iterator[Tensor]:
        if x.numel() == 0:
            yield from (grad, grad)
            return
        caps = u.detach().abs().amax(-1, keepdim=True)
        signs = (u.detach().abs() == caps) * u.detach().sign()
        counts = signs.abs().sum(-1, keepdim=True)
        share = (counts > 0) / nonzero(counts)
        by_cap = (grad * signs).sum(-1, keepdim=True)
        mean = (share * by_cap).sum(-2, keepdim=True) / nonzero(share.sum(-2, keepdim=True))
        by_x = grad * (u.abs() < caps) + signs * share * (by_cap - mean)
        inside = _is_inside(x, radius) & (radius > 0)
        yield torch.where(inside, grad, by_x)
        yield torch.where(inside, 0.0, mean)


def project_l1inf_ball(x: Tensor, radius: Number, dim: Dim = -1, group_dim: Dim = -2) -> Tensor:
    """Projection on Σ max|u| ≤ radius, with the maximum along `dim`, the sum along `group_dim`.

    Args:
        x: A tensor of any shape.
        radius: The radius, which is not negative.
        dim: The dimension, or dimensions, of one group.
        group_dim: The dimension, or dimensions, over which the groups' norms are summed.

    Examples:
        >>> F.project_l1inf_ball(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), 3.5)
        tensor([[3.0000, 3.2500],
                [0.0000, 0.2500]])
    """
    inner, outer = mixed_dims(x, dim, group_dim)
    dims = outer + inner
    y, total = prepare_groups({"x": x}, dims, {"radius": (radius, NONNEGATIVE)}, wide=True)
    sizes = [torch.Size(y.shape[d] for d in part).numel() for part in (outer, inner)]
    u = _L1InfBall.run(to_rows(y, dims).unflatten(-1, sizes), to_rows(total, dims)[..., None])
    return cast_like(from_rows(u.flatten(-2), dims, y), x)
