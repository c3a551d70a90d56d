"""A term of complex values or of several unknowns, as one of a single real tensor."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import Number
from proxtorch._runtime.extending import is_users
from proxtorch._tensors.batch import from_pairs, to_pairs
from proxtorch._weights.snapshot import snapshot
from proxtorch.compiler import stage
from proxtorch.functional._groups import norm
from proxtorch.linops import Fourier, Identity
from proxtorch.linops._function import is_foreign_operator
from proxtorch.linops._real_form import RealForm, real_form
from proxtorch.linops._unknowns import Layout
from proxtorch.terms import _calculus as calculus
from proxtorch.terms._base import ConvexSet, Map, Penalty, Term, by_magnitudes
from proxtorch.terms._composed import Composed
from proxtorch.terms._epigraphs import BoundedSum
from proxtorch.terms._pairs import NonnegativeDifference
from proxtorch.terms._scalar import SquaredError
from proxtorch.terms._sum import Sum

#: These hold for pairs as they do for real values, once their weights are pairs too.
_ALIKE = (
    SquaredError,
    calculus.Translated,
    calculus.Dilated,
    calculus.Reflected,
    calculus.Perturbed,
    calculus.MoreauEnvelope,
    calculus.Conjugate,
    calculus.SupportFunction,
)


def in_real_form(term: Term, x: Tensor | Layout) -> Term:
    """For inputs like x. A term that meets nothing complex and no `Unknown` stays itself."""
    is_real = isinstance(x, Tensor) and not x.is_complex()
    if is_real and not any(map(_may_be_complex, term.modules())):
        return term
    if isinstance(term, Sum):
        return Sum(*(in_real_form(each, x) for each in term))
    if isinstance(term, Composed):
        return _composed(term.term, real_form(term.operator, x))
    if type(term) is calculus.Scaled:
        return calculus.Scaled(in_real_form(term.term, x), term._weight("weight"))
    if isinstance(x, Layout):
        raise ValueError(
            f"{type(term).__name__} in objective acts on none of its unknowns, "
            f"{', '.join(x.values)}; write it as term @ unknown"
        )
    if type(term) not in _ALIKE:
        return term if is_real else _on_pairs(term, x)
    if is_real and any(weight.is_complex() for weight in _weights(term)):
        return _composed(term, RealForm(Identity(), x))
    copy = snapshot(term)
    if isinstance(copy, calculus.Derived):
        copy.term = in_real_form(copy.term, x)
        copy.separable = copy.term.separable
    for name, allowed in () if is_real else term._ranges.items():
        weight = term._like(name, x)
        weight = weight[(None,) * (x.ndim - weight.ndim)]
        copy._replace_weight(name, to_pairs(weight) if allowed.takes_complex else weight[:, None])
    return copy


def _composed(term: Term, form: RealForm) -> Term:
    if type(term) in _ALIKE and any(weight.is_complex() for weight in _weights(term)):
        form = form.complex_valued()
    return in_real_form(term, form.image) @ form.operator


def _weights(module: nn.Module) -> Iterator[Tensor]:
    return filter(torch.is_tensor, chain(module._parameters.values(), module._buffers.values()))


def _may_be_complex(module: nn.Module) -> bool:
    if isinstance(module, Fourier) or is_foreign_operator(module):
        return True
    return any(weight.is_complex() for weight in _weights(module))


def _on_pairs(term: Term, x: Tensor) -> Term:
    # Any other class refuses for itself, if it must.
    is_formula = isinstance(term, Penalty | ConvexSet | BoundedSum | NonnegativeDifference)
    if is_formula and not is_users(type(term)) and term._is_by_magnitudes(x):
        return _SetOfMagnitudes(term) if isinstance(term, ConvexSet) else OfMagnitudes(term)
    return _ComplexSet(term) if isinstance(term, ConvexSet) else _Complex(term)


class OfMagnitudes(calculus.Derived):
    """`term` of each pair's length."""

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self.separable = False  # A pair shares its step.

    def forward(self, x: Tensor) -> Tensor:
        return self.term(norm(x, (1,))[:, 0])

    def gradient(self, x: Tensor) -> Tensor:
        return by_magnitudes(self.term._gradient_at, x, x.square().sum(1))

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return self.term.lipschitz(x[:, 0])

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        prox = self.term._prox_map(x[:, 0], _of_first(gamma, x))
        return lambda v: by_magnitudes(prox, v, v.square().sum(1))


class _SetOfMagnitudes(ConvexSet):
    def __init__(self, term: ConvexSet) -> None:
        super().__init__()
        self.term = term

    def project(self, x: Tensor) -> Tensor:
        return by_magnitudes(lambda v: stage(self.term.project, v, like=v), x, x.square().sum(1))


class _Complex(calculus.Derived):
    """`term`, on pairs that are made complex for it. The compiler cannot follow it there."""

    _is_opaque = True

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self.separable = False

    def forward(self, x: Tensor) -> Tensor:
        return self.term(from_pairs(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        return to_pairs(self.term.prox(from_pairs(x), _of_first(gamma, x)))

    def gradient(self, x: Tensor) -> Tensor:
        return to_pairs(self.term.gradient(from_pairs(x)))

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return self.term.lipschitz(from_pairs(x))

    def _has_prox(self, x: Tensor) -> bool:
        return self.term._has_prox(from_pairs(x))


class _ComplexSet(_SetOfMagnitudes):
    _is_opaque = True

    def project(self, x: Tensor) -> Tensor:
        return to_pairs(self.term.project(from_pairs(x)))


def _of_first(gamma: Number, pairs: Tensor) -> Number:
    return gamma[:, 0] if isinstance(gamma, Tensor) and gamma.ndim == pairs.ndim else gamma
