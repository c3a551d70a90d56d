"""An operator between two changes of units."""

import torch
from torch import Tensor

from proxtorch._tensors.batch import flat, lead, per_sample
from proxtorch.linops._base import ANY_BASIS, DENSE, DENSE_IN_PAIRS, PIXELS, LinearOperator, Shape
from proxtorch.linops._function import LinearFunction
from proxtorch.linops._gains import is_pixelwise
from proxtorch.linops._matrices import Matrix


class Rescaled(LinearOperator):
    """rows·L(columns·x), with a norm bound of its own: the product of three would be far too large.

    `columns` broadcasts against x. `rows` does so against Lx, or is the number 1. With `is_dense`,
    the factors vary along the last dimension only, so that a matrix stays a matrix.
    """

    def __init__(
        self, operator: LinearOperator, rows: Tensor, columns: Tensor, x: Tensor, is_dense: bool
    ) -> None:
        super().__init__()
        self.operator, self.rows, self.columns = operator, rows, columns
        if is_dense and operator._basis in (DENSE, DENSE_IN_PAIRS, ANY_BASIS):
            self._basis = DENSE if operator._basis == ANY_BASIS else operator._basis
        elif is_pixelwise(operator):
            self._basis = PIXELS
        has_rows = flat(rows != 1).any(1) if rows.ndim else False
        self.is_changed = flat(columns != 1).any(1) | has_rows
        with torch.no_grad():
            self.bound = torch.where(self.is_changed, self._measure(x), operator.norm_bound(x))

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator._apply_to(self._fitted(self.columns, x) * x)
        return self._fitted(self.rows, y) * y

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        x = self.operator._adjoint_of(self._fitted(self.rows, y) * y, shape)
        return self._fitted(self.columns, x) * x

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.bound

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Once rows and columns are even, the norm serves as well as their sums."""
        (rows, columns), y = self.operator._absolute_sums(x), self(x)
        return (
            torch.where(lead(self.is_changed, y), lead(self.bound, y), rows),
            torch.where(lead(self.is_changed, x), lead(self.bound, x), columns),
        )

    def _fitted(self, factors: Tensor, like: Tensor) -> Tensor:
        """A dense solver passes inputs with other middle dimensions than the problem's."""
        if factors.ndim in (0, like.ndim):
            return factors
        return factors.reshape(len(factors), *[1] * (like.ndim - 2), factors.shape[-1])

    def _measure(self, x: Tensor) -> Tensor:
        if isinstance(self.operator, Matrix) and self.rows.shape[1:-1].numel() == 1:
            matrix = self.operator._like("matrix", x) * flat(self.columns)[:, None]
            rows = flat(self.rows)[:, :, None] if self.rows.ndim else self.rows
            return Matrix(rows * matrix).norm_bound(x)
        if is_pixelwise(self.operator):
            squares = self.adjoint(self(torch.ones_like(x)), x.shape)
            return per_sample(torch.amax, squares, x).sqrt()
        return LinearFunction(self.forward, adjoint=lambda y: self.adjoint(y, x.shape)).norm_bound(
            x
        )
