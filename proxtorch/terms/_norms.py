"""Norms of groups and of matrices."""

from typing import Any

from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks import AT_LEAST_ONE
from proxtorch._linalg import svdvals
from proxtorch.functional._groups import Dim, norm, resolve
from proxtorch.terms._base import ConvexSet, Data, Learn, Penalty


class GroupL2(Penalty):
    """weight·Σ of the Euclidean norms along `dim`."""

    _prox = staticmethod(F.prox_group_l2)

    def __init__(self, weight: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(weight, learn, {"dim": dim})

    @staticmethod
    def _value(x: Tensor, dim: Dim) -> Tensor:
        return norm(x.abs(), resolve(dim, x))


class L2(GroupL2):
    """weight times the Euclidean norm of each sample."""

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn=learn)

    def _arguments(self, x: Tensor) -> dict[str, Any]:
        return {"dim": tuple(range(1, x.ndim)) or 0}


class Linf(Penalty):
    """weight·Σ of the largest magnitudes along `dim`."""

    _prox = staticmethod(F.prox_linf)

    def __init__(self, weight: Data = 1.0, *, dim: Dim = -1, learn: Learn = ()) -> None:
        super().__init__(weight, learn, {"dim": dim})

    @staticmethod
    def _value(x: Tensor, dim: Dim) -> Tensor:
        return x.abs().amax(resolve(dim, x), keepdim=True)


class Nuclear(Penalty):
    """weight·Σ of the singular values of the matrices in the last two dimensions."""

    _prox = staticmethod(F.prox_nuclear)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return svdvals(x).sum(-1)[..., None, None]


class Distance(Penalty):
    """weight·Σ of the p-th powers of the distances, along `dim`, to a set that acts along it."""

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
