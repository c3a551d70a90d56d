"""Epigraphical splitting: the variable becomes one row a sample, x and then each bound's levels.

After section 3 of Chierchia, Pustelnik, Pesquet and Pesquet-Popescu, "Epigraphical projection and
proximal tools for solving constrained convex optimization problems: part I". A block's level is
‖L‖ times its variable, which puts that variable on the scale of x.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import flat, lead
from proxtorch.functional import project_halfspace
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Identity, LinearOperator
from proxtorch.linops._base import Shape
from proxtorch.linops._normal import Map, Part, normal_solver
from proxtorch.solvers._splitting.parts import composed, joined
from proxtorch.solvers._splitting.pieces import peel
from proxtorch.solvers._splitting.problem import Problem
from proxtorch.terms import BoundedSum, Term
from proxtorch.terms._sum import unscaled


def make_problem(x: Tensor, f: Sequence[Term], h: Sequence[Term], g: Sequence[Term]) -> Problem:
    bounds = [term for term in g if isinstance(unscaled(composed(term).term), BoundedSum)]
    if not bounds:
        return Problem(x, f, h, g)
    return _LiftedProblem(x, f, h, [term for term in g if term not in bounds], bounds)


class _Lifted(LinearOperator):
    """From the row to `inner` of x; or, given some levels' place, to one row of that and them."""

    def __init__(
        self, inner: LinearOperator, x: Tensor, width: int, levels: range = range(0)
    ) -> None:
        super().__init__()
        self.inner, self.x, self.width, self.levels = inner, x.detach(), width, levels
        self.gain, self.image = nonzero(inner.norm_bound(x)), inner(self.x).shape

    def forward(self, row: Tensor) -> Tensor:
        y = self.inner(_leading(row, self.x.shape))
        if not self.levels:
            return y
        levels = row[:, self.levels.start : self.levels.stop]
        return torch.cat([flat(y), lead(self.gain, row) * levels], 1)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        x = flat(self.inner.adjoint(_leading(flat(y), self.image), self.x.shape))
        row = torch.nn.functional.pad(x, (0, self.width - x.shape[1]))
        if self.levels:
            levels = y[:, -len(self.levels) :]
            row[:, self.levels.start : self.levels.stop] = lead(self.gain, row) * levels
        return row

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.gain


def _leading(row: Tensor, shape: Sequence[int]) -> Tensor:
    return row[:, : prod(shape[1:])].reshape(tuple(shape))


class _Epigraphs(Term):
    """h(block) ≤ level for every block, on a `_Lifted` output."""

    def __init__(self, bound: BoundedSum, y: Tensor) -> None:
        super().__init__()
        self.bound, self.shape, self.levels_shape = bound, y.shape, bound._levels_shape(y)

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        levels = x[:, prod(self.shape[1:]) :].reshape(self.levels_shape)
        pair = self.bound._project_blocks(_leading(x, self.shape), levels)
        return torch.cat([flat(part) for part in pair], 1)


class _Budgets(Term):
    """f on x, and a bound on the sum of each run of levels."""

    def __init__(self, f: Term, x: Tensor, budgets: Sequence[tuple[range, Tensor]]) -> None:
        super().__init__()
        self.f, self.x, self.budgets, self.convex = f, x.detach(), budgets, f.convex

    def forward(self, x: Tensor) -> Tensor:
        return self.f(_leading(x, self.x.shape))

    prox = Term._prox_by_map

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        prox = self.f._prox_map(self.x, lead(torch.as_tensor(gamma, device=self.x.device), self.x))

        def by_blocks(row: Tensor) -> Tensor:
            levels = [
                project_halfspace(row[:, run.start : run.stop], 1.0, lead(budget, row))
                for run, budget in self.budgets
            ]
            return torch.cat([flat(prox(_leading(row, self.x.shape))), *levels], 1)

        return by_blocks


class _LiftedProblem(Problem):
    def __init__(
        self,
        x: Tensor,
        f: Sequence[Term],
        h: Sequence[Term],
        g: Sequence[Term],
        bounds: Sequence[Term],
    ) -> None:
        self._x, size = x, prod(x.shape[1:])
        operators = [composed(term).operator for term in bounds]
        sums: list[Any] = [unscaled(composed(term).term) for term in bounds]
        epigraphs = [_Epigraphs(s, op(x)) for s, op in zip(sums, operators, strict=True)]
        *_, width = ends = list(accumulate([size, *(prod(e.levels_shape[1:]) for e in epigraphs)]))
        split, budgets = [], []
        for epigraph, operator, run in zip(epigraphs, operators, pairwise(ends), strict=True):
            lifted = _Lifted(operator, x, width, range(*run))
            split.append(epigraph @ lifted)
            level = epigraph.bound._like("level", x).reshape(-1)
            budgets.append((lifted.levels, level / lifted.gain))

        def lift(terms: Sequence[Term]) -> list[Term]:
            return [t.term @ _Lifted(t.operator, x, width) for t in map(composed, terms)]

        start = torch.nn.functional.pad(flat(x), (0, width - size))
        super().__init__(start, [_Budgets(joined(f), x, budgets)], lift(h), lift(g) + split)
        self.curvature = Problem(x, f, h, g).curvature

    def peel(self, f: Term) -> tuple[list[Term], Term]:
        assert isinstance(f, _Budgets)
        smooth, rest = peel(f.f, self._x)
        width = self.start.shape[1]
        lifted = [t.term @ _Lifted(t.operator, self._x, width) for t in map(composed, smooth)]
        return lifted, _Budgets(rest, self._x, f.budgets)

    def normal_solver(self, parts: Sequence[Part]) -> Map:
        """The system is x's own, beside a diagonal one for the levels."""
        inner, diagonal = [], torch.zeros_like(self.start)
        for factor, operator, weight in parts:
            scale = lead(torch.as_tensor(factor, device=diagonal.device), diagonal)
            if isinstance(operator, _Lifted):
                inner.append((factor, operator.inner, weight))
                run = slice(operator.levels.start, operator.levels.stop)
                diagonal[:, run] += scale * lead(operator.gain, diagonal).square()
            else:
                inner.append((factor, Identity(), weight))
                diagonal += scale
        solve, size = normal_solver(inner, self._x), prod(self._x.shape[1:])
        return lambda b: torch.cat([flat(solve(self.solution(b))), (b / diagonal)[:, size:]], 1)

    def solution(self, x: Tensor) -> Tensor:
        return _leading(x, self._x.shape)
