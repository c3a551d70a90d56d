"""Operators on the singular values or eigenvalues of matrices in the last two dimensions.

Their backward passes use divided differences, which stay finite at repeated values.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number, check_floating
from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.autodiff import Context
from proxtorch._tensors.linalg import eigh, svd
from proxtorch.functional._elementwise import Tensors
from proxtorch.functional._groups import prepare_groups
from proxtorch.functional._operator import Operator, cast_like
from proxtorch.kernels._pointwise import nonzero


def _screened(x: Tensor) -> tuple[Tensor, Tensor]:
    """x without its non-finite matrices, on which LAPACK would raise, and NaN for each of them."""
    poison = (x.detach() * 0).sum((-2, -1), keepdim=True)
    return torch.where(poison == 0, x, 0.0), poison


def _divided_differences(values: Tensor, kept: Tensor) -> Tensor:
    """Of max(value, 0), which counts as the identity where `kept`."""
    rows, columns = values[..., :, None], values[..., None, :]
    both, either = kept[..., :, None] & kept[..., None, :], kept[..., :, None] | kept[..., None, :]
    mixed = (rows.relu() - columns.relu()) / torch.where(either & ~both, rows - columns, 1.0)
    return torch.where(both, 1.0, mixed)


class _Factored(Operator):
    """Returns its factors after its result, so that a first derivative need not factor again."""

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Any) -> None:
        Operator.setup_context(ctx, inputs, output)
        ctx.mark_non_differentiable(*output[1:])


class _Nuclear(_Factored):
    @staticmethod
    def forward(x: Tensor, gamma: Tensor) -> Tensors:
        x, poison = _screened(x)
        left, values, right = svd(x)
        return (
            (left * torch.relu(values[..., None, :] - gamma)) @ right + poison,
            left,
            values,
            right,
        )

    @staticmethod
    def gradients(grad: Tensor, *rest: Tensor) -> Iterator[Tensor]:
        *factors, x, gamma = rest[4:]
        left, values, right = svd(_screened(x)[0]) if torch.is_grad_enabled() else factors
        kept = (values > gamma[..., 0]) | (gamma[..., 0] == 0)
        shrunk = torch.relu(values - gamma[..., 0])
        core = left.mT @ grad @ right.mT

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return torch.where(gamma == 0, 1.0, top / nonzero(bottom))

        sums = [v[..., :, None] + v[..., None, :] for v in (shrunk, values)]
        symmetric = _divided_differences(values - gamma[..., 0], kept) * (core + core.mT) / 2
        inner = symmetric + ratio(*sums) * (core - core.mT) / 2
        scale = ratio(shrunk[..., None, :], values[..., None, :])
        # The parts of the cotangent outside the factors' ranges.
        outer = ((grad @ right.mT - left @ core) * scale) @ right
        yield left @ inner @ right + outer + (left * scale) @ (left.mT @ grad - core @ right)
        yield -(core.diagonal(dim1=-2, dim2=-1) * kept).sum(-1)[..., None, None]


def _eigh(x: Tensor) -> Tensors:
    return eigh((x + x.mT) / 2)


class _Psd(_Factored):
    @staticmethod
    def forward(x: Tensor) -> Tensors:
        x, poison = _screened(x)
        values, vectors = _eigh(x)
        u = (vectors * values.relu()[..., None, :]) @ vectors.mT
        return (u + u.mT) / 2 + poison, values, vectors

    @staticmethod
    def gradients(grad: Tensor, *rest: Tensor) -> Iterator[Tensor]:
        *factors, x = rest[3:]
        values, vectors = _eigh(_screened(x)[0]) if torch.is_grad_enabled() else factors
        core = vectors.mT @ (grad + grad.mT) @ vectors / 2
        yield vectors @ (_divided_differences(values, values >= 0) * core) @ vectors.mT


def _check_matrices(x: Tensor, square: bool) -> None:
    check_floating("x", x)
    if x.ndim < 2 or (square and x.shape[-1] != x.shape[-2]):
        shape = "(..., n, n)" if square else "(..., m, n)"
        raise ValueError(f"x must hold matrices, with shape {shape}; got {tuple(x.shape)}")


def prox_nuclear(x: Tensor, gamma: Number) -> Tensor:
    """Prox of the sum of the singular values of (..., m, n) matrices.

    Args:
        x: (..., m, n).
        gamma: The weight, which is not negative: one number, or (..., 1, 1) for one a matrix.

    Examples:
        >>> F.prox_nuclear(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), 1.0)
        tensor([[1.0000, 1.0000],
                [1.0000, 1.0000]])
    """
    _check_matrices(x, square=False)
    tensors = prepare_groups({"x": x}, (-2, -1), {"gamma": (gamma, NONNEGATIVE)})
    return cast_like(_Nuclear.run(*tensors)[0], x)


def project_psd(x: Tensor) -> Tensor:
    """Projection of (..., n, n) matrices on the symmetric positive semidefinite ones.

    Args:
        x: (..., n, n).

    Examples:
        >>> F.project_psd(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """
    _check_matrices(x, square=True)
    return cast_like(_Psd.run(x.to(working_dtype(x.dtype)))[0], x)
