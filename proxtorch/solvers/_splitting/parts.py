"""Taking an objective apart into terms that a solver can handle one by one."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch.linops import Identity
from proxtorch.linops._real_form import Paired
from proxtorch.linops._unknowns import Part
from proxtorch.terms import Composed, ConvexSet, Denoiser, Scaled, Sum, Term, Translated
from proxtorch.terms._real_form import OfMagnitudes, _Complex, _SetOfMagnitudes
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


def take_apart(term: Term, x: Tensor) -> Iterator[Term]:
    """Terms that add up to `term`, each a plain term or a `Composed` of one."""
    if isinstance(term, Sum):
        for each in term:
            yield from take_apart(each, x)
    elif isinstance(term, Composed):
        y = term.operator._image_like(x)
        # The terms of one unknown are sorted like those of a whole objective.
        is_whole = not isinstance(term.operator, Part) and term.term._has_prox(y)
        for each in [term.term] if is_whole else take_apart(term.term, y):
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
        core = term.term if isinstance(term, Composed) and isinstance(term.operator, Part) else term
        return isinstance(core, Composed), not isinstance(unscaled(core), ConvexSet)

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
            operator = (
                term.operator.operator if isinstance(term.operator, Paired) else term.operator
            )
            own = operator.name if isinstance(operator, Part) else type(operator).__name__
            return f"{name(term.term)} @ {own.lstrip('_')}"
        if isinstance(term, Scaled | OfMagnitudes | _SetOfMagnitudes | _Complex):
            return name(term.term)
        return type(term).__name__

    return " + ".join(map(name, terms))
