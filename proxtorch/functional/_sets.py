"""Projections on sets given by linear constraints."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import FINITE, NOT_MINUS_INFINITY, Number, check_floating
from proxtorch._runtime.context import is_readable, widened
from proxtorch._tensors.linalg import pinv
from proxtorch.functional._elementwise import Elementwise, Tensors, indicator
from proxtorch.functional._groups import Dim, prepare_groups, resolve
from proxtorch.functional._operator import Operator, aligned, as_parameter, cast_like, interval
from proxtorch.functional._rounding import peak, without_residue
from proxtorch.kernels._pointwise import nonzero


class _Box(Elementwise):
    @staticmethod
    def formula(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return torch.clamp(x, lower, upper)

    @staticmethod
    def partials(u: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> Tensors:
        below, above = (
            indicator(x < lower, u),
            indicator((x > upper) | (x >= lower) & (lower == upper), u),
        )
        return 1 - below - above, below, above


def project_box(x: Tensor, lower: Number = -math.inf, upper: Number = math.inf) -> Tensor:
    """Projection on lower ≤ u ≤ upper.

    Args:
        x: A tensor of any shape.
        lower: The low end, which broadcasts to x and may be −inf.
        upper: The high end, which broadcasts to x and may be +inf.

    Examples:
        >>> F.project_box(torch.tensor([-2.0, 0.25, 3.0]), 0.0, 1.0)
        tensor([0.0000, 0.2500, 1.0000])
    """
    return _Box.call(x, **interval(lower, upper))


def project_hyperslab(
    x: Tensor, normal: Number, lower: Number, upper: Number, dim: Dim = -1
) -> Tensor:
    """Projection on lower ≤ ⟨normal, u⟩ ≤ upper.

    Args:
        x: A tensor of any shape.
        normal: The normal vector along `dim`, which broadcasts to x.
        lower: The low end: one number or one for each group, which may be −inf.
        upper: The high end, likewise, which may be +inf.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_hyperslab(torch.tensor([3.0, -4.0]), torch.ones(2), 0.0, 1.0)
        tensor([ 3.5000, -3.5000])
    """
    dims = resolve(dim, x)
    inputs = {"x": x, "normal": as_parameter("normal", (normal, FINITE), x)}
    y, a, low, high = prepare_groups(inputs, dims, interval(lower, upper), wide=True)
    y, a = torch.broadcast_tensors(y, a)
    # The set is the same for any multiple of the row, and this one's square cannot overflow.
    size = nonzero(peak(a, dims))
    a, low, high = a / size, low / size, high / size
    level, scale = (a * y).sum(dims, keepdim=True), (a * a).sum(dims, keepdim=True)
    empty = (scale == 0) & ((low > 0) | (high < 0))
    if is_readable(empty) and empty.any():
        raise ValueError("the set is empty: normal is zero, and the bounds exclude zero")
    u = y + a * ((_Box.run(level, low, high) - level) / nonzero(scale))
    return cast_like(without_residue(u, y, dims), x)


def project_halfspace(x: Tensor, normal: Number, offset: Number, dim: Dim = -1) -> Tensor:
    """Projection on ⟨normal, u⟩ ≤ offset.

    Args:
        x: A tensor of any shape.
        normal: The normal vector along `dim`, which broadcasts to x.
        offset: One number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_halfspace(torch.tensor([3.0, -4.0]), torch.tensor([1.0, -1.0]), 1.0)
        tensor([ 0., -1.])
    """
    NOT_MINUS_INFINITY.check("offset", offset)
    return project_hyperslab(x, normal, -math.inf, offset, dim)


class _Affine(Operator):
    """On row vectors: x is (..., 1, n) and the target (..., 1, m)."""

    @staticmethod
    def forward(x: Tensor, target: Tensor, matrix: Tensor, cutoff: float) -> Tensor:
        inverse = pinv(matrix, rtol=cutoff).mT
        missed = (target @ inverse @ matrix.mT - target).norm(dim=-1)
        if is_readable(missed) and (missed > cutoff**0.5 * target.norm(dim=-1)).any():
            raise ValueError("the set is empty: target is not in the range of matrix")
        return x - (x @ matrix.mT - target) @ inverse

    @staticmethod
    def gradients(
        grad: Tensor, u: Tensor, x: Tensor, target: Tensor, matrix: Tensor, cutoff: float
    ) -> Iterator[Tensor]:
        inverse = pinv(matrix, rtol=cutoff)
        by_target = grad @ inverse
        by_x = grad - by_target @ matrix
        yield by_x
        yield by_target
        yield -(((x - u) @ inverse).mT @ by_x + by_target.mT @ u)


def project_affine(x: Tensor, matrix: Tensor, target: Number) -> Tensor:
    """Projection of (..., n) vectors on matrix·u = target, with shapes (..., m, n) and (..., m).

    Args:
        x: (..., n).
        matrix: (..., m, n).
        target: (..., m).

    Examples:
        >>> F.project_affine(torch.tensor([3.0, -4.0]), torch.ones(1, 2), torch.ones(1))
        tensor([ 4., -3.])
    """
    check_floating("x", x)
    a, b = as_parameter("matrix", (matrix, FINITE), x), as_parameter("target", (target, FINITE), x)
    if a.ndim < 2 or x.shape[-1:] != a.shape[-1:] or b.shape[-1:] not in ((), (1,), a.shape[-2:-1]):
        raise ValueError(
            "x, matrix and target must have shapes (..., n), (..., m, n) and (..., m); got "
            f"{tuple(x.shape)}, {tuple(a.shape)} and {tuple(b.shape)}"
        )
    b = b.expand(*b.shape[:-1], a.shape[-2])
    named = {"x": x[..., None, :], "target": b[..., None, :], "matrix": a}
    y, levels, rows = map(widened, aligned(named, own=2))
    # Rows of length 1 give the same set, and a rank that does not depend on their units.
    largest = peak(rows, (-1,))
    empty = (largest.mT == 0) & (levels != 0)
    if is_readable(empty) and empty.any():
        raise ValueError("the set is empty: a row of matrix is zero, and its target is not")
    size = nonzero(largest * (rows.detach() / nonzero(largest)).norm(dim=-1, keepdim=True))
    # Rounding moves each such row by about eps, however many entries it has.
    count, length = a.shape[-2:]
    cutoff = max(
        torch.finfo(a.dtype).eps * min(max(count, length, 1), 8 * math.sqrt(count)),
        torch.finfo(rows.dtype).eps * max(count, length),
    )
    u = _Affine.run(y, levels / size.mT, rows / size, cutoff)
    return cast_like(without_residue(u, y, (-1,))[..., 0, :], x)
