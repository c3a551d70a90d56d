"""Matrix decompositions on any device.

PyTorch 2.9 has none of these on MPS, so there the matrix goes to the CPU and the result comes back.
Gradients pass through both copies.
"""

import torch
from torch import Tensor


def svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced factors U, S and Vᴴ."""
    left, values, right = torch.linalg.svd(_where_supported(x), full_matrices=False)
    return left.to(x.device), values.to(x.device), right.to(x.device)


def svdvals(x: Tensor) -> Tensor:
    return torch.linalg.svdvals(_where_supported(x)).to(x.device)


def spectral_norm(x: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(_where_supported(x), 2).to(x.device)


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues in ascending order, and the eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(_where_supported(x))
    return values.to(x.device), vectors.to(x.device)


def pinv(
    x: Tensor, *, atol: float | None = None, rtol: float | None = None, hermitian: bool = False
) -> Tensor:
    inverse = torch.linalg.pinv(_where_supported(x), atol=atol, rtol=rtol, hermitian=hermitian)
    return inverse.to(x.device)


def matrix_exp(x: Tensor) -> Tensor:
    return torch.linalg.matrix_exp(_where_supported(x)).to(x.device)


def _where_supported(x: Tensor) -> Tensor:
    return x.cpu() if x.is_mps else x
