"""Operators that act on groups of elements along `dim`: their arguments, and norms."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from proxtorch.functional._operator import Parameter, prepare
from proxtorch.kernels._pointwise import nonzero

#: One dimension, several, or None for all.
Dim = int | tuple[int, ...] | None
#: Counted from the end, so that they hold when broadcasting or `vmap` adds leading dimensions.
Dims = tuple[int, ...]


def resolve(dim: Dim, x: Tensor, name: str = "dim") -> Dims:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, got {type(x).__name__}; use torch.as_tensor")
    dims = range(x.ndim) if dim is None else dim if isinstance(dim, tuple | list) else [dim]
    if not dims or not all(isinstance(d, int) and -x.ndim <= d < x.ndim for d in dims):
        raise ValueError(f"{name}={dim!r} names no dimension of a tensor of shape {tuple(x.shape)}")
    resolved = sorted({d % x.ndim - x.ndim for d in dims})
    if len(resolved) < len(dims):
        raise ValueError(f"{name}={dim!r} names a dimension twice")
    return tuple(resolved)


def prepare_groups(
    inputs: dict[str, Tensor], dims: Dims, parameters: Mapping[str, Parameter], wide: bool = False
) -> list[Tensor]:
    """`prepare`, for parameters that must have one value a group."""
    tensors = prepare(inputs, parameters, wide)
    for name, value in zip(parameters, tensors[len(inputs) :], strict=True):
        if any(value.shape[d] != 1 for d in dims):
            shape = tuple(
                1 if d - value.ndim in dims else n for d, n in enumerate(tensors[0].shape)
            )
            raise ValueError(
                f"{name} must have one value a group: a shape that broadcasts to {shape}, as from "
                f"sum(dim, keepdim=True); got {tuple(value.shape)}"
            )
    return tensors


def spread(x: Tensor, *parameters: Tensor) -> Tensor:
    """x, expanded along all but the last dimension to the parameters' sizes."""
    if all(t.numel() == 1 for t in parameters):
        return x
    columns = zip(*(t.shape[:-1] for t in (x, *parameters)), strict=True)
    return x.expand(*(max(sizes) if all(sizes) else 0 for sizes in columns), -1)


def to_rows(x: Tensor, dims: Dims) -> Tensor:
    """The groups along one last dimension."""
    if dims == (-1,):
        return x
    return x.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))


def from_rows(rows: Tensor, dims: Dims, like: Tensor) -> Tensor:
    if dims == (-1,):
        return rows
    sizes = [like.shape[d] for d in dims]
    sizes = sizes if math.prod(sizes) == rows.shape[-1] else [1] * len(dims)
    return rows.reshape(*rows.shape[:-1], *sizes).movedim(tuple(range(-len(dims), 0)), dims)


def norm(x: Tensor, dims: Dims) -> Tensor:
    """Each group's Euclidean norm, all of whose derivatives are zero at zero."""
    squares = (x * x).sum(dims, keepdim=True)
    return torch.where(squares == 0, 0.0, nonzero(squares).sqrt())


def via_real(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply `function` to a complex tensor seen as real, with a last dimension of 2."""
    return torch.view_as_complex(function(torch.view_as_real(x.resolve_conj())).contiguous())
