"""Running an iteration in units in which all columns, and all rows, are of about one size.

With x = D·u, the term g(Lx) becomes g(R⁻¹·) of the operator R·L·D. The diagonals D and R hold
powers of two, so the change of units is exact. For a sample that is well scaled they hold ones.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import flat, lead, per_sample, ratio, total
from proxtorch.functional._groups import resolve
from proxtorch.linops._base import is_dense as has_dense_basis
from proxtorch.linops._gains import column_squares, is_even, row_squares
from proxtorch.linops._rescaled import Rescaled
from proxtorch.linops._unknowns import Part
from proxtorch.solvers._driver import Iteration, State, Step
from proxtorch.solvers._splitting.iteration import SplittingIteration
from proxtorch.solvers._splitting.parts import Zero
from proxtorch.solvers._splitting.pieces import Piece, is_plain, peel, piece, summands
from proxtorch.solvers._splitting.problem import Problem
from proxtorch.terms import Composed, Dilated, GroupL2, Linf, Scaled, Sum, Term
from proxtorch.terms._base import Map
from proxtorch.terms._real_form import OfMagnitudes
from proxtorch.terms._sum import as_quadratic, is_of_unknowns, one_an_unknown

# Sizes within this factor of each other are left alone, and none is changed by more than the other.
_EVEN_ENOUGH, _MOST = 8.0, 2.0**30


class _Equilibrated(Iteration):
    """The state stays in the user's units, so warm starts and callbacks see no difference."""

    plain_looks = SplittingIteration.plain_looks

    def __init__(self, outer: SplittingIteration, inner: SplittingIteration, units: State) -> None:
        self.outer, self.inner, self._units = outer, inner, units

    def step(self, state: State, k: Step) -> State:
        pairs = zip(self.inner.step(self._inward(state), k), self._units, strict=True)
        return tuple(part * unit for part, unit in pairs)

    def residual(self, previous: State, state: State) -> Tensor:
        return torch.maximum(self.least_residual(previous, state), self.outer.doubt(state))

    def least_residual(self, previous: State, state: State) -> Tensor:
        return self.inner.movement(self._inward(previous), self._inward(state))

    def energy(self, state: State) -> Tensor:
        return self.outer.energy(state)

    def adapt(self, state: State, steps: int) -> bool:
        return self.inner.adapt(self._inward(state), steps)

    def settled(self) -> Iteration:
        self.inner = self.inner.settled()
        return self

    def units(self, state: State) -> State:
        return tuple(a * b for a, b in zip(self.inner.units(state), self._units, strict=True))

    def unfused(self) -> str | None:
        return self.outer.unfused()

    def _inward(self, state: State) -> State:
        return tuple(part / unit for part, unit in zip(state, self._units, strict=True))


class _Stretched(Dilated):
    """A term in other units, whose prox takes a step for each of the factors."""

    def __init__(self, each: Piece, factor: Tensor, image: Tensor) -> None:
        super().__init__(each.term, factor)
        weights = each.weights(image)
        steepest = factor.square() * (1 if weights is None else weights.detach())
        self.constant = (
            None
            if each.lipschitz is None
            else each.lipschitz * per_sample(torch.amax, steepest, image)
        )

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        factor = self._like("factor", x)
        prox = self.term._prox_map(x, gamma * factor.square())
        return lambda v: prox(factor * v) / factor

    def gradient(self, x: Tensor) -> Tensor:
        factor = self._like("factor", x)
        return factor * self.term._gradient_at(factor * x)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return self.constant


def equilibrated(iteration: SplittingIteration) -> Iteration:
    """An iteration with the same states and solutions, and better steps if there are any."""
    problem, x = iteration.problem, iteration.problem.start
    # A lifted problem solves its own linear systems, which know nothing of other units.
    if not iteration.is_free() or x.numel() == 0 or type(problem) is not Problem:
        return iteration
    with torch.no_grad():
        pieces = _pieces(iteration)
        is_dense = any(has_dense_basis(each.operator._basis) for each in pieces)
        columns = _factors(_column_sizes(pieces, x), is_dense)
    plain = [problem.f, *(term.term for term in problem.g if is_plain(term))]
    if (columns == 1).all() or any(_in_units(t, columns, x, is_dense) is None for t in plain):
        columns = torch.ones_like(columns)
    with torch.no_grad():
        rows = [_row_factors(term, columns, x, is_dense) for term in problem.g]
    if all((factors == 1).all() for factors in (columns, *rows)):
        return iteration

    def in_units(term: Term) -> Term:
        return term if (columns == 1).all() else _in_units(term, columns, x, is_dense) or term

    g = [
        in_units(term.term) @ term.operator
        if is_plain(term)
        else _rescaled(piece(term, x), factors, columns, x, is_dense)
        for term, factors in zip(problem.g, rows, strict=True)
    ]
    h = [_smooth_in_units(piece(term, x), columns, x, is_dense) for term in summands(problem.h)]
    inner = iteration.on(Problem(x / columns, [in_units(problem.f)], h, g))
    return _Equilibrated(iteration, inner, iteration.by_part(columns, rows))


def _pieces(iteration: SplittingIteration) -> list[Piece]:
    """The terms that set the columns' sizes: the smooth ones, and those with an operator."""
    x, (f, h, g) = iteration.problem.start, iteration.roles()
    terms = [*summands(h), *peel(f, x)[0]]
    for term in g:
        terms += peel(term.term, x)[0] if is_plain(term) else [term]
    return [piece(term, x) for term in terms]


def _column_sizes(pieces: Sequence[Piece], x: Tensor) -> Tensor:
    """Their squares. Curvatures add up, and each other operator counts as much as all of them."""
    curvature, others = torch.zeros_like(x), []
    for each in pieces:
        image = each.operator._image_like(x)
        if each.lipschitz is None:
            others.append(_columns_of_even_rows(each, image, x))
            continue
        weights = each.weights(image)
        squares = column_squares(
            each.operator, torch.ones_like(image) if weights is None else weights, x
        )
        curvature = curvature + lead(each.lipschitz, x) * squares
    return reduce(torch.add, map(_relative, [curvature, *others]))


def _columns_of_even_rows(each: Piece, image: Tensor, x: Tensor) -> Tensor:
    """By Sinkhorn's alternation, since a long row would make every column look long."""
    if is_even(each.operator):
        return torch.ones_like(x)
    if not each.term.separable:
        return column_squares(each.operator, torch.ones_like(image), x)
    squares = torch.ones_like(x)
    for _ in range(3):
        rows = row_squares(each.operator, _inverse(squares))
        squares = column_squares(each.operator, _inverse(rows), x)
    return squares


def _row_factors(term: Composed, columns: Tensor, x: Tensor, is_dense: bool) -> Tensor:
    if is_plain(term):
        return 1 / columns
    if not term.term.separable or (is_even(term.operator) and (columns == 1).all()):
        return columns.new_ones(())
    factors = _factors(row_squares(term.operator, columns.square().expand_as(x)), is_dense)
    if is_even(term.operator):  # A sample whose columns stay must get what it would alone.
        return torch.where(lead(_is_changed(columns), factors), factors, 1)
    return factors


def _factors(squares: Tensor, is_dense: bool) -> Tensor:
    """Powers of two that bring each size up to about the largest, or ones if all are near it."""
    if is_dense and squares.ndim > 2:  # A matrix stays one only if all that it acts on scale alike.
        squares = squares.amax(tuple(range(1, squares.ndim - 1)), keepdim=True)
    largest = lead(flat(squares).amax(1), squares)
    wanted = (largest / squares).sqrt().nan_to_num(1, 1).clamp_max(_MOST)
    is_uneven = lead(flat(wanted).amax(1) > _EVEN_ENOUGH, wanted)
    return torch.where(is_uneven, wanted.log2().round().exp2(), 1)


def _in_units(term: Term, columns: Tensor, x: Tensor, is_dense: bool) -> Term | None:
    """term(columns·u), if that has a prox as well."""
    if isinstance(term, Zero):
        return term
    if term.separable or _is_even_in_groups(term, columns, x):
        return _Stretched(piece(term, x), columns, x)
    if isinstance(term, Sum) and len(term.terms) == 1:
        return _in_units(next(iter(term)), columns, x, is_dense)
    if isinstance(term, Scaled):
        inner = _in_units(term.term, columns, x, is_dense)
        return inner and Scaled(inner, term._factor(x))
    if isinstance(term, Sum) and is_of_unknowns(term):
        parts = [_in_units(each, columns, x, is_dense) for each in one_an_unknown(term)]
        return None if None in parts else Sum(*filter(None, parts))
    if isinstance(term, Composed) and isinstance(part := term.operator, Part):
        own = part(columns.expand_as(x))
        inner = term.term if (own == 1).all() else _in_units(term.term, own, part(x), is_dense)
        return inner and inner @ part
    if isinstance(term, Composed) and as_quadratic(term.term, term.operator._image_like(x)):
        found = term.term @ Rescaled(term.operator, x.new_ones(()), columns, x, is_dense)
        return found if found._has_prox(x) else None
    return None


def _is_even_in_groups(term: Term, columns: Tensor, x: Tensor) -> bool:
    """Whether it is a sum of norms, each over elements that share one factor."""
    if isinstance(term, OfMagnitudes):
        return term.term.separable and bool((columns == columns[:, :1]).all())
    if type(term) not in (GroupL2, Linf):
        return False
    assert isinstance(term, GroupL2 | Linf)
    return all(columns.shape[dim] == 1 for dim in resolve(term._options["dim"], x))


def _smooth_in_units(each: Piece, columns: Tensor, x: Tensor, is_dense: bool) -> Term:
    """A weight map moves into the operator, where the columns' factors can cancel it."""
    weights, rows = each.weights(each.operator._image_like(x)), x.new_ones(())
    if weights is not None and any(weights.stride()):
        roots = weights.detach().sqrt().clamp_min(1 / _MOST).log2().round().exp2()
        rows = torch.where(lead(_is_changed(columns), roots), roots, 1)
    return _rescaled(each, rows, columns, x, is_dense)


def _rescaled(each: Piece, rows: Tensor, columns: Tensor, x: Tensor, is_dense: bool) -> Term:
    term = _Stretched(each, 1 / rows, each.operator._image_like(x)) if rows.ndim else each.term
    return term @ Rescaled(each.operator, rows, columns, x, is_dense)


def _relative(squares: Tensor) -> Tensor:
    """Divided by the geometric mean of those that are not zero."""
    present = squares > 0
    mean = ratio(total(torch.where(present, squares, 1).log()), total(present).to(squares))
    return squares / lead(mean.exp(), squares)


def _inverse(values: Tensor) -> Tensor:
    return (1 / values).nan_to_num(0, 0, 0)


def _is_changed(factors: Tensor) -> Tensor:
    return flat(factors != 1).any(1)
