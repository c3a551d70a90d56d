"""Indicators of epigraphs h(y) ≤ t. Along `dim`, a tensor holds y and then t, as its last entry."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import AT_LEAST_ONE, FINITE, POSITIVE
from proxtorch.functional._divergences import check_kind
from proxtorch.functional._groups import Dim, resolve
from proxtorch.terms._base import ConvexSet, Data, Learn, Term


class Epigraph(ConvexSet):
    #: (y, t, dim, **parameters) to the projected pair.
    _project_pair: Callable[..., tuple[Tensor, Tensor]]

    def _project(self, x: Tensor, dim: int, **parameters: Any) -> Tensor:
        if not isinstance(dim, int):
            raise TypeError(f"dim must be one integer outside a BoundedSum, got {dim!r}")
        (dim,) = resolve(dim, x)
        if x.shape[dim] < 2:
            raise ValueError(
                f"x must hold y and then t along dim, but has size {x.shape[dim]} there"
            )
        y, t = x.split([x.shape[dim] - 1, 1], dim)
        return torch.cat(self._project_pair(y, t, dim=dim, **parameters), dim)


def _check_scalar(y: Tensor, dim: int) -> None:
    if y.shape[dim] != 1:
        raise ValueError(f"x must have size 2 along dim, for y and t; got {y.shape[dim] + 1}")


class L2Epigraph(Epigraph):
    """tau·‖y‖₂ ≤ t: the second-order cone.

    Args:
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension along which x holds y and then t.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L2Epigraph().project(torch.tensor([[3.0, -4.0, 1.0]]))
        tensor([[ 1.8000, -2.4000,  3.0000]])
    """

    _project_pair = staticmethod(F.project_epi_l2)

    def __init__(self, tau: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(learn, {"dim": dim}, tau=(tau, POSITIVE))


class LinfEpigraph(Epigraph):
    """max |y|/tau ≤ t.

    Args:
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension along which x holds y and then t.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.LinfEpigraph().project(torch.tensor([[3.0, -4.0, -1.0]]))
        tensor([[ 2., -2.,  2.]])
    """

    _project_pair = staticmethod(F.project_epi_linf)

    def __init__(self, tau: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(learn, {"dim": dim}, tau=(tau, POSITIVE))


class PowerEpigraph(Epigraph):
    """tau·|y|^p ≤ t, for a scalar y.

    Args:
        p: The exponent: a Python number of at least 1.
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension along which x holds y and then t.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.PowerEpigraph(p=2).project(torch.tensor([[3.0, 0.0]]))
        tensor([[1., 1.]])
    """

    def __init__(self, p: float, tau: Data = 1.0, *, dim: int = -1, learn: Learn = ()) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(learn, {"p": p, "dim": dim}, tau=(tau, POSITIVE))

    @staticmethod
    def _project_pair(
        y: Tensor, t: Tensor, dim: int, p: float, tau: Tensor
    ) -> tuple[Tensor, Tensor]:
        _check_scalar(y, dim)
        return F.project_epi_power(y, t, p, tau)


class DistanceEpigraph(Epigraph):
    """tau·d(y)^p ≤ t, for the distance d to a set that acts along `dim`.

    Args:
        to: A `ConvexSet` that acts along `dim`.
        p: The exponent: a Python number of at least 1.
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension along which x holds y and then t.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.DistanceEpigraph(terms.Box(0.0)).project(torch.tensor([[3.0, -4.0, 2.0]]))
        tensor([[ 3., -3.,  3.]])
    """

    def __init__(
        self, to: ConvexSet, p: float = 1.0, tau: Data = 1.0, *, dim: int = -1, learn: Learn = ()
    ) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(learn, {"p": p, "dim": dim}, tau=(tau, POSITIVE))
        self.set = to

    def _arguments_now(self) -> dict[str, object]:
        return {"to": self.set}

    def _project_pair(self, y: Tensor, t: Tensor, **parameters: Any) -> tuple[Tensor, Tensor]:
        return F.project_epi_distance(y, t, self.set.project, **parameters)


class ConjugateEpigraph(Epigraph):
    """φ*(y) ≤ t, for a scalar y and the generator φ of a `kind` of divergence.

    Args:
        kind: `"kl"`, `"jeffreys"`, `"hellinger"`, `"chi2"`, `"renyi"` or `"i_alpha"`.
        alpha: The order α of `"renyi"` and `"i_alpha"`, as a Python number.
        dim: The dimension along which x holds y and then t.

    Examples:
        >>> terms.ConjugateEpigraph("kl").project(torch.tensor([[1.0, 0.0]]))
        tensor([[0.3651, 0.4407]])
    """

    def __init__(self, kind: str, *, alpha: float | None = None, dim: int = -1) -> None:
        check_kind(kind, alpha)
        super().__init__((), {"kind": kind, "alpha": alpha, "dim": dim})

    @staticmethod
    def _project_pair(y: Tensor, t: Tensor, dim: int, **options: Any) -> tuple[Tensor, Tensor]:
        _check_scalar(y, dim)
        return F.project_epi_conjugate(y, t, **options)


class BoundedSum(Term):
    """Σ h(block) ≤ level in each sample, where `epigraph` is that of h, with `dim` along a block.

    A solver imposes it by epigraphical splitting: it adds a variable t for each block, and the two
    easy constraints h(block) ≤ t and Σt ≤ level. So it has neither a value nor a prox of its own.
    For `L2Epigraph` and `LinfEpigraph`, a block may span several dimensions.

    Args:
        epigraph: One of the epigraph terms.
        level: The bound: one number, or one a sample.
        learn: The names of the parameters to train.

    Examples:
        >>> ball = terms.BoundedSum(terms.L2Epigraph(), level=5.0)
        >>> layer = solvers.ADMM(terms.SquaredError(terms.INPUT) + ball)
        >>> layer(torch.tensor([[[3.0, 4.0], [0.0, 1.0]]])).round(decimals=2).abs()
        tensor([[[2.7000, 3.6000],
                 [0.0000, 0.5000]]])
    """

    def __init__(self, epigraph: Epigraph, level: Data, *, learn: Learn = ()) -> None:
        super().__init__()
        if not isinstance(epigraph, Epigraph):
            raise TypeError(
                f"epigraph must be a term such as L2Epigraph, got {type(epigraph).__name__}"
            )
        self.epigraph = epigraph
        self._declare(learn, level=(level, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError("a BoundedSum has no value; only a solver can impose it")

    def _levels_shape(self, y: Tensor) -> tuple[int, ...]:
        dims = resolve(self.epigraph._options["dim"], y)
        return tuple(1 if d in dims else y.shape[d] for d in range(-y.ndim, 0))

    def _project_blocks(self, y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return self.epigraph._project_pair(y, t, **self.epigraph._arguments(y))
