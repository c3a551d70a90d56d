"""How large an operator's single rows and columns are, which its norm does not tell."""

from collections.abc import Callable, Iterator
from functools import reduce

import torch
from torch import Tensor

from proxtorch._tensors.batch import squared
from proxtorch.linops._base import (
    ANY_BASIS,
    PIXELS,
    Identity,
    LinearOperator,
    _Multiple,
    _Product,
    _Total,
    acts_apart,
)
from proxtorch.linops._convolution import Convolution, Decimation
from proxtorch.linops._differences import _OnGrid
from proxtorch.linops._matrices import Diagonal, Matrix
from proxtorch.linops._real_form import Paired
from proxtorch.linops._sparse import SparseMatrix
from proxtorch.linops._unknowns import Part

# With this many, an estimated size is typically within a fifth of the true one.
_PROBES = 16
_LOW_BITS = 2**32 - 1


def probes(like: Tensor, count: int = _PROBES) -> Iterator[Tensor]:
    """Up to 16 patterns of random signs and nearly unit size.

    They are the same in every sample and every call, and use nobody's random generator.
    """
    bits = torch.arange(1, like.shape[1:].numel() + 1, device=like.device).reshape(like.shape[1:])
    for _ in range(3):
        bits = ((bits >> 16) ^ bits) * 0x45D9F3B & _LOW_BITS
    bits = (bits >> 16) ^ bits
    # Unequal sizes keep two neighbours from cancelling exactly.
    size = 0.75 + (bits >> 24).to(like.dtype) / 512
    for k in range(count):
        yield torch.where((bits >> k) & 1 == 1, size, -size).expand_as(like)


def is_pixelwise(operator: LinearOperator) -> bool:
    """Whether each output depends on one input of its own."""
    return operator._basis in (ANY_BASIS, PIXELS)


def is_even(operator: LinearOperator) -> bool:
    """Whether all rows and columns are known to be of about the size of the norm."""
    if isinstance(operator, _Multiple | Paired):
        return is_even(operator.operator)
    return isinstance(operator, _OnGrid) or operator._basis == ANY_BASIS


def column_squares(operator: LinearOperator, weights: Tensor, x: Tensor) -> Tensor:
    """Σᵢ weightsᵢ·Lᵢⱼ² for each column j. `weights` is like Lx, and the result like x."""
    if squares := _squared(operator, x):
        return squares.adjoint(weights, x.shape).abs()
    return mean_square(lambda y: operator.adjoint(y, x.shape), weights)


def row_squares(operator: LinearOperator, weights: Tensor) -> Tensor:
    """Σⱼ Lᵢⱼ²·weightsⱼ for each row i. `weights` is like x, and the result like Lx."""
    if squares := _squared(operator, weights):
        return squares(weights).abs()
    return mean_square(operator, weights)


def mean_square(linear: Callable[[Tensor], Tensor], variances: Tensor) -> Tensor:
    """An estimate of the variance of each output, for independent inputs of these variances."""
    deviations = variances.sqrt()
    squares = (linear(deviations * probe).abs().square() for probe in probes(variances))
    return reduce(torch.add, squares) / _PROBES


def _squared(operator: LinearOperator, x: Tensor) -> LinearOperator | None:
    """The operator with each entry squared, where that is known."""
    if isinstance(operator, Matrix):
        return Matrix(squared(operator._like("matrix", x)))
    if isinstance(operator, SparseMatrix):
        return operator.with_entries(squared(operator._like("matrix", x)))
    if isinstance(operator, Paired) and operator.x.is_complex() and operator.y.is_complex():
        inner = _squared(operator.operator, operator.x)
        return inner and Paired(inner, operator.x, operator.y)
    if isinstance(operator, Diagonal):
        return Diagonal(squared(operator._like("weight", x)), along=operator.along)
    if isinstance(operator, Convolution):
        kernel = squared(operator._kernel(x))
        return Convolution(kernel, boundary=operator.boundary, dims=operator.dims)
    if isinstance(operator, _Total) and acts_apart(operator.first, operator.second):
        first, second = _squared(operator.first, x), _squared(operator.second, x)
        return first + second if first and second else None
    if isinstance(operator, _Multiple) and (inner := _squared(operator.operator, x)):
        return inner * operator._like("factor", x).square()
    if isinstance(operator, _Product) and any(map(is_pixelwise, (operator.outer, operator.inner))):
        outer, inner = _squared(operator.outer, operator.inner(x)), _squared(operator.inner, x)
        return outer @ inner if outer and inner else None
    return operator if isinstance(operator, Identity | Decimation | Part) else None
