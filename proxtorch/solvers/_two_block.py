"""PALM and SL-PAM, for nonconvex problems f(x) + H(x, y) + g(y) with a smooth coupling H."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number, check_finite, check_floating
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import as_tensor_like
from proxtorch._tensors.autodiff import gradient
from proxtorch._tensors.batch import ratio, rms, total
from proxtorch._weights.snapshot import snapshot
from proxtorch.compiler import stage
from proxtorch.solvers._driver import Callback, Iteration, Result, Solver, State, Step
from proxtorch.solvers._driver.solver import warm_start
from proxtorch.solvers._rounding import ULPS
from proxtorch.solvers._stationarity import Block, is_exact, unbalanced


class TwoBlockProblem(ABC):
    """The problem f(x) + H(x, y) + g(y), for a batch along the first dimension of x and y.

    Subclass it, together with `nn.Module` if it has parameters. f and g default to zero. Gradients
    reach every tensor that the methods use.

    Examples:
        >>> class Product(solvers.TwoBlockProblem):
        ...     def coupling(self, x, y):
        ...         return (x * y - 6).square().sum(1) / 2
        ...     def step_x(self, y):
        ...         return 1 / y.square()
        ...     step_y = step_x
        >>> solvers.PALM(Product())(torch.tensor([[1.0]]), torch.tensor([[2.0]]))
        (tensor([[3.]]), tensor([[2.]]))
    """

    #: `torch.compile` may rebuild it from its attributes.
    _is_plain_data = True

    @abstractmethod
    def coupling(self, x: Tensor, y: Tensor) -> Tensor:
        """H(x, y) of each sample, shape (B,)."""

    @abstractmethod
    def step_x(self, y: Tensor) -> Number:
        """A step that broadcasts against x, below 1/L (2/L if f is convex).

        L is the Lipschitz constant of ∇ₓH(·, y).
        """

    def step_y(self, x: Tensor) -> Number:
        """For PALM: the like of `step_x` for y."""
        raise NotImplementedError(f"PALM needs {type(self).__name__}.step_y")

    def minimize_y(self, x: Tensor, y: Tensor) -> Tensor:
        """For SL-PAM: argmin_v H(x, v) + g(v) + d/2·‖v − y‖², for any d > 0."""
        raise NotImplementedError(f"SLPAM needs {type(self).__name__}.minimize_y")

    def prox_x(self, x: Tensor, step: Number) -> Tensor:
        """The prox of step·f."""
        return x

    def prox_y(self, y: Tensor, step: Number) -> Tensor:
        """For PALM: the prox of step·g."""
        return y

    def penalty(self, x: Tensor, y: Tensor) -> Number:
        """f(x) + g(y) of each sample. It enters only the energy and the residual's scale."""
        return 0.0

    def grad_x(self, x: Tensor, y: Tensor) -> Tensor:
        """∇ₓH, by default from autograd."""
        return gradient(lambda x: self.coupling(x, y), x)

    def grad_y(self, x: Tensor, y: Tensor) -> Tensor:
        """∇ᵧH, by default from autograd."""
        return gradient(lambda y: self.coupling(x, y), y)

    def residual(self, previous: State, state: State) -> Tensor:
        """What `tol` bounds, shape (B,): by default the larger relative change of x and y.

        Unless a subclass replaces this method, the solver also waits until the force left on each
        block is small for the energy, which a small change alone does not show.
        """
        changes = [ratio(rms(b - a), rms(a) + rms(b)) for a, b in zip(previous, state, strict=True)]
        return 2 * torch.maximum(*changes)


class PalmIteration(Iteration):
    def __init__(self, problem: TwoBlockProblem) -> None:
        self.problem = problem

    def unfused(self) -> str:
        return f"the two-block problem {type(self.problem).__name__}"

    def step(self, state: State, k: Step) -> State:
        x, y = state
        problem = self.problem
        step = stage(problem.step_x, y)
        x = stage(problem.prox_x, x - step * stage(problem.grad_x, x, y, like=x), step, like=x)
        return x, self.update_y(x, y)

    def update_y(self, x: Tensor, y: Tensor) -> Tensor:
        problem = self.problem
        step = stage(problem.step_y, x)
        return stage(problem.prox_y, y - step * stage(problem.grad_y, x, y, like=y), step, like=y)

    def residual(self, previous: State, state: State) -> Tensor:
        change, problem = self.problem.residual(previous, state), self.problem
        if self._has_own_residual():
            return change
        x, y = state
        on_x = unbalanced(Block(0, problem.grad_x, problem.prox_x, problem.step_x(y)), state)
        penalty = as_tensor_like(problem.penalty(x, y), x)
        size = (problem.coupling(x, y).abs() + penalty.abs()).sqrt()
        whole, excess = (
            ratio(torch.maximum(a, b), size).clamp_max(1)
            for a, b in zip(on_x, self.unbalanced_y(previous, state), strict=True)
        )
        # Rounding excuses a force, but not an energy of more than √tol of the whole.
        doubt = torch.maximum(excess, whole**4).nan_to_num(1)
        return torch.maximum(change, doubt.masked_fill(is_exact(self.energy, state), 0))

    def least_residual(self, previous: State, state: State) -> Tensor:
        if self._has_own_residual():
            return super().least_residual(previous, state)
        return self.problem.residual(previous, state)

    def unbalanced_y(self, previous: State, state: State) -> tuple[Tensor, Tensor]:
        problem = self.problem
        return unbalanced(Block(1, problem.grad_y, problem.prox_y, problem.step_y(state[0])), state)

    def _has_own_residual(self) -> bool:
        return getattr(self.problem.residual, "__func__", None) is not TwoBlockProblem.residual

    def energy(self, state: State) -> Tensor:
        return self.problem.coupling(*state) + self.problem.penalty(*state)


class SlpamIteration(PalmIteration):
    def update_y(self, x: Tensor, y: Tensor) -> Tensor:
        return stage(self.problem.minimize_y, x, y, like=y)

    def unbalanced_y(self, previous: State, state: State) -> tuple[Tensor, Tensor]:
        """An exact step leaves no force to read, so this is the energy of the step itself."""
        (x, y), old = state, previous[1]
        turn = (self.problem.grad_y(x, y) - self.problem.grad_y(x, old)).abs()
        move = (y - old).abs()
        beyond = (move - ULPS * torch.finfo(y.dtype).eps * y.abs()).relu()
        return total(turn * move).sqrt(), total(turn * beyond).sqrt()


@dataclass(frozen=True, kw_only=True)
class TwoBlockResult(Result):
    """A `Result` that also has the second block, `y`.

    Examples:
        >>> class Product(solvers.TwoBlockProblem):
        ...     def coupling(self, x, y):
        ...         return (x * y - 6).square().sum(1) / 2
        ...     def step_x(self, y):
        ...         return 1 / y.square()
        ...     step_y = step_x
        >>> solvers.PALM(Product()).solve(torch.tensor([[1.0]]), torch.tensor([[2.0]])).y
        tensor([[2.]])
    """

    #: The second block.
    y: Tensor


class _TwoBlockSolver(Solver):
    _iteration: type[PalmIteration]

    def __init__(
        self,
        problem: TwoBlockProblem,
        *,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 10_000,
        backward_tol: float | None = None,
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        if not isinstance(problem, TwoBlockProblem):
            raise TypeError(f"problem must be a TwoBlockProblem, got {type(problem).__name__}")
        self.problem = problem

    @one_operation
    def forward(self, x: Tensor, y: Tensor) -> State:
        """The blocks (x, y) reached from this start."""
        return self._run(self._iteration(snapshot(self.problem)), _checked(x, y)).state

    @one_operation
    def solve(
        self,
        x: Tensor,
        y: Tensor,
        *,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> TwoBlockResult:
        """Like calling the solver, with diagnostics."""
        start = warm_start(init, _checked(x, y))
        fields = self._solve(self._iteration(snapshot(self.problem)), start, history, callback)
        return TwoBlockResult(x=fields["state"][0], y=fields["state"][1], **fields)


class PALM(_TwoBlockSolver):
    """Proximal alternating linearised minimisation: a proximal gradient step in each block.

    It is the wrong choice when the curvature in y varies much from entry to entry, as one step
    must then suit the worst: use `SLPAM` if y can be minimised in closed form.

    Args:
        problem: A `TwoBlockProblem`. The call takes the starts of x and y, and gives both.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.

    Examples:
        >>> class Product(solvers.TwoBlockProblem):
        ...     def coupling(self, x, y):
        ...         return (x * y - 6).square().sum(1) / 2
        ...     def step_x(self, y):
        ...         return 1 / y.square()
        ...     step_y = step_x
        >>> solvers.PALM(Product())(torch.tensor([[1.0]]), torch.tensor([[2.0]]))
        (tensor([[3.]]), tensor([[2.]]))
    """

    _iteration = PalmIteration


class SLPAM(_TwoBlockSolver):
    """Semi-linearised PAM: a proximal gradient step in x, then an exact proximal step in y.

    It is the wrong choice when H + g has no cheap minimiser in y: use `PALM`.

    Args:
        problem: A `TwoBlockProblem`. The call takes the starts of x and y, and gives both.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.

    Examples:
        >>> class Pair(solvers.TwoBlockProblem):
        ...     def coupling(self, x, y):
        ...         return ((x - y).square() + (x - 2).square()).sum(1) / 2
        ...     def step_x(self, y):
        ...         return 0.5
        ...     def minimize_y(self, x, y):
        ...         return (x + y) / 2
        >>> solvers.SLPAM(Pair(), iterations=99)(torch.zeros(1, 1), torch.zeros(1, 1))
        (tensor([[2.0000]]), tensor([[2.0000]]))
    """

    _iteration = SlpamIteration


def _checked(x: Tensor, y: Tensor) -> State:
    for name, block in (("x", x), ("y", y)):
        check_floating(name, block)
        check_finite(name, block)
    if x.ndim == 0 or y.ndim == 0 or len(x) != len(y):
        raise ValueError(
            f"x and y must share a first, batch dimension, got {tuple(x.shape)} and "
            f"{tuple(y.shape)}; for one problem pass x[None] and y[None]"
        )
    return x, y
