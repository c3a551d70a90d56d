"""The directions along which forces are compared.

A force that is out of balance along a weak direction of an operator is lost in any norm beside the
forces along the strong ones. So each direction is judged by itself: first the coordinates, then the
singular vectors of each matrix, and the waves of each convolution.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from proxtorch._runtime.context import widened
from proxtorch._tensors.batch import from_pairs, lead, squared
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Convolution, LinearOperator, Matrix
from proxtorch.linops._base import _Multiple
from proxtorch.linops._gains import column_squares, is_even, is_pixelwise, mean_square
from proxtorch.linops._matrices import _apply
from proxtorch.linops._real_form import Paired


class Directions:
    """The coordinates, and the base of the other sets of directions."""

    def along(self, force: Tensor) -> Tensor:
        """The size of a force's component along each direction."""
        return force.abs()

    def gather(self, sizes: Tensor) -> Tensor:
        """The typical component of a force whose elements have these sizes and unrelated signs."""
        return sizes

    def gains(self, operator: LinearOperator, weights: Tensor, x: Tensor) -> Tensor:
        """For each direction d, the length of Ld with these weights on its squared elements."""
        if is_even(operator) and not is_pixelwise(operator):
            return self.gather(lead(operator.norm_bound(x), x).expand_as(x))
        if is_pixelwise(operator) or type(self) is Directions:
            return self.gather(column_squares(operator, weights, x).sqrt())
        return mean_square(lambda y: self.along(operator.adjoint(y, x.shape)), weights).sqrt()


class _SingularVectors(Directions):
    """Of a matrix whose columns are first brought to one length."""

    def __init__(self, matrix: Tensor) -> None:
        wide = widened(matrix.cpu() if matrix.is_mps else matrix)
        lengths = nonzero(torch.linalg.vector_norm(wide, dim=-2, keepdim=True))
        vectors = torch.linalg.svd(wide / lengths, full_matrices=False).Vh
        self.vectors = (vectors / lengths).to(matrix)
        self.squares = squared(widened(self.vectors))

    def along(self, force: Tensor) -> Tensor:
        if self.vectors.is_complex():
            return _apply(self.vectors, from_pairs(force)).abs()[:, None]
        return _apply(self.vectors, force).abs()

    def gather(self, sizes: Tensor) -> Tensor:
        squares = widened(sizes).square()
        squares = squares.sum(1, keepdim=True) if self.vectors.is_complex() else squares
        return _apply(self.squares, squares).sqrt().to(sizes.dtype)


class _Waves(Directions):
    def __init__(self, dims: int) -> None:
        self.over = tuple(range(-dims, 0))

    def along(self, force: Tensor) -> Tensor:
        return torch.fft.rfftn(force, dim=self.over, norm="ortho").abs()

    def gather(self, sizes: Tensor) -> Tensor:
        return widened(sizes).square().mean(self.over, keepdim=True).sqrt().to(sizes.dtype)


def other_directions(
    operators: Sequence[tuple[LinearOperator, Tensor]], x: Tensor
) -> Iterator[Directions]:
    """Those that diagonalise some of these operators, each given with its rows' weights."""
    if x.numel() == 0:
        return
    blurs = (m for op, _ in operators for m in op.modules() if isinstance(m, Convolution))
    yield from (_Waves(dims) for dims in sorted({blur.dims for blur in blurs}) if dims < x.ndim)
    for operator, weights in operators:
        if (matrix := _entries(operator, weights, x)) is not None:
            yield _SingularVectors(matrix)


def _entries(operator: LinearOperator, weights: Tensor, x: Tensor) -> Tensor | None:
    """The matrix, (1 or B, m, n), with each row times the root of its weight."""
    if isinstance(operator, _Multiple):
        return _entries(operator.operator, weights, x)
    if isinstance(operator, Paired):
        matrix = _entries(operator.operator, weights, x)
        if matrix is None or operator.x.is_complex() or not matrix.is_complex():
            return matrix
        return torch.cat([matrix.real, matrix.imag], -2)
    if not isinstance(operator, Matrix):
        return None
    matrix = operator._like("matrix", x)
    if weights.stride(0) == 0:  # Samples that share their weights can share one decomposition.
        weights = weights[:1]
    rows = weights.reshape(len(weights), -1, weights.shape[-1]).mean(1)
    return matrix * rows.sqrt()[:, :, None]
