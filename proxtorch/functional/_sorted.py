"""The sorted ℓ1 norm."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._runtime.context import is_readable
from proxtorch.functional._chains import project_isotonic
from proxtorch.functional._groups import prepare_groups, resolve
from proxtorch.functional._operator import as_parameter, cast_like


def checked_ranks(ranks: Tensor, x: Tensor, dim: int) -> Tensor:
    """Shaped to lie along x's `dim`."""
    (dim,), weights = resolve(dim, x), as_parameter("ranks", (ranks, NONNEGATIVE), x)
    if weights.shape != (x.shape[dim],):
        raise ValueError(
            f"ranks must have shape ({x.shape[dim]},), one for each place along dim; got "
            f"{tuple(weights.shape)}"
        )
    if is_readable(weights) and (weights.diff() > 0).any():
        raise ValueError("ranks must not rise, or the penalty is not convex; sort them downwards")
    return weights.reshape(-1, *[1] * (-1 - dim))


def prox_sorted_l1(x: Tensor, gamma: Number, ranks: Tensor, dim: int = -1) -> Tensor:
    """Prox of Σₖ ranks[k]·|u|₍ₖ₎, where |u|₍ₖ₎ is the k-th largest magnitude along `dim`.

    Args:
        x: Of any shape.
        gamma: One number, or one for each group along `dim`.
        ranks: One weight for each place along `dim`. They are not negative, and do not rise.

    Examples:
        >>> F.prox_sorted_l1(torch.tensor([3.0, -3.5, 0.2]), 1.0, torch.tensor([2.0, 1.0, 0.5]))
        tensor([ 1.7500, -1.7500,  0.0000])
    """
    (dim,) = dims = resolve(dim, x)
    y, step = prepare_groups({"x": x}, dims, {"gamma": (gamma, NONNEGATIVE)})
    y = torch.broadcast_tensors(y, step)[0]
    signs = torch.where(y < 0, -1.0, 1.0).to(y.dtype)
    sizes, order = (signs * y).sort(dim, descending=True)
    pooled = project_isotonic(sizes - step * checked_ranks(ranks, y, dim), dim, increasing=False)
    kept = torch.where((pooled <= 0) & (step > 0), 0.0, pooled)
    return cast_like(signs * kept.gather(dim, order.argsort(dim)), x)
