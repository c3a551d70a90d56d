"""The priors on the two fields, each a norm or an energy of a linear operator's output."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch import terms as T
from proxtorch._checks.arguments import NONNEGATIVE
from proxtorch._runtime.context import is_readable
from proxtorch._tensors.batch import is_per_sample, lead, total
from proxtorch.functional._groups import norm
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import (
    Differences,
    Hessian,
    LinearOperator,
    NonlocalDifferences,
    NonlocalGraph,
    UndecimatedHaar,
)
from proxtorch.models._nltv.similarity import PatchSimilarity

ON_DISPARITY = ("tv", "haar", "second_order", "nltv")
ON_ILLUMINATION = ("illumination_gradient", "illumination_hessian")
FIRST_PRIORS = ON_DISPARITY[0], ON_ILLUMINATION[0]
#: Builds the graph of `"nltv"` from the left view.
GRAPH = PatchSimilarity(0.05, patch=3, adjacent=True)
_NEWTON_STEPS = 30


class Prior(NamedTuple):
    """R = Σ weights·r over the pixels, as the constraint R ≤ amount or the penalty amount·R."""

    name: str
    #: From (B, 1, H, W) to (B, 1, K, H, W).
    operator: LinearOperator
    #: They broadcast to (B, 1, H, W) and to (B, 1, 1, 1).
    weights: Tensor
    amount: Tensor
    is_bound: bool

    def value(self, field: Tensor) -> Tensor:
        """amount·R, shape (B,)."""
        return self._replace(is_bound=False).term(field)(self.operator(field))

    def term(self, like: Tensor, unit: float = 1.0) -> T.Term:
        """The term of the operator's output, for a field that is stored divided by `unit`."""
        weights, amount = self.weights[:, :, None], self.amount[:, :, None]
        if self.name == "haar":
            weights = weights * _details(like)
        if self.name in ON_ILLUMINATION:
            weights = weights * unit**2
            if not self.is_bound:
                return T.SquaredError(0.0, 2 * amount * weights)
            if is_per_sample(weights, weights):
                radius = (amount / weights.clamp_min(1e-20)).sqrt()
                return T.L2Ball(radius, dim=(1, 2, 3, 4))
            return T.LevelSet(T.SquaredError(0.0, 2 * weights), amount)
        group = 1 if self.name == "haar" else 2
        if self.is_bound:
            return _WeightedBall(weights, amount, group)
        return T.GroupL2(amount * weights, dim=group)


def operator_of(name: str, graph: NonlocalGraph | None) -> LinearOperator:
    if name == "nltv":
        assert graph is not None
        return NonlocalDifferences(graph)
    if name == "haar":
        return UndecimatedHaar()
    return Hessian() if name in ("second_order", "illumination_hessian") else Differences()


def _details(like: Tensor) -> Tensor:
    """The frame's weights: none for the averages, or for what wraps around the image."""
    weights = like.new_zeros(4, *like.shape[2:])
    weights[1:, :-1, :-1] = 1
    return weights


class _WeightedBall(T.ConvexSet):
    """Σ weights·‖x along dim‖ ≤ radius, in each sample."""

    def __init__(self, weights: Tensor, radius: Tensor, dim: int) -> None:
        super().__init__(
            (), {"dim": dim}, weights=(weights, NONNEGATIVE), radius=(radius, NONNEGATIVE)
        )

    @staticmethod
    def _project(x: Tensor, weights: Tensor, radius: Tensor, dim: int) -> Tensor:
        sizes = norm(x, (dim,))

        def threshold(active: Tensor) -> Tensor:
            kept = weights * active
            excess = lead(total(kept * sizes), x) - radius
            return (excess / nonzero(lead(total(kept * weights), x))).relu()

        # Michelot's method, which is Newton's: the active set only shrinks.
        with torch.no_grad():
            active = sizes > 0
            for _ in range(_NEWTON_STEPS):
                before, active = active, active & (sizes >= weights * threshold(active))
                if is_readable(active) and torch.equal(before, active):
                    break
        return x * (active * (1 - weights * threshold(active) / nonzero(sizes)) + (sizes == 0))
