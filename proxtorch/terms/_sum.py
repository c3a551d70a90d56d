"""Sums of terms, and the cases in which a sum's prox splits."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import is_per_sample, lead
from proxtorch.linops._unknowns import Part
from proxtorch.terms._base import Map, Term
from proxtorch.terms._calculus import Scaled, perturbed_prox
from proxtorch.terms._chains import ChainTerm
from proxtorch.terms._scalar import ConvexFunction, SquaredError, SquaredHinges
from proxtorch.terms._sets import Box


def unscaled(term: Term) -> Term:
    return unscaled(term.term) if isinstance(term, Scaled) else term


def as_quadratic(term: Term, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """The weight and the target, if the term is a multiple of a `SquaredError`."""
    if isinstance(term, SquaredError):
        return term._like("weight", x), term._like("target", x)
    if isinstance(term, Scaled) and (inner := as_quadratic(term.term, x)):
        return inner[0] * lead(term._factor(x), x), inner[1]
    return None


class Sum(Term):
    """f + g + …, also written so. Any sum can be minimised by a solver.

    It has a prox of its own when it comes down to one term by these rules:

    - a `SquaredError` joins any term;
    - a `Box` joins a separable convex term;
    - a separable convex term that is constant along a chain joins `TV1D`, `Chain` or `Isotonic`;
    - terms of different `Unknown`s join each other.

    Args:
        *terms: One or more terms.

    Examples:
        >>> terms.Sum(terms.L1(), terms.Box(0.0)).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0., 0., 2.]])
    """

    def __init__(self, *terms: Term) -> None:
        super().__init__()
        if not terms or not all(isinstance(term, Term) for term in terms):
            raise TypeError("terms must be one or more instances of proxtorch.terms.Term")
        parts = [part for term in terms for part in (term if isinstance(term, Sum) else [term])]
        self.terms = nn.ModuleList(parts)
        self.convex = all(term.convex for term in parts)
        self.separable = all(term.separable for term in parts)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.terms)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([term(x) for term in self]).sum(0)

    def gradient(self, x: Tensor) -> Tensor:
        first, *others = (term._gradient_at(x) for term in self)
        return sum(others, first)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        first, *others = constants = [term.lipschitz(x) for term in self]
        return None if any(c is None for c in constants) else sum(others, first)

    def _strong_convexity(self, x: Tensor) -> Tensor | None:
        known = [c for term in self if (c := term._strong_convexity(x)) is not None]
        return sum(known[1:], known[0]) if known and self.convex else None

    prox = Term._prox_by_map

    def _has_prox(self, x: Tensor) -> bool:
        return self._split(x, 1.0) is not None

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        split = self._split(x, gamma)
        if split is None:
            names = " + ".join(type(unscaled(term)).__name__ for term in self)
            raise NotImplementedError(self._refusal().replace("this Sum", names))
        first, second = split
        if second is None:
            return first._prox_map(x, gamma)
        if quadratic := as_quadratic(second, x):
            return perturbed_prox(first, x, gamma, -quadratic[0] * quadratic[1], quadratic[0])
        inner, outer = first._prox_map(x, gamma), second._prox_map(x, gamma)
        return lambda v: outer(inner(v))

    def _split(self, x: Tensor, gamma: Number) -> tuple[Term, Term | None] | None:
        """Two parts such that the second is quadratic, or its prox follows the first's."""
        terms = list(self)
        if len(terms) == 1:
            return (terms[0], None) if terms[0]._has_prox(x) else None
        if is_of_unknowns(terms):
            return _split_by_unknowns(terms, x)
        for k, term in enumerate(terms):
            others = terms[:k] + terms[k + 1 :]
            rest, core = others[0] if len(others) == 1 else Sum(*others), unscaled(term)
            if not (term._has_prox(x) and rest._has_prox(x)):
                continue
            quadratic = as_quadratic(term, x)
            if quadratic and (rest.separable or is_per_sample(quadratic[0], x)):
                return rest, term
            if rest.separable and rest.convex:
                if isinstance(core, Box):
                    return rest, term
                if isinstance(core, ChainTerm) and _is_uniform(
                    rest, gamma, x, core._options["dim"]
                ):
                    return term, rest
        return None


def is_of_unknowns(terms: Iterable[Term]) -> bool:
    """Whether each term acts on one unknown, with no other operator."""
    return all(isinstance(getattr(term, "operator", None), Part) for term in terms)


def one_an_unknown(terms: Iterable[Any]) -> list[Term]:
    """Such terms, with those of one unknown added up."""
    groups: dict[str, list[Any]] = {}
    for term in terms:
        groups.setdefault(term.operator.name, []).append(term)
    return [Sum(*(each.term for each in group)) @ group[0].operator for group in groups.values()]


def _split_by_unknowns(terms: list[Any], x: Tensor) -> tuple[Term, Term | None] | None:
    """The terms of the first unknown, and those of the others."""
    first, *others = one_an_unknown(terms)
    second = Sum(*others) if others else None
    return (first, second) if first._has_prox(x) and (not second or second._has_prox(x)) else None


def _is_uniform(term: Term, gamma: Number, x: Tensor, dim: int) -> bool:
    """Whether a separable term is known to be one function at every place along `dim`."""
    # The shapes of these two's parameters do not tell.
    if any(isinstance(module, ConvexFunction | SquaredHinges) for module in term.modules()):
        return False
    dim = dim % x.ndim - x.ndim
    tensors = [*term.parameters(), *term.buffers(), gamma]
    return all(t.ndim < -dim or t.shape[dim] == 1 for t in tensors if isinstance(t, Tensor))
