"""Operators given by their entries."""

from collections.abc import Iterable

import torch
from torch import Tensor

from proxtorch._batch import per_sample
from proxtorch._checks import FINITE, Number, check_broadcasts, check_floating
from proxtorch._context import is_captured, is_hollow, is_recording
from proxtorch._linalg import spectral_norm
from proxtorch.linops._base import DENSE, PIXELS, LinearOperator, Shape, check_rank


class Diagonal(LinearOperator):
    """Multiplication by `weight`, which broadcasts to x. A boolean one is a mask."""

    _basis, _commutes = PIXELS, True

    def __init__(self, weight: Number, *, learn: Iterable[str] = ()) -> None:
        super().__init__()
        self._add_weights(learn, weight=(weight, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        weight = self._like("weight", x)
        check_broadcasts("weight", weight.shape, tuple(x.shape))
        return weight * x

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return per_sample(torch.amax, self._like("weight", x).abs(), x)

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._like("weight", x).abs()
        return size, size


class Matrix(LinearOperator):
    """A dense (m, n) matrix, or (B, m, n) for one a sample, applied to the last dimension."""

    _basis = DENSE

    def __init__(self, matrix: Tensor, *, learn: Iterable[str] = ()) -> None:
        super().__init__()
        check_floating("matrix", matrix)
        if matrix.ndim not in (2, 3):
            raise ValueError(f"matrix must be (m, n) or (B, m, n), got {tuple(matrix.shape)}")
        self._add_weights(learn, matrix=(matrix, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        return _apply(self._like("matrix", x), x)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return _apply(self._like("matrix", y).mT, y)

    def norm_bound(self, x: Tensor) -> Tensor:
        margin = 1 + 16 * torch.finfo(x.dtype).eps
        return spectral_norm(self._like("matrix", x)).reshape(-1) * margin

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        matrix = self._like("matrix", x)
        # The rule holds only along such matrices, so it would give others a wrong gradient.
        if matrix.requires_grad or matrix.shape[-2] > matrix.shape[-1]:
            return None
        if is_hollow(matrix) or is_captured(matrix) or is_recording():  # only its values could tell
            return None
        gram = matrix @ matrix.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        bound = diagonal.mean(-1, keepdim=True)
        error = (gram - torch.diag_embed(bound.expand_as(diagonal))).abs().amax(-1)
        coarsest = max(torch.finfo(dtype).eps for dtype in (x.dtype, self.matrix.dtype))
        return bound.reshape(-1) if (error < 64 * coarsest * bound).all() else None

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self._like("matrix", x).abs()
        rows = _apply(size, torch.ones_like(x))
        return rows, _apply(size.mT, torch.ones_like(rows))


def _apply(matrix: Tensor, x: Tensor) -> Tensor:
    check_rank(x, 1)
    if x.shape[-1] != matrix.shape[-1] or (matrix.ndim == 3 and len(matrix) not in (1, len(x))):
        raise ValueError(f"a matrix of shape {tuple(matrix.shape)} cannot act on {tuple(x.shape)}")
    if matrix.ndim == 2:
        return x @ matrix.mT
    rows = x.reshape(len(x), x.shape[1:-1].numel(), x.shape[-1])
    return (rows @ matrix.mT).reshape(*x.shape[:-1], matrix.shape[-2])


class GraphDifferences(LinearOperator):
    """weight·(x[j] − x[i]) for each row (i, j) of the (E, 2) `edges`, along the last dimension."""

    edges: Tensor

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
        return self._like("weight", x) * x.new_ones(len(self.edges))

    def _onto_nodes(self, y: Tensor, sign: int) -> Tensor:
        heads = y.new_zeros(*y.shape[:-1], self.nodes).index_add(-1, self.edges[:, 1], y)
        return heads.index_add(-1, self.edges[:, 0], y, alpha=sign)
