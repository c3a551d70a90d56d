"""Functions of the differences along a chain."""

from typing import Any

from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import NOT_MINUS_INFINITY, NOT_PLUS_INFINITY
from proxtorch.functional._thresholds import scaled_bound
from proxtorch.terms._base import ConvexSet, Data, Learn, Penalty, Term
from proxtorch.terms._scalar import support


class ChainTerm(Term):
    """A term that, added to a separable one, keeps a prox: the other's, after its own."""

    _options: dict[str, Any]


class TV1D(Penalty, ChainTerm):
    """weight·Σ |x[n + 1] − x[n]| along `dim`; `weight` may have one value an edge.

    Args:
        weight: A factor that is not negative. Along `dim` it has size 1, or one less than x.
        dim: The dimension along which the signals run.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.TV1D().prox(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    _prox = staticmethod(F.prox_tv1d)

    def __init__(self, weight: Data = 1.0, *, dim: int = -1, learn: Learn = ()) -> None:
        super().__init__(weight, learn, {"dim": dim})

    @staticmethod
    def _value(x: Tensor, dim: int) -> Tensor:
        return x.diff(dim=dim).abs()


class Chain(Penalty, ChainTerm):
    """weight·Σ max(lower·d, upper·d) over the differences d = x[n + 1] − x[n] along `dim`.

    Args:
        lower: The slope for a fall.
        upper: The slope for a rise, which is at least `lower`.
        weight: A factor that is not negative.
        dim: The dimension along which the signals run.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Chain(-torch.inf, 0.5).prox(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[1.5000, 2.5000, 2.5000, 5.5000]])
    """

    def __init__(
        self, lower: Data, upper: Data, weight: Data = 1.0, *, dim: int = -1, learn: Learn = ()
    ) -> None:
        super().__init__(
            weight,
            learn,
            {"dim": dim},
            lower=(lower, NOT_PLUS_INFINITY),
            upper=(upper, NOT_MINUS_INFINITY),
        )

    @staticmethod
    def _value(x: Tensor, lower: Tensor, upper: Tensor, dim: int) -> Tensor:
        return support(x.diff(dim=dim), lower, upper)

    @staticmethod
    def _prox(x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor, dim: int) -> Tensor:
        return F.prox_chain(x, scaled_bound(gamma, lower), scaled_bound(gamma, upper), dim)


class Isotonic(ConvexSet, ChainTerm):
    """Signals that are monotone along `dim`.

    Args:
        dim: The dimension along which the signals run.
        increasing: Whether the signals must rise, or fall.

    Examples:
        >>> terms.Isotonic().project(torch.tensor([[1.0, 3.0, 2.0, 6.0]]))
        tensor([[1.0000, 2.5000, 2.5000, 6.0000]])
    """

    _project = staticmethod(F.project_isotonic)

    def __init__(self, *, dim: int = -1, increasing: bool = True) -> None:
        super().__init__((), {"dim": dim, "increasing": increasing})
