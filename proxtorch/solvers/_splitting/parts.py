"""Taking an objective apart into terms that a solver can handle one by one."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from proxtorch._batch import lead
from proxtorch._checks import Number
from proxtorch.linops import Identity
from proxtorch.linops._base import frozen
from proxtorch.terms import Composed, ConvexSet, Denoiser, Scaled, Sum, Term, Translated
from proxtorch.terms._sum import unscaled


class Zero(Term):
    separable = True

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        return x

    def gradient(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def lipschitz(self, x: Tensor) -> Tensor:
        return x.new_zeros(1)


def bind(objective: Term, z: Tensor) -> tuple[Term, Tensor]:
    """A copy of the objective with z for each `INPUT`, and the start that z suggests."""
    bound = frozen(objective, z)
    operators = [
        term.operator
        for term in bound.modules()
        if isinstance(term, Composed) and any(getattr(t, "_awaited", 0) for t in term.modules())
    ]
    for term in bound.modules():
        for name, allowed in getattr(term, "_awaited", {}).items():
            allowed.check(f"z, as {type(term).__name__}'s {name},", z)
            term._buffers[name], term._ranges[name] = z, allowed  # type: ignore[operator]
    if not operators:
        return bound, z
    back = operators[0].adjoint(z)
    gain = operators[0].norm_bound(back).square()
    return bound, back / lead(gain + (gain == 0), back)


def take_apart(term: Term, x: Tensor) -> Iterator[Term]:
    """Terms that add up to `term`, each a plain term or a `Composed` of one."""
    if isinstance(term, Sum):
        for each in term:
            yield from take_apart(each, x)
    elif isinstance(term, Composed):
        y = term.operator._image_like(x)
        for each in [term.term] if term.term._has_prox(y) else take_apart(term.term, y):
            yield Composed(each, term.operator)
    elif isinstance(term, Scaled):
        for each in take_apart(term.term, x):
            weight = term._factor(x)
            inner = isinstance(each, Composed)
            yield Scaled(each.term, weight) @ each.operator if inner else Scaled(each, weight)
    elif isinstance(term, Translated) and not term._has_prox(x):
        for each in take_apart(term.term, x):
            shift = term._like("shift", x).expand_as(x)
            if isinstance(each, Composed):
                yield Translated(each.term, each.operator(shift)) @ each.operator
            else:
                yield Translated(each, shift)
    else:
        yield term


def joined(terms: Sequence[Term]) -> Term:
    return Zero() if not terms else terms[0] if len(terms) == 1 else Sum(*terms)


def composed(term: Term) -> Composed:
    return term if isinstance(term, Composed) else Composed(term, Identity())


def has_denoiser(term: Term) -> bool:
    return any(isinstance(module, Denoiser) for module in term.modules())


def gather_prox(terms: Sequence[Term], x: Tensor) -> tuple[list[Term], list[Term]]:
    """As many terms as share one prox, and the others. Constraints go first, to hold exactly."""

    def priority(term: Term) -> tuple[bool, bool]:
        return isinstance(term, Composed), not isinstance(unscaled(term), ConvexSet)

    group: list[Term] = []
    for term in sorted(terms, key=priority):
        candidate = joined([*group, term])
        # The rules for sums hold for true proxes only.
        if not (group and has_denoiser(candidate)) and candidate._has_prox(x):
            group.append(term)
    return group, [term for term in terms if term not in group]


def describe(terms: Sequence[Term]) -> str:
    def name(term: Term) -> str:
        if isinstance(term, Composed):
            return f"{name(term.term)} @ {type(term.operator).__name__.lstrip('_')}"
        return type(unscaled(term)).__name__

    return " + ".join(map(name, terms))
