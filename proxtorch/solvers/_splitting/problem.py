"""The problem f(x) + h(x) + Σ g(Lx) in the form that the iterations read."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from proxtorch._runtime.context import is_concrete
from proxtorch._tensors.batch import lead
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops._normal import Map, Part, normal_solver
from proxtorch.solvers._splitting.parts import composed, describe, has_denoiser, joined
from proxtorch.solvers._splitting.pieces import peel
from proxtorch.terms import Term

# So short a step takes a point just into a term's domain.
_NUDGE = 1e-12


class Problem:
    """f has a prox, h a Lipschitz gradient, and each g a prox. Constants are (1,) or (B,)."""

    def __init__(
        self, start: Tensor, f: Sequence[Term], h: Sequence[Term], g: Sequence[Term]
    ) -> None:
        self.start, self.f, self.h = start, joined(f), joined(h)
        self.g = [composed(term) for term in g]
        self.norms = [nonzero(term.operator.norm_bound(start)) for term in self.g]
        known = [c for term in (*f, *g) if (c := term.lipschitz(start)) is not None]
        constants = (c for term in h if (c := term.lipschitz(start)) is not None)
        self.lipschitz = reduce(torch.add, constants, start.new_zeros(1))
        #: Of all smooth terms together: it tells the objective's scale.
        self.curvature = reduce(torch.add, known, self.lipschitz)
        #: Whether the fixed points are the same for all step sizes.
        self.is_convex = all(term.convex and not has_denoiser(term) for term in (*f, *h, *g))

    def split_off_f(self) -> None:
        """Make f the first g."""
        self.g.insert(0, composed(self.f))
        self.norms.insert(0, self.start.new_ones(1))
        self.f = joined([])

    def check_proxes(self) -> None:
        for term, y in zip(self.g, self.images(), strict=True):
            if not term.term._has_prox(y):
                raise ValueError(
                    f"objective has a term with no prox, {describe([term.term])}; if it is smooth, "
                    "use ForwardBackward, FISTA, CondatVu or MLFBF"
                )

    def images(self) -> list[Tensor]:
        """Zeros in the shape of each Lx."""
        return [term.operator._image_like(self.start) for term in self.g]

    def forward(self, x: Tensor) -> list[Tensor]:
        return [term.operator._apply_to(x) for term in self.g]

    def adjoint(self, ys: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.g, ys, strict=True)
        parts = [term.operator._adjoint_of(y, self.start.shape) for term, y in pairs]
        return reduce(torch.add, parts) if parts else torch.zeros_like(self.start)

    def peel(self, f: Term) -> tuple[list[Term], Term]:
        """The smooth summands of the term whose prox gives the answer, and the rest of it."""
        return peel(f, self.start)

    def normal_solver(self, parts: Sequence[Part]) -> Map:
        return normal_solver(parts, self.start)

    def solution(self, x: Tensor) -> Tensor:
        """The user's variable, from the solver's."""
        return x

    def energy(self, x: Tensor) -> Tensor:
        """A split constraint holds only in the limit, so it counts at its nearest point."""
        energy = self.h(x)
        for term, y in [(self.f, x), *zip((g.term for g in self.g), self.forward(x), strict=True)]:
            outside = term(y.detach()).isinf()
            if not is_concrete(outside) or outside.any():
                y = torch.where(lead(outside, y), term.prox(y, _NUDGE), y)
            energy = energy + term(y)
        return energy
