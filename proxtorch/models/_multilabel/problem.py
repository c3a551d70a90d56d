"""The lifted labelling problem in the levels θ[q] = Σ p[k] over k > q, scaled to weights near 1.

Levels are (B, H, Q − 1, W), the layout in which a row's labels lie together.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from proxtorch._batch import lead, total
from proxtorch.functional._groups import norm
from proxtorch.linops._stencils import difference, difference_adjoint


def shares(levels: Tensor) -> Tensor:
    """p, in the same layout."""
    ones = torch.ones_like(levels[:, :, :1])
    return -torch.diff(levels, dim=2, prepend=ones, append=0 * ones)


def probabilities(levels: Tensor) -> Tensor:
    """p as (B, Q, H, W), with no other volume made on the way."""
    batch, height, count, width = levels.shape
    p = levels.new_ones(batch, count + 1, height, width)
    p[:, 1:] = levels.transpose(1, 2)
    p[:, :-1] -= levels.transpose(1, 2)
    return p


@dataclass(frozen=True)
class Variation:
    """Σ radius·‖D·‖ of the levels, or for the Potts penalty of the shares."""

    is_potts: bool
    #: Broadcasts to (B, H, Q or Q − 1, 1, W).
    radius: Tensor

    def __call__(self, levels: Tensor) -> Tensor:
        x = shares(levels) if self.is_potts else levels
        return torch.stack([difference(x, 3), difference(x, 1)], 3)

    def adjoint(self, dual: Tensor) -> Tensor:
        force = difference_adjoint(dual[:, :, :, 0], 3) + difference_adjoint(dual[:, :, :, 1], 1)
        return force.diff(dim=2) if self.is_potts else force

    def value(self, jumps: Tensor) -> Tensor:
        return total(self.radius * norm(jumps, (3,)))


@dataclass(frozen=True)
class LiftedProblem:
    """⟨slopes, θ⟩ + smoothing/2·‖p‖² + R(θ); or with a `bound` on R in R's place."""

    slopes: Tensor
    #: Each is None or broadcasts to (B, 1, H, W).
    linear: Tensor | None
    potts: Tensor | None
    smoothing: Tensor | None
    #: (Q − 1,): the gaps between the labels, by which the linear penalty weighs the levels.
    gaps: Tensor
    #: (1,) or (B,).
    bound: Tensor | None
    #: The stated energy is `scale` times this one above each pixel's least cost, plus `floor`.
    scale: Tensor
    floor: Tensor

    def variations(self) -> list[Variation]:
        found = []
        if self.linear is not None:
            radius = self.linear.transpose(1, 2) * self.gaps[:, None]
            found.append(Variation(False, radius[:, :, :, None]))
        if self.potts is not None:
            found.append(Variation(True, self.potts.transpose(1, 2)[:, :, :, None]))
        return found

    def gradient(self, levels: Tensor) -> Tensor:
        if self.smoothing is None:
            return self.slopes
        return self.slopes + self.smoothing * shares(levels).diff(dim=2)

    def smooth_value(self, levels: Tensor) -> Tensor:
        value = vertex_gap(self.slopes, levels)
        if self.smoothing is None:
            return value
        return value + total(self.smoothing * shares(levels).square()) / 2


def vertex_gap(force: Tensor, levels: Tensor) -> Tensor:
    """(B,): how far ⟨force, θ⟩ is above its least over all labellings."""
    return total((force * levels).sum(2) + (-force.cumsum(2)).amax(2).relu())
