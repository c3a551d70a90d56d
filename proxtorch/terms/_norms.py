"""Norms of groups and of matrices."""

from typing import Any

from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import AT_LEAST_ONE, NONNEGATIVE
from proxtorch._tensors.linalg import svdvals
from proxtorch.functional._groups import Dim, norm, resolve
from proxtorch.functional._sorted import checked_ranks
from proxtorch.terms._base import ConvexSet, Data, Learn, Penalty
from proxtorch.terms._matrix_forms import on_spectrum


class GroupL2(Penalty):
    """weight·Σ of the Euclidean norms along `dim`.

    Args:
        weight: A factor that is not negative: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.GroupL2(2.5).prox(torch.tensor([[[3.0, 4.0], [0.0, 1.0]]]))
        tensor([[[1.5000, 2.0000],
                 [0.0000, 0.0000]]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_group_l2)

    def __init__(self, weight: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(weight, learn, {"dim": dim})

    @staticmethod
    def _value(x: Tensor, dim: Dim) -> Tensor:
        return norm(x.abs(), resolve(dim, x))


class L2(GroupL2):
    """weight times the Euclidean norm of each sample.

    Args:
        weight: A factor that is not negative: one number, or one a sample.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L2(2.5).prox(torch.tensor([[3.0, -4.0]]))
        tensor([[ 1.5000, -2.0000]])
    """

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn=learn)

    def _arguments(self, x: Tensor) -> dict[str, Any]:
        return {"dim": tuple(range(1, x.ndim)) or 0}


class Linf(Penalty):
    """weight·Σ of the largest magnitudes along `dim`.

    Args:
        weight: A factor that is not negative: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Linf(2.0).prox(torch.tensor([[3.0, -4.0]]))
        tensor([[ 2.5000, -2.5000]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_linf)

    def __init__(self, weight: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(weight, learn, {"dim": dim})

    @staticmethod
    def _value(x: Tensor, dim: Dim) -> Tensor:
        return x.abs().amax(resolve(dim, x), keepdim=True)


class SortedL1(Penalty):
    """weight·Σₖ ranks[k]·|x|₍ₖ₎ along `dim`, where |x|₍ₖ₎ is the k-th largest magnitude.

    This is the penalty of SLOPE and OSCAR. `ranks` has one entry for each place along `dim`; they
    are not negative, and do not rise.

    Examples:
        >>> terms.SortedL1(torch.tensor([2.0, 1.0]))(torch.tensor([[1.0, -3.0]]))
        tensor([7.])
    """

    _of_magnitudes = True

    def __init__(
        self, ranks: Data, weight: Data = 1.0, *, dim: int = -1, learn: Learn = ()
    ) -> None:
        super().__init__(weight, learn, {"dim": dim}, ranks=(ranks, NONNEGATIVE))

    def _arguments(self, x: Tensor) -> dict[str, Any]:
        ranks = self._like("ranks", x)
        if "ranks" in self._learned_names():  # An optimiser's step may leave them out of order.
            ranks = ranks.sort(descending=True).values
        return {"ranks": ranks, **self._options}

    @staticmethod
    def _value(x: Tensor, ranks: Tensor, dim: int) -> Tensor:
        sizes = x.abs().sort(dim, descending=True).values
        return (checked_ranks(ranks, x, dim) * sizes).sum(dim, keepdim=True)

    _prox = staticmethod(F.prox_sorted_l1)


class Nuclear(Penalty):
    """weight·Σ of the singular values of the matrices in the last two dimensions.

    Args:
        weight: A factor that is not negative: one number, or (..., 1, 1) for one a matrix.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Nuclear()(torch.tensor([[[2.0, 1.0], [1.0, 2.0]]]))
        tensor([4.])
    """

    _takes_complex = True

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return svdvals(x).sum(-1)[..., None, None]

    @staticmethod
    def _prox(x: Tensor, gamma: Tensor) -> Tensor:
        return on_spectrum(lambda real: F.prox_nuclear(real, gamma), x)


class Distance(Penalty):
    """weight·Σ of the p-th powers of the distances, along `dim`, to a set that acts along it.

    Args:
        to: A `ConvexSet` that acts along `dim`.
        p: The exponent: a Python number of at least 1.
        weight: A factor that is not negative: one number, or one for each group along `dim`.
        dim: The dimension, or dimensions, of one group.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Distance(terms.Box(0.0))(torch.tensor([[3.0, -4.0]]))
        tensor([4.])
    """

    def __init__(
        self, to: ConvexSet, p: float = 1.0, weight: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()
    ) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(weight, learn, {"p": p, "dim": dim})
        self.set = to

    def _arguments_now(self) -> dict[str, object]:
        return {"to": self.set}

    def _value(self, x: Tensor, p: float, dim: Dim) -> Tensor:
        return norm(x - self.set.project(x), resolve(dim, x)) ** p

    def _prox(self, x: Tensor, gamma: Tensor, p: float, dim: Dim) -> Tensor:
        return F.prox_distance(x, gamma, self.set.project, p, dim)
