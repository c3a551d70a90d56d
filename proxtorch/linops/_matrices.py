"""Operators given by their entries."""

from collections.abc import Iterable
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    FINITE,
    REAL_OR_COMPLEX,
    Number,
    Range,
    check_broadcasts,
    check_floating,
)
from proxtorch._runtime.context import is_captured, is_hollow, is_recording
from proxtorch._tensors.batch import per_sample
from proxtorch._tensors.linalg import spectral_norm
from proxtorch._weights.placeholders import Input, Placeholder
from proxtorch.linops._base import DENSE, PIXELS, Basis, LinearOperator, Parts, Shape, check_rank
from proxtorch.linops._sparse import SparseMatrix


class Diagonal(LinearOperator):
    """Multiplication by `weight`, which broadcasts to x. A boolean one is a mask.

    Args:
        weight: Real or complex.
        along: A dimension in which x has size 1 and `weight` holds several maps, such as the
            sensitivities of a scanner's coils. The output has one copy of x for each.

    Examples:
        >>> coils = torch.randn(1, 8, 16, 16, dtype=torch.cfloat)
        >>> linops.Diagonal(coils, along=1)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 8, 16, 16])
    """

    _basis: Basis | None = PIXELS
    _commutes = True
    along: int | None = None

    def __init__(
        self, weight: Number | Placeholder, *, along: int | None = None, learn: Iterable[str] = ()
    ) -> None:
        super().__init__()
        self._add_weights(learn, weight=(weight, REAL_OR_COMPLEX))
        if along is not None:
            if isinstance(along, bool) or not isinstance(along, int) or along == 0:
                raise ValueError(f"along must be a dimension other than the batch, got {along!r}")
            self.along, self._basis, self._commutes = along, None, False

    def forward(self, x: Tensor) -> Tensor:
        if self.along is not None and (self.along >= x.ndim or x.shape[self.along] != 1):
            raise ValueError(f"x must have size 1 at along={self.along}, got {tuple(x.shape)}")
        return self._weights_for(x) * x

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        x = self._weights_for(y).conj() * y
        return x if self.along is None else x.sum(self.along, keepdim=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        size = self._weights_for(x).abs()
        if self.along is not None:
            size = size[(None,) * (x.ndim - size.ndim)].norm(dim=self.along, keepdim=True)
        return per_sample(torch.amax, size, x)

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.along is not None:
            return super()._absolute_sums(x)
        size = self._like("weight", x).abs()
        return size, size

    def _real_and_imaginary(self, x: Tensor) -> Parts:
        weight = self._like("weight", x)
        if not weight.is_complex():
            return Parts(self, None)
        return Parts(*(Diagonal(w, along=self.along) for w in (weight.real, weight.imag)))

    def _weights_for(self, x: Tensor) -> Tensor:
        weight, shape = self._like("weight", x), list(x.shape)
        if self.along is not None and -weight.ndim <= (dim := self.along % x.ndim - x.ndim):
            shape[dim] = weight.shape[dim]
        check_broadcasts("weight", weight.shape, tuple(shape))
        return weight


class Matrix(LinearOperator):
    """A real or complex matrix, applied to the last dimension.

    Args:
        matrix: (m, n), dense or in any of PyTorch's sparse layouts; or dense (B, m, n), for one a
            sample. A sparse one keeps its pattern, and only its entries are learned.

    Examples:
        >>> linops.Matrix(torch.eye(3)[:2].to_sparse())(torch.tensor([[1.0, 2.0, 3.0]]))
        tensor([[1., 2.]])
    """

    _basis = DENSE

    def __init__(self, matrix: Tensor | Input, *, learn: Iterable[str] = ()) -> None:
        super().__init__()
        if not isinstance(matrix, Input):
            _check_matrix(matrix)
        self._add_weights(learn, matrix=(matrix, REAL_OR_COMPLEX))

    def __new__(cls, matrix: object = None, *more: object, **options: Any) -> Any:
        if cls is Matrix and isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            return SparseMatrix.of(matrix, *more, **options)
        return super().__new__(cls)

    update_wrapper(__new__, __init__, (), ())  # So that `help` shows the latter's signature.

    def forward(self, x: Tensor) -> Tensor:
        return _apply(self._like("matrix", x), x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return _apply(self._like("matrix", y).mH, y)

    def _fill(self, name: str, value: Number, allowed: Range) -> None:
        _check_matrix(value)
        super()._fill(name, value, allowed)

    def _real_and_imaginary(self, x: Tensor) -> Parts | None:
        return None if self.matrix.is_complex() else Parts(self, None)

    def norm_bound(self, x: Tensor) -> Tensor:
        margin = 1 + 16 * torch.finfo(x.dtype).eps
        key = "norm", x.dtype, torch.is_grad_enabled()
        return self._once(key, lambda: spectral_norm(self._like("matrix", x)).reshape(-1)) * margin

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        matrix = self._like("matrix", x)
        # The rule holds only along such matrices, so it would give others a wrong gradient.
        if matrix.requires_grad or matrix.shape[-2] > matrix.shape[-1]:
            return None
        if is_hollow(matrix) or is_captured(matrix) or is_recording():  # only its values could tell
            return None
        gram = matrix @ matrix.mH
        diagonal = gram.diagonal(dim1=-2, dim2=-1).real
        bound = diagonal.mean(-1, keepdim=True)
        error = (gram - torch.diag_embed(bound.expand_as(diagonal))).abs().amax(-1)
        coarsest = max(torch.finfo(dtype).eps for dtype in (x.dtype, self.matrix.dtype))
        return bound.reshape(-1) if (error < 64 * coarsest * bound).all() else None

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._like("matrix", x).abs()
        rows = _apply(size, torch.ones_like(x.real))
        return rows, _apply(size.mT, torch.ones_like(rows))


def _check_matrix(matrix: Number) -> None:
    check_floating("matrix", matrix, takes_complex=True)
    assert isinstance(matrix, Tensor)
    if matrix.ndim not in (2, 3):
        raise ValueError(f"matrix must be (m, n) or (B, m, n), got {tuple(matrix.shape)}")


def _apply(matrix: Tensor, x: Tensor) -> Tensor:
    check_rank(x, 1)
    if x.shape[-1] != matrix.shape[-1] or (matrix.ndim == 3 and len(matrix) not in (1, len(x))):
        raise ValueError(f"a matrix of shape {tuple(matrix.shape)} cannot act on {tuple(x.shape)}")
    if matrix.is_complex() != x.is_complex():
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix, x = matrix.to(dtype), x.to(dtype)
    if matrix.ndim == 2:
        return x @ matrix.mT
    rows = x.reshape(len(x), x.shape[1:-1].numel(), x.shape[-1])
    return (rows @ matrix.mT).reshape(*x.shape[:-1], matrix.shape[-2])


class GraphDifferences(LinearOperator):
    """weight·(x[j] − x[i]) for each row (i, j) of the (E, 2) `edges`, along the last dimension.

    Args:
        edges: Integers of shape (E, 2).
        nodes: The size of x's last dimension.
        weight: One number, or (E,) for one an edge.
        learn: The names of the parameters to train.

    Examples:
        >>> differences = linops.GraphDifferences(torch.tensor([[0, 1], [0, 3]]), nodes=4)
        >>> differences(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[2., 5.]])
    """

    edges: Tensor
    _is_real = True

    def __init__(
        self, edges: Tensor, nodes: int, weight: Number = 1.0, *, learn: Iterable[str] = ()
    ) -> None:
        super().__init__()
        if not isinstance(edges, Tensor) or edges.is_floating_point() or edges.shape[1:] != (2,):
            raise ValueError("edges must be an integer tensor of shape (E, 2)")
        if ((edges < 0) | (edges >= nodes)).any():
            raise ValueError(f"edges must name nodes from 0 to {nodes - 1}")
        self.nodes = nodes
        self.register_buffer("edges", edges.long().clone())
        self._add_weights(learn, weight=(weight, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.nodes:
            raise ValueError(f"x must have {self.nodes} nodes last, got {tuple(x.shape)}")
        return self._like("weight", x) * (x[..., self.edges[:, 1]] - x[..., self.edges[:, 0]])

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self._onto_nodes(self._like("weight", y) * y, sign=-1)

    def norm_bound(self, x: Tensor) -> Tensor:
        """The Laplacian's largest eigenvalue is at most twice the largest degree."""
        degrees = self._onto_nodes(self._on_edges(x).square(), sign=1)
        return (2 * per_sample(torch.amax, degrees, x)).sqrt()

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._on_edges(x).abs()
        return 2 * size, self._onto_nodes(size, sign=1)

    def _on_edges(self, x: Tensor) -> Tensor:
        return self._like("weight", x) * x.real.new_ones(len(self.edges))

    def _onto_nodes(self, y: Tensor, sign: int) -> Tensor:
        heads = y.new_zeros(*y.shape[:-1], self.nodes).index_add(-1, self.edges[:, 1], y)
        return heads.index_add(-1, self.edges[:, 0], y, alpha=sign)
