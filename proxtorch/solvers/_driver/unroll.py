"""Gradients through K steps, keeping O(√K) states."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from proxtorch._runtime.backend import backend, current_backend, resumed
from proxtorch._runtime.context import is_forward_mode, is_recording, is_transformed
from proxtorch._runtime.gate import gathered, obstacle, refuse_traced_launch, resolved
from proxtorch._tensors.autodiff import Context, first_order_only
from proxtorch.compiler import Loop, apart, pull_back_plainly
from proxtorch.kernels._fused import packed
from proxtorch.solvers._driver.buffers import buffer_pool, buffers_like
from proxtorch.solvers._driver.dispatch import Compiled, Fused
from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State
from proxtorch.solvers._driver.loop import Stepper, run_fixed


def unroll(
    iteration: Iteration, start: State, steps: int, callback: Callback | None, first: int = 0
) -> State:
    """`first` is the number of the first step, which a step-size schedule depends on."""
    if steps == 0:
        return tuple(part.clone() for part in start)
    compiled = Compiled(iteration, start)
    fused, numbers = compiled.fused, range(first, first + steps)
    tracked = compiled.may_need_gradients() or any(x.requires_grad for x in start)
    # Tangents are carried even where gradients are off.
    if not ((tracked and torch.is_grad_enabled()) or is_forward_mode()):
        return run_fixed(Stepper(compiled, start, first), steps, callback)
    if fused is None or not fused.can_pull_back():
        return _unroll_by_autograd(compiled, start, numbers, callback)
    return _UnrollFused.apply(compiled, numbers, callback, *start, *fused.inputs)


def _segments(steps: range, length: int) -> list[range]:
    """Runs of `length` steps. The short one comes first, as the last is not recomputed."""
    return [steps[max(end - length, 0) : end] for end in range(len(steps), 0, -length)][::-1]


def _unroll_by_autograd(
    compiled: Compiled, state: State, steps: range, callback: Callback | None
) -> State:
    reported = steps.start

    # A segment is recomputed in the backward pass, which may be outside the caller's `with` block.
    @backend(current_backend())
    def advance(segment: range, *state: Tensor) -> State:
        nonlocal reported
        for k in segment:
            previous, state = state, compiled.step(state, k)
            if callback is not None and k == reported:  # not again when recomputed
                reported += 1
                with torch.no_grad():
                    callback(Progress(compiled, reported, previous, state))
        return state

    if is_transformed() or is_forward_mode() or is_recording():  # None of them can checkpoint.
        return advance(steps, *state)
    # Autograd keeps several tensors a step, so short segments give the least memory.
    *early, final = _segments(steps, math.ceil(math.sqrt(len(steps)) / 2))
    for segment in early:
        state = checkpoint(partial(advance, segment), *state, use_reentrant=False)
    return advance(final, *state)


def _stretches(steps: range, depth: int) -> list[list[range]]:
    """The steps in blocks that one launch pulls back, and the blocks in stretches.

    The state is kept at each stretch's start, and computed again at its other blocks' starts. The
    stretches are as short as about 2√K states in all allow, or fewer if the blocks are long.
    """
    blocks = _segments(steps, depth)
    most = 2 * math.ceil(math.sqrt(min(len(steps), 4 * len(blocks))))
    length = next(n for n in range(1, len(blocks) + 1) if -(-len(blocks) // n) + n - 1 <= most)
    return [blocks[part.start : part.stop] for part in _segments(range(len(blocks)), length)]


class _UnrollFused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, compiled: Compiled, steps: range, callback: Callback | None, *tensors: Tensor
    ) -> State:
        fused = compiled.fused
        assert fused is not None
        state = packed(tensors[: len(tensors) - len(fused.inputs)])
        stretches = _stretches(steps, fused.depth(backward=True))
        scratch, marks = cycle(buffer_pool(state, 2)), buffer_pool(state, len(stretches) - 1)
        for blocks, mark in zip(stretches, [*marks, buffers_like(state)], strict=True):
            whole = range(blocks[0].start, blocks[-1].stop)
            for leap in _segments(whole, 1 if callback else fused.depth()):
                following = mark if leap.stop == whole.stop else next(scratch)
                fused.advance(state, following, None, leap)
                if callback is not None:
                    callback(Progress(compiled, leap.stop, state, following))
                state = following
        # The last state is not saved, which leaves the caller free to modify the output.
        ctx.save_for_backward(*tensors, *(part for mark in marks for part in mark))
        ctx.fused, ctx.stretches, ctx.backend = fused, stretches, current_backend()
        ctx.set_materialize_grads(not isinstance(fused, Loop))
        return state

    @staticmethod
    def backward(ctx: Context, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_traced_launch()
        fused, size, saved = ctx.fused, len(seeds), ctx.saved_tensors
        given = saved[: size + len(fused.inputs)]
        # One row of zeros stands for the cotangent of a part that nothing used, such as a dual.
        grads = tuple(
            x.new_zeros(x.shape[-1]).expand(x.shape) if g is None else g
            for g, x in zip(seeds, given, strict=False)
        )
        if isinstance(fused, Loop) and (torch.is_grad_enabled() or obstacle(*map(resolved, grads))):
            steps = range(ctx.stretches[0][0].start, ctx.stretches[-1][-1].stop)
            return None, None, None, *_pull_back_plainly(fused, steps, given, grads)
        marks = packed(saved[:size] + saved[len(given) :])
        starts = [marks[k : k + size] for k in range(0, len(marks), size)]
        with torch.no_grad(), resumed(ctx.backend):
            gradients = _pull_back(fused, ctx.stretches, starts, packed(grads))
        return None, None, None, *first_order_only(gradients, [*grads, *given])


def _pull_back(
    fused: Fused, stretches: Sequence[Sequence[range]], starts: Sequence[State], grad: State
) -> list[Tensor | None]:
    sums, skipped = fused.new_sums(), 0 if fused.needs_following else 1
    *trail, even, odd = buffer_pool(grad, len(stretches[-1]) - skipped + 2)
    scratch = cycle((even, odd))
    for blocks, start in zip(reversed(stretches), reversed(starts), strict=True):
        states = [start, *trail]
        for k, block in enumerate(blocks[: len(blocks) - skipped]):
            fused.advance(states[k], states[k + 1], None, block)
        for k, block in reversed(list(enumerate(blocks))):
            out = buffers_like(grad) if block is stretches[0][0] else next(scratch)
            fused.pull_back(states[k], None if skipped else states[k + 1], grad, out, block, sums)
            grad = out
    return [*grad, *fused.gradients(sums)]


def _pull_back_plainly(
    loop: Loop, steps: range, given: Sequence[Tensor], grads: State
) -> list[Tensor | None]:
    """For gradients that will be differentiated again, or whose seeds no kernel can take."""
    with torch.enable_grad():
        leaves = apart(given)
        state, inputs = tuple(leaves[: len(grads)]), leaves[len(grads) :]
        for k in steps:
            state = loop.plain(state, inputs, k)
    return pull_back_plainly(state, [resolved(gathered(g)) for g in grads], leaves)
