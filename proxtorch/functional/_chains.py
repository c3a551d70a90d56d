"""Penalties on the differences along a chain: total variation, isotonic regression and more."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number, check_floating
from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.autodiff import Context
from proxtorch.functional._groups import prepare_groups, resolve, spread
from proxtorch.functional._operator import (
    ANY,
    Operator,
    Parameter,
    aligned,
    as_parameter,
    cast_like,
    collect,
    interval,
)
from proxtorch.functional._sets import project_box
from proxtorch.functional._thresholds import prox_l1
from proxtorch.kernels import _chain_reference as reference
from proxtorch.kernels import find_kernels

_SHORT = 256


class _Chain(Operator):
    @staticmethod
    def forward(x: Tensor, lower: Tensor, upper: Tensor, monotone: int) -> Tensor:
        x = spread(x, lower, upper)
        if kernels := find_kernels("chains", x, lower, upper):
            return kernels.solve(x, lower, upper, monotone)
        # In float64 its rounding would split runs of equal samples.
        if monotone and x.shape[-1] <= _SHORT and x.dtype == torch.float32:
            return reference.solve_monotone(x, monotone)
        return reference.solve(x, lower, upper)

    @classmethod
    def pull_back(cls, ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        u, x, lower, upper = ctx.saved_tensors
        given = grads[0], u, lower, upper
        if torch.is_grad_enabled() or not (kernels := find_kernels("chains", *given)):
            return collect(ctx, cls.gradients(grads[0], u, x, lower, upper, *ctx.constants))
        return collect(ctx, kernels.backward(*given, any(ctx.needs_input_grad[1:])))

    @staticmethod
    def gradients(
        grad: Tensor, u: Tensor, x: Tensor, lower: Tensor, upper: Tensor, monotone: int
    ) -> Iterator[Tensor]:
        by_x = reference.run_means(grad, reference.run_ends(u, lower, upper))
        yield by_x
        yield from reference.by_bounds(by_x, u)


def _chain(x: Tensor, dim: int, bounds: dict[str, Parameter], monotone: int = 0) -> Tensor:
    """One bound b stands for the interval [−b, b]."""
    check_floating("x", x)
    if not isinstance(dim, int):
        raise TypeError(f"dim must be one integer, got {dim!r}")
    (dim,) = resolve(dim, x)
    size, named = x.shape[dim], {"x": x.to(working_dtype(x.dtype))}
    named |= {name: as_parameter(name, bound, x) for name, bound in bounds.items()}
    rank = max(tensor.ndim for tensor in named.values())
    named = {name: t[(None,) * (rank - t.ndim)].movedim(dim, -1) for name, t in named.items()}
    for name in bounds:
        if named[name].shape[-1] not in (1, max(size - 1, 0)):
            raise ValueError(
                f"{name} must have size 1 or {size - 1}, the number of edges, along dim; "
                f"got {named[name].shape[-1]}"
            )
    y, *ends = aligned(named, own=1)
    if size < 2:
        u = spread(y, *ends) + sum(end[..., :0].sum() for end in ends)
    else:
        u = _Chain.run(y, *(ends if len(ends) == 2 else (-ends[0], ends[0])), monotone)
    return cast_like(u.movedim(-1, dim), x)


def prox_chain(x: Tensor, lower: Number, upper: Number, dim: int = -1) -> Tensor:
    """Prox of Σ max(lower·d, upper·d) over the differences d = u[n + 1] − u[n].

    A bound is one number, one a signal or one an edge. An infinite one forbids a direction.

    Args:
        x: A tensor of any shape.
        lower: The slope for a fall.
        upper: The slope for a rise, which is at least `lower`.
        dim: The dimension along which the signals run.

    Examples:
        >>> F.prox_chain(torch.tensor([1.0, 3.0, 2.0, 6.0]), -torch.inf, 0.5)
        tensor([1.5000, 2.5000, 2.5000, 5.5000])
    """
    return _chain(x, dim, interval(lower, upper))


def prox_tv1d(x: Tensor, gamma: Number, dim: int = -1) -> Tensor:
    """Prox of Σ |u[n + 1] − u[n]|. γ is one weight, one a signal or one an edge.

    Args:
        x: A tensor of any shape.
        gamma: The weight, which is not negative. Along `dim` it has size 1, or one less than x.
        dim: The dimension along which the signals run.

    Examples:
        >>> F.prox_tv1d(torch.tensor([1.0, 3.0, 2.0, 6.0]), 1.0)
        tensor([2.0000, 2.5000, 2.5000, 5.0000])
    """
    return _chain(x, dim, {"gamma": (gamma, NONNEGATIVE)})


def prox_fused_lasso(x: Tensor, gamma: Number, sparsity: Number, dim: int = -1) -> Tensor:
    """Prox of Σ |u[n + 1] − u[n]| + sparsity·Σ |u[n]|, with both numbers constant along `dim`.

    Args:
        x: A tensor of any shape.
        gamma: The weight, which is not negative: one number, or one a signal.
        sparsity: The weight of the second sum, likewise.
        dim: The dimension along which the signals run.

    Examples:
        >>> F.prox_fused_lasso(torch.tensor([1.0, 3.0, 2.0, 6.0]), 1.0, sparsity=2.0)
        tensor([0.0000, 0.5000, 0.5000, 3.0000])
    """
    weights = {"gamma": (gamma, NONNEGATIVE), "sparsity": (sparsity, NONNEGATIVE)}
    y, step, weight = prepare_groups({"x": x}, resolve(dim, x), weights)
    return cast_like(prox_l1(prox_tv1d(y, step, *resolve(dim, x)), step * weight), x)


def project_isotonic(
    x: Tensor,
    dim: int = -1,
    increasing: bool = True,
    *,
    lower: Number | None = None,
    upper: Number | None = None,
) -> Tensor:
    """Projection on the monotone signals, within bounds that are constant along `dim` if given.

    Args:
        x: A tensor of any shape.
        dim: The dimension along which the signals run.
        increasing: Whether the signals must rise, or fall.
        lower: A low bound: one number, or one a signal.
        upper: A high bound, likewise.

    Examples:
        >>> F.project_isotonic(torch.tensor([1.0, 3.0, 2.0, 6.0]))
        tensor([1.0000, 2.5000, 2.5000, 6.0000])
    """
    ends = (-math.inf, 0.0) if increasing else (0.0, math.inf)
    u = _chain(x, dim, {"lower": (ends[0], ANY), "upper": (ends[1], ANY)}, 1 if increasing else -1)
    if lower is None and upper is None:
        return u
    box = interval(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    return cast_like(project_box(*prepare_groups({"x": u}, resolve(dim, x), box)), x)
