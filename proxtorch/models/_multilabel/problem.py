"""The lifted labelling problem in the levels θ[q] = Σ p[k] over k > q, scaled to weights near 1.

Levels are (B, H, Q − 1, W), the layout in which a row's labels lie together.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from proxtorch._tensors.batch import flat, lead, total
from proxtorch.functional import project_box, project_isotonic, project_simplex
from proxtorch.functional._groups import norm
from proxtorch.kernels import cheap_output
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops._stencils import difference, difference_adjoint

# The scale of a problem with no regularisation at all: any small one gives each pixel's best label.
_UNREGULARISED = 1e-6


def shares(levels: Tensor) -> Tensor:
    """p, in the same layout."""
    ones = torch.ones_like(levels[:, :, :1])
    return -torch.diff(levels, dim=2, prepend=ones, append=torch.zeros_like(ones))


def in_order(levels: Tensor) -> Tensor:
    return project_isotonic(levels, 2, increasing=False)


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

    @classmethod
    def scaled(
        cls,
        cost: Tensor,
        linear: Tensor | None,
        potts: Tensor | None,
        smoothing: Tensor | None,
        gaps: Tensor,
        bound: Tensor | None,
    ) -> Self:
        """The problem divided by its mean weight, so that the same steps suit every one."""
        weights = (linear, gaps.mean()), (potts, 1), (smoothing, 1)
        scale = sum((flat(w).mean(1) * n for w, n in weights if w is not None), cost.new_zeros(1))
        least = cost.amin(1)
        span = flat(cost.detach().amax(1) - least.detach()).mean(1)
        scale = torch.where(scale > 0, scale, _UNREGULARISED * nonzero(100 * span).clamp_max(1))
        slopes = cls._slopes(cost.transpose(1, 2), least).contiguous().div_(lead(scale, cost))
        linear, potts, smoothing = (w if w is None else w / lead(scale, w) for w, _ in weights)
        bound = None if bound is None else bound.reshape(-1) / scale
        return cls(slopes, linear, potts, smoothing, gaps, bound, scale, total(least))

    @staticmethod
    def _slopes(cost: Tensor, least: Tensor) -> Tensor:
        upper = cost[:, :, 1:]
        return torch.sub(upper, cost[:, :, :-1], out=cheap_output(cost, upper.shape))

    def shares(self, x: Tensor) -> Tensor:
        return shares(x)

    def variations(self) -> list[Variation]:
        found = []
        if self.linear is not None:
            radius = self.linear.transpose(1, 2) * self.gaps[:, None]
            found.append(Variation(False, radius[:, :, :, None]))
        if self.potts is not None:
            found.append(Variation(True, self.potts.transpose(1, 2)[:, :, :, None]))
        return found

    def gradient(self, x: Tensor) -> Tensor:
        if self.smoothing is None:
            return self.slopes
        return self.slopes + self.smoothing * shares(x).diff(dim=2)

    def smooth_value(self, x: Tensor) -> Tensor:
        value = self.vertex_gap(self.slopes, x)
        if self.smoothing is None:
            return value
        return value + total(self.smoothing * self.shares(x).square()) / 2

    def vertex_gap(self, force: Tensor, x: Tensor) -> Tensor:
        """(B,): how far ⟨force, x⟩ is above its least over all labellings."""
        return total((force * x).sum(2) + (-force.cumsum(2)).amax(2).relu())

    def project(self, x: Tensor) -> Tensor:
        return project_box(in_order(x), 0.0, 1.0)

    def start(self, guess: Tensor | None) -> Tensor:
        """All labels alike, as one row that broadcasts; or the labels of a (B, H, 1, W) guess."""
        count = self.slopes.shape[2]
        below = torch.arange(count, device=self.slopes.device).to(self.slopes)[:, None]
        if guess is None:
            return (count - below) / (count + 1)
        return torch.sub(guess, below, out=cheap_output(guess, self.slopes.shape)).clamp_(0, 1)

    def probabilities(self, x: Tensor) -> Tensor:
        """p as (B, Q, H, W), with no other volume made on the way."""
        batch, height, count, width = x.shape
        shape, levels = (batch, count + 1, height, width), x.transpose(1, 2)
        if count and (p := cheap_output(x, shape)) is not None:
            torch.sub(levels[:, :-1], levels[:, 1:], out=p[:, 1:-1])
            p[:, 0], p[:, -1] = 1 - levels[:, 0], levels[:, -1]
            return p
        p = x.new_empty(shape)
        p[:, 0], p[:, 1:] = 1, levels
        p[:, :-1] -= levels
        return p


class SimplexProblem(LiftedProblem):
    """The Potts problem in p itself, which ignores the labels' order and is better conditioned.

    `slopes` are then the costs, and `linear` is the weight of the variation of p.
    """

    @staticmethod
    def _slopes(cost: Tensor, least: Tensor) -> Tensor:
        return cost - least[:, :, None].detach()  # an offset would only cost digits

    def shares(self, x: Tensor) -> Tensor:
        return x

    def gradient(self, x: Tensor) -> Tensor:
        return self.slopes if self.smoothing is None else self.slopes + self.smoothing * x

    def vertex_gap(self, force: Tensor, x: Tensor) -> Tensor:
        return total((force * x).sum(2) - force.amin(2))

    def project(self, x: Tensor) -> Tensor:
        return project_simplex(x, dim=2)

    def start(self, guess: Tensor | None) -> Tensor:
        count = self.slopes.shape[2]
        if guess is None:
            return self.slopes.new_full((count, 1), 1 / count)
        labels = torch.arange(count, device=guess.device)[:, None]
        return (1 - (guess.clamp(0, count - 1) - labels).abs()).relu()

    def probabilities(self, x: Tensor) -> Tensor:
        return x.transpose(1, 2).clone(memory_format=torch.contiguous_format)
