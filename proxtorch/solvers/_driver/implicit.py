"""Gradients at a fixed point x = T(x, θ), keeping O(1) states.

The cotangent g of x becomes the cotangent v of one step's output, where v = g + (∂T/∂x)ᵀv.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import cycle

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.context import has_tangent, is_forward_mode, refuse_recording
from proxtorch._runtime.gate import is_ordinary, ordinary, resolved
from proxtorch._runtime.warnings import ConvergenceWarning
from proxtorch._tensors.autodiff import Context, first_order_only
from proxtorch.kernels._fused import packed
from proxtorch.solvers._driver.adjoint import Transposes, solve_adjoint
from proxtorch.solvers._driver.buffers import buffer_pool
from proxtorch.solvers._driver.dispatch import Compiled, Fused
from proxtorch.solvers._driver.iteration import Iteration, State
from proxtorch.solvers._driver.loop import Stepper

Pullback = Callable[[State], Sequence[Tensor | None]]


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
    compiled = Compiled(iteration, solution)
    fused = (
        compiled.fused
        if compiled.fused and compiled.fused.can_pull_back(is_implicit=True)
        else None
    )
    sources = compiled.step(solution, 0) if fused is None else fused.inputs
    if not any(source.requires_grad for source in sources):
        return solution

    units = iteration.units(solution)

    def adjoint(transpose: Transposes, grad: State) -> State:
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
        pullback = _plain_pullback(compiled, solution, adjoint)
    else:
        pullback = _fused_pullback(compiled, fused, solution, adjoint)
    return _Implicit.apply(solution, pullback, *sources)


def _plain_pullback(
    compiled: Compiled, solution: State, adjoint: Callable[[Transposes, State], State]
) -> Pullback:
    # Recorded now: by the time of the backward pass, a module's weights may have been swapped.
    point = tuple(part.detach().requires_grad_() for part in solution)
    following = compiled.frozen().step(point, 0)
    is_foreign = not is_ordinary(*following)
    moving = [k for k, part in enumerate(following) if part.requires_grad]

    def transpose(grad: State, times: int) -> State:
        for _ in range(times):
            outputs, cotangents = [following[k] for k in moving], [grad[k] for k in moving]
            grad = torch.autograd.grad(
                outputs, point, cotangents, retain_graph=True, materialize_grads=True
            )
        return grad

    def pullback(grad: State) -> State:
        # Beside an ordinary solution, the linear solve needs cotangents of the same kind.
        return adjoint(transpose, tuple(map(resolved if is_foreign else ordinary, grad)))

    return pullback


def _fused_pullback(
    compiled: Compiled, fused: Fused, solution: State, adjoint: Callable[[Transposes, State], State]
) -> Pullback:
    solution = packed(solution)  # The plain path may have left it with other strides.

    def pullback(grad: State) -> list[Tensor | None]:
        following = Stepper(compiled, solution).advance().state
        scratch, depth = cycle(buffer_pool(solution, 2)), fused.depth()

        def transpose(grad: State, times: int) -> State:
            for done in range(0, times, depth):
                out, steps = next(scratch), range(min(depth, times - done))
                fused.pull_back(solution, following, grad, out, steps, None, is_settled=True)
                grad = out
            return grad

        v, sums = adjoint(transpose, packed(grad)), fused.new_sums()
        fused.pull_back(solution, following, v, next(scratch), range(1), sums)
        return fused.gradients(sums)

    return pullback


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, solution: State, pullback: Pullback, *sources: Tensor) -> State:
        ctx.pullback, ctx.backend = pullback, current_backend()
        ctx.save_for_backward(*sources)
        # Copies, which leaves the caller free to modify the output.
        return tuple(part.clone() for part in solution)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_recording("an implicit gradient", "pass iterations=K, or use torch.compile")
        sources = ctx.saved_tensors
        with torch.no_grad(), resumed(ctx.backend):
            gradients = ctx.pullback(grads)
        return None, None, *first_order_only(gradients, [*grads, *sources])
