"""A sparse matrix as an operator."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import REAL_OR_COMPLEX, check_floating
from proxtorch._runtime.gate import obstacle
from proxtorch._tensors.autodiff import Context
from proxtorch._tensors.batch import to_pairs
from proxtorch.linops._base import LinearOperator, Parts, Shape, check_rank


class _Pattern(NamedTuple):
    """Where a matrix's entries lie, row by row."""

    rows: Tensor
    columns: Tensor
    #: Where each row starts among the entries, and where the last ends.
    starts: Tensor
    #: Each entry's place among the stored values.
    order: Tensor
    width: int

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, height: int, width: int) -> Self:
        ordered, order = rows.sort(stable=True)
        starts = torch.searchsorted(ordered, torch.arange(height + 1, device=rows.device))
        return cls(ordered, columns[order], starts, order, width)

    def times(self, entries: Tensor, x: Tensor) -> Tensor:
        """For (N, n) vectors, and entries in this pattern's order."""
        size = len(self.starts) - 1, self.width
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # CSR is in beta.
            matrix = torch.sparse_csr_tensor(
                self.starts, self.columns, entries, size, check_invariants=False
            )
        return (matrix @ x[0])[None] if len(x) == 1 else (matrix @ x.T).T


class _Product(torch.autograd.Function):
    """PyTorch's own would make a dense gradient for the matrix, and transpose it at each step."""

    @staticmethod
    def forward(ctx: Context, values: Tensor, x: Tensor, own: _Pattern, other: _Pattern) -> Tensor:
        ctx.save_for_backward(values, x)
        ctx.patterns = own, other
        return own.times(values[own.order], x)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (values, x), (own, other), by_values = ctx.saved_tensors, ctx.patterns, None
        if ctx.needs_input_grad[0]:
            products = (grads[0][:, own.rows] * x[:, own.columns]).sum(0)
            by_values = torch.zeros_like(values).index_copy(0, own.order, products)
        return by_values, _multiply(values, grads[0], other, own), None, None


def _multiply(values: Tensor, x: Tensor, own: _Pattern, other: _Pattern) -> Tensor:
    if obstacle(values, x) or x.numel() == 0 or x.itemsize < 4:
        flows = values[own.order] * x[:, own.columns]
        return x.new_zeros(len(x), len(own.starts) - 1).index_add(1, own.rows, flows)
    return _Product.apply(values, x, own, other)


class SparseMatrix(LinearOperator):
    """What `Matrix` makes of a sparse tensor: the entries `matrix` at the (2, E) `indices`."""

    indices: Tensor
    matrix: Tensor
    _is_opaque = True

    def __init__(
        self, indices: Tensor, matrix: Tensor, size: Sequence[int], *, learn: Iterable[str] = ()
    ) -> None:
        super().__init__()
        check_floating("matrix", matrix, takes_complex=True)
        self.size = tuple(size)
        self.register_buffer("indices", indices.long().clone())
        self._add_weights(learn, matrix=(matrix, REAL_OR_COMPLEX))

    @classmethod
    def of(cls, matrix: Tensor, *, learn: Iterable[str] = ()) -> Self:
        if matrix.ndim != 2:
            raise ValueError(f"a sparse matrix must be (m, n), got {tuple(matrix.shape)}")
        entries = matrix.to_sparse_coo().coalesce()
        return cls(entries.indices(), entries.values(), matrix.shape, learn=learn)

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex() or self.matrix.is_complex():
            return torch.complex(*self._real_and_imaginary(x).times(*to_pairs(x).unbind(1)))
        return self._times(x, transposed=False)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if y.is_complex() or self.matrix.is_complex():
            return self._real_and_imaginary(y).adjoint_of_complex(y, shape)
        return self._times(y, transposed=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        return super().norm_bound(x.new_zeros(1, x.shape[-1]))

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sizes = self.with_entries(self._like("matrix", x).abs())
        rows = sizes(torch.ones_like(x.real))
        return rows, sizes.adjoint(torch.ones_like(rows))

    def _real_and_imaginary(self, x: Tensor) -> Parts:
        values = self._like("matrix", x)
        if not values.is_complex():
            return Parts(self, None)
        return Parts(self.with_entries(values.real), self.with_entries(values.imag))

    def with_entries(self, values: Tensor) -> "SparseMatrix":
        twin = SparseMatrix(self.indices, values, self.size)
        twin._memo = {"patterns": self._patterns()}
        return twin

    def _patterns(self) -> tuple[_Pattern, _Pattern]:
        def make() -> tuple[_Pattern, _Pattern]:
            (rows, columns), (height, width) = self.indices, self.size
            for places, size in zip(self.indices, self.size, strict=True):
                if not obstacle(places) and ((places < 0) | (places >= size)).any():
                    raise ValueError(f"matrix has an entry outside its shape, {self.size}")
            return _Pattern.of(rows, columns, height, width), _Pattern.of(
                columns, rows, width, height
            )

        return self._once("patterns", make)

    def _times(self, x: Tensor, transposed: bool) -> Tensor:
        check_rank(x, 1)
        own, other = self._patterns()[:: -1 if transposed else 1]
        if x.shape[-1] != own.width:
            raise ValueError(f"a matrix of shape {self.size} cannot act on {tuple(x.shape)}")
        rows, values = x.reshape(x.shape[:-1].numel(), own.width), self._like("matrix", x)
        if torch.is_grad_enabled() or obstacle(values, rows) or not rows.numel() or x.itemsize < 4:
            y = _multiply(values, rows, own, other)
        else:
            y = own.times(
                self._once(("entries", transposed, x.dtype), lambda: values[own.order]), rows
            )
        return y.reshape(*x.shape[:-1], y.shape[-1])

    def extra_repr(self) -> str:
        return f"size={self.size}, entries={self.indices.shape[1]}"
