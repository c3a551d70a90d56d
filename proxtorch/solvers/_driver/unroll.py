"""Gradients through K steps, keeping O(√K) states."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from proxtorch._autodiff import first_order_only
from proxtorch._backend import backend, current_backend, resumed
from proxtorch._context import is_forward_mode, is_recording, is_transformed, stepping
from proxtorch._gate import refuse_traced_launch
from proxtorch.kernels._fused import FusedStep, packed
from proxtorch.solvers._driver.buffers import buffer_pool, buffers_like
from proxtorch.solvers._driver.dispatch import admitted, check_plain_step
from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State
from proxtorch.solvers._driver.loop import Stepper, run_fixed


def unroll(
    iteration: Iteration, start: State, steps: int, callback: Callback | None, first: int = 0
) -> State:
    """`first` is the number of the first step, which a step-size schedule depends on."""
    if steps == 0:
        return tuple(part.clone() for part in start)
    fused = admitted(iteration.fused(), start)
    tracked = fused is None or any(x.requires_grad for x in (*start, *fused.inputs))
    # Tangents are carried even where gradients are off.
    if not ((tracked and torch.is_grad_enabled()) or is_forward_mode()):
        return run_fixed(Stepper(iteration, fused, start, first), steps, callback)
    numbers = range(first, first + steps)
    if fused is None:
        return _unroll_plain(iteration, start, numbers, callback)
    return _UnrollFused.apply(iteration, fused, numbers, callback, *start, *fused.inputs)


def _segments(steps: range, length: int) -> list[range]:
    """Runs of `length` steps. The short one comes first, as the last is not recomputed."""
    return [steps[max(end - length, 0) : end] for end in range(len(steps), 0, -length)][::-1]


def _unroll_plain(
    iteration: Iteration, state: State, steps: range, callback: Callback | None
) -> State:
    check_plain_step(iteration, state)
    reported = steps.start

    # A segment is recomputed in the backward pass, which may be outside the caller's `with` block.
    @backend(current_backend())
    def advance(segment: range, *state: Tensor) -> State:
        nonlocal reported
        for k in segment:
            with stepping():
                previous, state = state, iteration.step(state, k)
            if callback is not None and k == reported:  # not again when recomputed
                reported += 1
                with torch.no_grad():
                    callback(Progress(iteration, reported, previous, state))
        return state

    if is_transformed() or is_forward_mode() or is_recording():  # None of them can checkpoint.
        return advance(steps, *state)
    # Autograd keeps several tensors a step, so short segments give the least memory.
    *early, final = _segments(steps, math.ceil(math.sqrt(len(steps)) / 2))
    for segment in early:
        state = checkpoint(partial(advance, segment), *state, use_reentrant=False)
    return advance(final, *state)


class _UnrollFused(torch.autograd.Function):
    """Saves the state at the start of each segment, and recomputes one segment at a time."""

    @staticmethod
    def forward(
        ctx: Any,
        iteration: Iteration,
        fused: FusedStep,
        steps: range,
        callback: Callback | None,
        *tensors: Tensor,
    ) -> State:
        state = packed(tensors[: -len(fused.inputs)])
        samples = torch.arange(len(state[0]), device=state[0].device)
        segments = _segments(steps, math.isqrt(len(steps) - 1) + 1)
        scratch, marks = buffer_pool(state, 2), buffer_pool(state, len(segments) - 1)
        for segment, mark in zip(segments, [*marks, buffers_like(state)], strict=True):
            for k in segment:
                following = mark if k == segment[-1] else scratch[k % 2]
                fused.forward(state, following, samples, k)
                if callback is not None:
                    callback(Progress(iteration, k + 1, state, following))
                state = following
        # The last state is recomputed, which leaves the caller free to modify the output.
        ctx.save_for_backward(*tensors, *(part for mark in marks for part in mark))
        ctx.fused, ctx.segments, ctx.samples = fused, segments, samples
        ctx.backend = current_backend()
        return state

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_traced_launch()
        fused, size, saved = ctx.fused, len(grads), ctx.saved_tensors
        given = size + len(fused.inputs)
        marks = packed(saved[:size] + saved[given:])
        with torch.no_grad(), resumed(ctx.backend):
            sums, grad = fused.new_sums(), packed(grads)
            transpose = fused.transpose(sums)
            *trail, even, odd = buffer_pool(grad, len(ctx.segments[-1]) + 2)
            for index, segment in reversed(list(enumerate(ctx.segments))):
                states = [marks[index * size : (index + 1) * size], *trail]
                for k in range(len(segment)):
                    fused.forward(states[k], states[k + 1], ctx.samples, segment[k])
                for k in reversed(range(len(segment))):
                    out = (odd if segment[k] % 2 else even) if index or k else buffers_like(grad)
                    transpose(states[k], states[k + 1], grad, out, segment[k])
                    grad = out
            totals = [s.sum_to_size(x.shape) for s, x in zip(sums, fused.inputs, strict=True)]
        gradients = first_order_only([*grad, *totals], [*grads, *saved[:given]])
        return None, None, None, None, *gradients
