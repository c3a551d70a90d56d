"""Gradients at a fixed point x = T(x, θ), keeping O(1) states.

The cotangent g of x becomes the cotangent v of one step's output, where v = g + (∂T/∂x)ᵀv.
"""

import warnings
from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from proxtorch._autodiff import first_order_only
from proxtorch._backend import current_backend, resumed
from proxtorch._context import has_tangent, is_forward_mode, refuse_recording
from proxtorch._gate import is_ordinary, ordinary, resolved
from proxtorch._warnings import ConvergenceWarning
from proxtorch.kernels._fused import FusedStep, packed
from proxtorch.solvers._driver.adjoint import solve_adjoint
from proxtorch.solvers._driver.buffers import buffer_pool
from proxtorch.solvers._driver.dispatch import admitted, check_plain_step
from proxtorch.solvers._driver.iteration import Iteration, State
from proxtorch.solvers._driver.loop import Stepper

Pullback = Callable[[State], State]


def attach_gradient(iteration: Iteration, solution: State, tol: float, max_iter: int) -> State:
    """`solution`, made differentiable in all that the step depends on."""
    if is_forward_mode() and any(map(has_tangent, (*solution, *iteration.step(solution, 0)))):
        raise NotImplementedError(
            "a run to a tolerance has no forward-mode derivative; use reverse mode, or pass "
            "iterations=K"
        )
    if not torch.is_grad_enabled():
        return solution
    iteration = iteration.settled()
    fused = admitted(iteration.fused(), solution)
    if fused is None:
        check_plain_step(iteration, solution)
    sources = iteration.step(solution, 0) if fused is None else fused.inputs
    if not any(source.requires_grad for source in sources):
        return solution

    units = iteration.units(solution)

    def adjoint(transpose: Pullback, grad: State) -> State:
        v, converged = solve_adjoint(transpose, grad, tol, max_iter, units)
        if not converged.all():
            warnings.warn(
                f"the implicit gradient of {int((~converged).sum())} of {len(converged)} samples "
                f"did not reach backward_tol={tol:g} in max_iter={max_iter} steps; raise max_iter, "
                "lower tol so that the solution is more exact, or unroll with iterations=",
                ConvergenceWarning,
                stacklevel=2,
            )
        return v

    if fused is None:
        pullback = _plain_pullback(iteration, solution, adjoint)
    else:
        pullback = _fused_pullback(iteration, fused, solution, adjoint)
    return _Implicit.apply(solution, pullback, *sources)


def _plain_pullback(
    iteration: Iteration, solution: State, adjoint: Callable[[Pullback, State], State]
) -> Pullback:
    # Recorded now: by the time of the backward pass, a module's weights may have been swapped.
    point = tuple(part.detach().requires_grad_() for part in solution)
    following = iteration.step(point, 0)
    is_foreign = not is_ordinary(*following)
    moving = [k for k, part in enumerate(following) if part.requires_grad]

    def transpose(grad: State) -> State:
        outputs, cotangents = [following[k] for k in moving], [grad[k] for k in moving]
        return torch.autograd.grad(
            outputs, point, cotangents, retain_graph=True, materialize_grads=True
        )

    def pullback(grad: State) -> State:
        # Beside an ordinary solution, the linear solve needs cotangents of the same kind.
        return adjoint(transpose, tuple(map(resolved if is_foreign else ordinary, grad)))

    return pullback


def _fused_pullback(
    iteration: Iteration,
    fused: FusedStep,
    solution: State,
    adjoint: Callable[[Pullback, State], State],
) -> Pullback:
    def pullback(grad: State) -> State:
        grad, following = packed(grad), Stepper(iteration, fused, solution).advance().state
        scratch = cycle(buffer_pool(solution, 2))

        in_state = fused.transpose(None)

        def transpose(grad: State) -> State:
            out = next(scratch)
            in_state(solution, following, grad, out, 0)
            return out

        v, sums = adjoint(transpose, grad), fused.new_sums()
        fused.transpose(sums)(solution, following, v, next(scratch), 0)
        return tuple(s.sum_to_size(x.shape) for s, x in zip(sums, fused.inputs, strict=True))

    return pullback


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: State, pullback: Pullback, *sources: Tensor) -> State:
        ctx.pullback, ctx.backend = pullback, current_backend()
        ctx.save_for_backward(*sources)
        # Copies, which leaves the caller free to modify the output.
        return tuple(part.clone() for part in solution)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_recording("an implicit gradient", "pass iterations=K, or use torch.compile")
        sources = ctx.saved_tensors
        with torch.no_grad(), resumed(ctx.backend):
            gradients = ctx.pullback(grads)
        return None, None, *first_order_only(gradients, [*grads, *sources])
