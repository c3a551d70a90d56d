"""A problem's terms one by one, whichever way a solver has grouped them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import is_per_sample, lead, per_sample, ratio
from proxtorch.linops import Identity, LinearOperator
from proxtorch.solvers._splitting.parts import Zero, composed, has_denoiser, joined, take_apart
from proxtorch.terms import Composed, Scaled, Sum, Term, Translated
from proxtorch.terms._base import Penalty
from proxtorch.terms._sum import unscaled


class Roles(NamedTuple):
    """The problem f(x) + h(x) + Σ g(Lx), where the answer is an output of f's prox."""

    f: Term
    h: Term
    g: Sequence[Composed]


class Piece(NamedTuple):
    """term(operator(x))."""

    term: Term
    operator: LinearOperator
    #: The Lipschitz constant of the term's own gradient, or None if it is not smooth.
    lipschitz: Tensor | None

    def weights(self, image: Tensor) -> Tensor | None:
        """A smooth term's curvature at each element, as a share of the largest, if known."""
        core = innermost(self.term)
        if self.lipschitz is None or not (isinstance(core, Penalty) and core.separable):
            return None
        weight = core._like("weight", image)
        if is_per_sample(weight, image):
            return image.new_ones(()).expand_as(image)
        return ratio(weight, lead(per_sample(torch.amax, weight, image), image)).expand_as(image)


def piece(term: Term, x: Tensor) -> Piece:
    whole = composed(term)
    return Piece(whole.term, whole.operator, whole.term.lipschitz(whole.operator._image_like(x)))


def innermost(term: Term) -> Term:
    return innermost(term.term) if isinstance(term, Scaled | Translated) else term


def summands(term: Term) -> list[Term]:
    return [] if isinstance(term, Zero) else list(term) if isinstance(term, Sum) else [term]


def has_one_fixed_point(term: Term) -> bool:
    """Whether the points that its prox can balance are the same for every step."""
    return term.convex and not has_denoiser(term)


def peel(term: Term, x: Tensor) -> tuple[list[Term], Term]:
    """The smooth summands of a term with a prox, and the sum of the others, which keeps one."""
    is_nested = isinstance(term, Scaled) and isinstance(unscaled(term), Sum | Composed | Zero)
    parts = (
        [t for t in take_apart(term, x) if not isinstance(unscaled(t), Zero)]
        if is_nested
        else summands(term)
    )
    smooth = [each for each in parts if each.lipschitz(x) is not None]
    rest = joined([each for each in parts if each not in smooth])
    return (smooth, rest) if has_one_fixed_point(term) and rest._has_prox(x) else ([], term)


def is_plain(term: Composed) -> bool:
    return isinstance(term.operator, Identity)
