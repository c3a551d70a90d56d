"""Indicators of convex sets."""

import math

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import (
    FINITE,
    NONNEGATIVE,
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    REAL_OR_COMPLEX,
)
from proxtorch.functional._groups import Dim
from proxtorch.terms._base import ConvexSet, Data, Learn, Term
from proxtorch.terms._matrix_forms import as_real_matrix, on_spectrum


class Box(ConvexSet):
    """lower ≤ x ≤ upper; also the uniform density.

    Args:
        lower: The low end, which broadcasts to x and may be −inf.
        upper: The high end, which broadcasts to x and may be +inf.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Box(0.0, 1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.0000, 0.2500, 1.0000]])
    """

    separable = True
    _project = staticmethod(F.project_box)

    def __init__(
        self, lower: Data = -math.inf, upper: Data = math.inf, *, learn: Learn = ()
    ) -> None:
        super().__init__(learn, lower=(lower, NOT_PLUS_INFINITY), upper=(upper, NOT_MINUS_INFINITY))


class Halfspace(ConvexSet):
    """⟨normal, x⟩ ≤ offset along `dim`.

    Args:
        normal: The normal vector along `dim`, which broadcasts to x.
        offset: One number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Halfspace(torch.tensor([1.0, -1.0]), 1.0).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 0., -1.]])
    """

    _project = staticmethod(F.project_halfspace)

    def __init__(self, normal: Data, offset: Data, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(
            learn, {"dim": dim}, normal=(normal, FINITE), offset=(offset, NOT_MINUS_INFINITY)
        )


class Hyperslab(ConvexSet):
    """lower ≤ ⟨normal, x⟩ ≤ upper along `dim`.

    Args:
        normal: The normal vector along `dim`, which broadcasts to x.
        lower: The low end: one number or one for each group, which may be −inf.
        upper: The high end, likewise, which may be +inf.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Hyperslab(torch.ones(2), 0.0, 1.0).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 3.5000, -3.5000]])
    """

    _project = staticmethod(F.project_hyperslab)

    def __init__(
        self, normal: Data, lower: Data, upper: Data, *, dim: Dim = -1, learn: Learn = ()
    ) -> None:
        super().__init__(
            learn,
            {"dim": dim},
            normal=(normal, FINITE),
            lower=(lower, NOT_PLUS_INFINITY),
            upper=(upper, NOT_MINUS_INFINITY),
        )


class AffineSet(ConvexSet):
    """matrix·x = target along the last dimension.

    Args:
        matrix: (..., m, n).
        target: (..., m).
        learn: The names of the parameters to train.

    Examples:
        >>> terms.AffineSet(torch.ones(1, 2), torch.ones(1)).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 4., -3.]])
    """

    _takes_complex = True

    def __init__(self, matrix: Data, target: Data, *, learn: Learn = ()) -> None:
        super().__init__(learn, matrix=(matrix, REAL_OR_COMPLEX), target=(target, REAL_OR_COMPLEX))

    @staticmethod
    def _project(x: Tensor, matrix: Tensor, target: Tensor) -> Tensor:
        if not any(each.is_complex() for each in (x, matrix, target)):
            return F.project_affine(x, matrix, target)
        target = target.expand(*target.shape[:-1], matrix.shape[-2]) * (1 + 0j)
        rows, levels = as_real_matrix(matrix), torch.cat([target.real, target.imag], -1)
        if not x.is_complex():
            return F.project_affine(x, rows[..., : x.shape[-1]], levels)
        u = F.project_affine(torch.cat([x.real, x.imag], -1), rows, levels)
        return torch.complex(*u.chunk(2, -1))


class Simplex(ConvexSet):
    """x ≥ 0 and Σx = radius along `dim`.

    Args:
        radius: What each group sums to: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Simplex().project(torch.tensor([[1.0, 0.5, -1.0]]))
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    _project = staticmethod(F.project_simplex)

    def __init__(self, radius: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(learn, {"dim": dim}, radius=(radius, NONNEGATIVE))


class L1Ball(ConvexSet):
    """‖x‖₁ ≤ radius along `dim`.

    Args:
        radius: The radius, which is not negative: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L1Ball(2.0).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 0.5000, -1.5000]])
    """

    _of_magnitudes = True
    _project = staticmethod(F.project_l1_ball)

    def __init__(self, radius: Data, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(learn, {"dim": dim}, radius=(radius, NONNEGATIVE))


class L2Ball(ConvexSet):
    """‖x‖₂ ≤ radius along `dim`.

    Args:
        radius: The radius, which is not negative: one number, or one for each group.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L2Ball(1.0).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 0.6000, -0.8000]])
    """

    _of_magnitudes = True
    _project = staticmethod(F.project_l2_ball)

    def __init__(self, radius: Data, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(learn, {"dim": dim}, radius=(radius, NONNEGATIVE))


class L12Ball(ConvexSet):
    """The Euclidean norms along `dim` sum to at most `radius` along `group_dim`.

    Args:
        radius: The radius, which is not negative.
        dim: The dimension, or dimensions, of one group.
        group_dim: The dimension, or dimensions, over which the groups' norms are summed.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L12Ball(5.0).project(torch.tensor([[[3.0, 4.0], [0.0, 1.0]]]))
        tensor([[[2.7000, 3.6000],
                 [0.0000, 0.5000]]])
    """

    _of_magnitudes = True
    _project = staticmethod(F.project_l12_ball)

    def __init__(
        self, radius: Data, *, dim: Dim = -1, group_dim: Dim = -2, learn: Learn = ()
    ) -> None:
        super().__init__(learn, {"dim": dim, "group_dim": group_dim}, radius=(radius, NONNEGATIVE))


class L1InfBall(ConvexSet):
    """The largest magnitudes along `dim` sum to at most `radius` along `group_dim`.

    Args:
        radius: The radius, which is not negative.
        dim: The dimension, or dimensions, of one group.
        group_dim: The dimension, or dimensions, over which the groups' norms are summed.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L1InfBall(3.5).project(torch.tensor([[[3.0, 4.0], [0.0, 1.0]]]))
        tensor([[[3.0000, 3.2500],
                 [0.0000, 0.2500]]])
    """

    _of_magnitudes = True
    _project = staticmethod(F.project_l1inf_ball)

    def __init__(
        self, radius: Data, *, dim: Dim = -1, group_dim: Dim = -2, learn: Learn = ()
    ) -> None:
        super().__init__(learn, {"dim": dim, "group_dim": group_dim}, radius=(radius, NONNEGATIVE))


class PSDCone(ConvexSet):
    """Symmetric, or Hermitian, positive semidefinite matrices in the last two dimensions.

    Examples:
        >>> terms.PSDCone().project(torch.tensor([[[1.0, 2.0], [2.0, 1.0]]]))
        tensor([[[1.5000, 1.5000],
                 [1.5000, 1.5000]]])
    """

    _takes_complex = True

    @staticmethod
    def _project(x: Tensor) -> Tensor:
        return on_spectrum(F.project_psd, x)

    def __init__(self) -> None:
        super().__init__()


class LevelSet(ConvexSet):
    """term(x) ≤ level for each sample, projected on by searching for the term's multiplier.

    Args:
        term: A convex term that has a prox.
        level: The bound: one number, or one a sample.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.LevelSet(terms.L1(), 2.0).project(torch.tensor([[3.0, -4.0]]))
        tensor([[ 0.5000, -1.5000]])
    """

    def __init__(self, term: Term, level: Data, *, learn: Learn = ()) -> None:
        super().__init__(learn, level=(level, FINITE))
        self.term = term

    def _project(self, x: Tensor, level: Tensor) -> Tensor:
        dims = tuple(range(1, x.ndim))
        return F.project_level_set(x, self.term, self.term.prox, level, dims)
