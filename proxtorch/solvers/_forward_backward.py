"""Forward-backward splitting, and its accelerated form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead, total
from proxtorch.kernels._pointwise import nonzero
from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._splitting import Problem, SplittingIteration, SplittingSolver
from proxtorch.solvers._splitting.iteration import Steps
from proxtorch.solvers._splitting.parts import describe, joined
from proxtorch.terms import Term


class _ForwardBackward(SplittingIteration):
    longest = 2.0

    def prepare(self) -> None:
        lipschitz, tau = self.problem.lipschitz, self.given.primal
        tau = 1 / nonzero(lipschitz) if tau is None else tau
        limit = self.longest if self.problem.f.convex else _FISTA.longest
        self.require(tau * lipschitz, limit, f"step·Lipschitz below {limit:.0f}")
        self.tau = lead(tau, self.problem.start)
        self.prox = self.problem.f._prox_map(self.problem.start, self.tau)

    def descend(self, x: Tensor) -> Tensor:
        return self.prox(x - self.tau * self.problem.h._gradient_at(x))

    def step(self, state: State, k: Step) -> State:
        return (self.descend(state[0]),)


class _FISTA(_ForwardBackward):
    """The state is x, the extrapolated point, and the momentum's counter t."""

    longest = 1.001
    inertial = True

    def start(self) -> State:
        x = self.problem.start
        return x, x, x.new_ones(len(x), 1)

    def step(self, state: State, k: Step) -> State:
        old, y, t = state
        x, t = self.descend(y), t.detach()
        if not self.inertial:
            return x, x, t
        # Ties restart too, so that once x has converged its derivative goes on converging.
        uphill = total((y - x) * (x - old))[:, None] >= 0
        t = torch.where(uphill, 1.0, t)
        t_next = (1 + (1 + 4 * t * t).sqrt()) / 2
        return x, x + lead((t - 1) / t_next, x) * (x - old), t_next

    def by_part(self, primal: Tensor, duals: Sequence[Tensor]) -> State:
        return primal, primal, primal.new_ones(())

    def movement(self, previous: State, state: State) -> Tensor:
        return super().movement(previous[1:], state)

    def settled(self) -> SplittingIteration:
        self.inertial = False
        return self


class ForwardBackward(SplittingSolver):
    """A gradient step on the smooth terms, then the prox of the others.

    It is the wrong choice when the other terms share no prox (use `CondatVu`), and it is slow when
    the smooth part is ill-conditioned (use `FISTA`). With a nonconvex term or a denoiser, it is the
    safest solver here.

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
        >>> layer = solvers.ForwardBackward(terms.SquaredError(terms.INPUT) + terms.L1(0.5))
        >>> layer(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.5000,  0.0000,  2.5000]])
    """

    _kind = _ForwardBackward

    def _iteration(self, x: Tensor, terms: list[Term], given: Steps) -> SplittingIteration:
        smooth = [term for term in terms if term.lipschitz(x) is not None]
        others = [term for term in terms if term not in smooth]
        if not joined(others)._has_prox(x):
            raise ValueError(
                f"{type(self).__name__} needs one prox for all that is not smooth in objective, "
                f"and {describe(others)} has none; use CondatVu or ChambollePock"
            )
        return self._kind(Problem(x, others, smooth, []), given)


class FISTA(ForwardBackward):
    """Forward-backward with momentum, which restarts when it points uphill.

    It is the wrong choice for nonconvex terms and denoisers, with which momentum can diverge, and
    wherever `ForwardBackward` does not apply.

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
        >>> layer = solvers.FISTA(terms.SquaredError(terms.INPUT) + terms.L1(0.5))
        >>> layer(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.5000,  0.0000,  2.5000]])
    """

    _kind = _FISTA
