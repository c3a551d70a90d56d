"""ADMM and PPXA+, which take each term's prox and then solve one linear system."""

from collections.abc import Iterable

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import is_per_sample, lead
from proxtorch._weights.placeholders import Schedule
from proxtorch.linops._normal import Part
from proxtorch.solvers._douglas_rachford import RELAXATION
from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._splitting import Problem, SplittingIteration, SplittingSolver
from proxtorch.solvers._splitting.iteration import Steps
from proxtorch.solvers._splitting.lifting import make_problem
from proxtorch.solvers._splitting.parts import Zero, composed, gather_prox
from proxtorch.solvers._splitting.pieces import Roles
from proxtorch.terms import Composed, Sum, Term
from proxtorch.terms._sum import as_quadratic


class _Parallel(SplittingIteration):
    """h is quadratic and goes into the linear system. f becomes the first g.

    The state ends with the output of that f's prox, which meets its constraints exactly.
    """

    answer = -1
    takes_any_step = True

    def __init__(self, problem: Problem, given: Steps) -> None:
        self.has_f = not isinstance(problem.f, Zero) or not problem.g
        if self.has_f:
            problem.split_off_f()
        problem.check_proxes()
        super().__init__(problem, given)

    def prepare(self) -> None:
        problem, x = self.problem, self.problem.start
        step = self.balance if self.given.primal is None else self.given.primal
        self.tau, self.sigmas = lead(step, x), self.spread(1 / step)
        self.prox_g = self.proxes(self.sigmas)
        pairs = zip(problem.g, self.sigmas, strict=True)
        parts: list[Part] = [(sigma.reshape(-1), term.operator, None) for term, sigma in pairs]
        self.pull = torch.zeros_like(x)
        for term in map(composed, problem.h if isinstance(problem.h, Sum) else [problem.h]):
            y = term.operator._image_like(x)
            if quadratic := as_quadratic(term.term, y):
                weight, target = quadratic
                parts.append((1.0, term.operator, weight))
                self.pull = self.pull + term.operator.adjoint(
                    (weight * target).expand_as(y), x.shape
                )
        self.solve = problem.normal_solver(parts)

    def roles(self) -> Roles:
        f, h, g = super().roles()
        return Roles(g[0].term, h, g[1:]) if self.has_f else Roles(f, h, g)

    def multipliers(self, state: State) -> State:
        return self.duals(state)[self.has_f :]

    def split(self, images: list[Tensor], duals: State) -> list[Tensor]:
        parts = zip(self.prox_g, images, duals, self.sigmas, strict=True)
        return [prox(image + y / sigma) for prox, image, y, sigma in parts]

    def merge(self, points: list[Tensor], duals: State) -> Tensor:
        parts = zip(points, duals, self.sigmas, strict=True)
        return self.solve(self.pull + self.problem.adjoint([s * v - y for v, y, s in parts]))

    def ascend(
        self, duals: State, images: list[Tensor], points: list[Tensor], rate: float
    ) -> State:
        parts = zip(duals, self.sigmas, images, points, strict=True)
        return tuple(y + rate * sigma * (image - v) for y, sigma, image, v in parts)


class _ADMM(_Parallel):
    def step(self, state: State, k: Step) -> State:
        images, duals = self.problem.forward(state[0]), self.duals(state)
        if self.recall != 1:
            duals = tuple(self.recall * y for y in duals)
        points = self.split(images, duals)
        duals = self.ascend(duals, images, points, 1.0)
        x = self.merge(points, duals)
        return x, *duals, points[0] if self.has_f else x


class _PPXA(_Parallel):
    """The paper's variables are t = Lx + y/σ.

    It keeps ΣLᵀy = 0 only by starting so. `merge` restores it, which a warm start and the implicit
    gradient in an operator both need.
    """

    relaxation = 1.0

    def step(self, state: State, k: Step) -> State:
        x, duals = state[0], self.duals(state)
        points = self.split(self.problem.forward(x), duals)
        merged = self.merge(points, duals)
        duals = self.ascend(duals, self.problem.forward(merged), points, self.relaxation)
        return x + self.relaxation * (merged - x), *duals, points[0] if self.has_f else merged


def _problem(x: Tensor, terms: list[Term], quadratics: list[Term]) -> Problem:
    others = [term for term in terms if term not in quadratics]
    f, _ = gather_prox([term for term in others if not isinstance(term, Composed)], x)
    return make_problem(x, f, quadratics, [term for term in others if term not in f])


class ADMM(SplittingSolver):
    """The alternating direction method of multipliers. `step` is the inverse of its penalty.

    Squared errors go into its linear system. It needs few steps, but is the wrong choice when no
    transform diagonalises ΣLᵀL, as each step then runs conjugate gradients: use `ChambollePock`.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1() @ linops.Differences(1)
        >>> solvers.ADMM(objective)(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        def is_uniform_quadratic(term: Composed) -> bool:
            y = term.operator._image_like(x)
            return bool((found := as_quadratic(term.term, y)) and is_per_sample(found[0], y))

        quadratics = [term for term in terms if is_uniform_quadratic(composed(term))]
        return _ADMM(_problem(x, terms, quadratics), given)


class PPXA(SplittingSolver):
    """PPXA+, the parallel proximal algorithm: algorithms 1 and 6 of El Gheche's thesis.

    Each term has the weight 1/‖L‖². Like `ADMM`, it is the wrong choice when no transform
    diagonalises ΣLᵀL.

    Args:
        objective: A sum of terms, each perhaps composed with a linear operator. `terms.INPUT`
            stands for the tensor that the solver is called with.
        relaxation: How far each step goes, between 0 and 2.
        step: The primal step: one number, one a sample, or a `Schedule`. By default a safe one.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        anderson: In a run to a tolerance, extrapolate from this many earlier states, such as 5.
        learn: Which of the steps that were given are trainable.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1() @ linops.Differences(1)
        >>> solvers.PPXA(objective)(torch.tensor([[1.0, 3.0, 2.0, 6.0]])).round(decimals=2)
        tensor([[2.0000, 2.5000, 2.5000, 5.0000]])
    """

    def __init__(
        self,
        objective: Term,
        *,
        relaxation: float = 1.5,
        step: Number | Schedule | None = None,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        anderson: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(
            objective,
            step=step,
            iterations=iterations,
            tol=tol,
            max_iter=max_iter,
            backward_tol=backward_tol,
            anderson=anderson,
            learn=learn,
        )
        RELAXATION.check_constant("relaxation", relaxation)
        self.relaxation = relaxation

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        iteration = _PPXA(_problem(x, terms, []), given)
        iteration.relaxation = self.relaxation
        return iteration
