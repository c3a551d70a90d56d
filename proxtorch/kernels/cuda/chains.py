"""Chain proxes and their backward pass, with a row for each thread.

The forward pass is a dynamic programme on the knots of each partial energy's derivative, with a
pair of bounds on each edge. It takes linear time on any row.
"""

import math
from functools import lru_cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from proxtorch.compiler._trial import sampler
from proxtorch.kernels import _chain_reference as reference
from proxtorch.kernels.cuda._launch import launch, trusts

# One warp, so that each row's scratch has one owner.
_BLOCK = 32
# The float64 numbers of scratch for each sample of a row: two knots, and two clips.
_SCRATCH = 6
# So many warps on each multiprocessor hide the wait for memory.
_WARPS = 16
# The scratch may take this part of a device's memory.
_MOST_MEMORY = 1 / 8
# The multiprocessors and the memory of an A100, for which the interpreter stands in.
_INTERPRETED = 108, 40 << 30


def solve(x: Tensor, lower: Tensor, upper: Tensor, monotone: int) -> Tensor:
    """Along the last dimension."""
    out = x.new_empty(x.shape)
    rows = _rows(x)
    solve_into(rows, _edges(lower, x), _edges(upper, x), _rows(out), new_scratch(rows))
    return out


def backward(
    grad: Tensor, u: Tensor, lower: Tensor, upper: Tensor, with_bounds: bool
) -> list[Tensor]:
    """The gradient of x, and if asked those of the bounds, before summing over rows."""
    out = u.new_empty(u.shape)
    average_into(_rows(grad), _rows(u), _edges(lower, u), _edges(upper, u), _rows(out))
    return [out, *(reference.by_bounds(out, u) if with_bounds else ())]


def new_scratch(x: Tensor) -> Tensor:
    """For as many of the (A, B, n) tensor's rows at once as fill the device, if memory allows."""
    programs, *each = _scratch_shape(x.shape, x.device)
    while True:
        try:
            return x.new_empty((programs, *each), dtype=torch.float64)
        except torch.OutOfMemoryError:
            if programs == 1:
                raise
            programs //= 2


@lru_cache(maxsize=256)
def _scratch_shape(shape: torch.Size, device: torch.device) -> tuple[int, int, int]:
    processors, memory = _INTERPRETED
    if device.type == "cuda":
        properties = torch.cuda.get_device_properties(device)
        processors, memory = properties.multi_processor_count, properties.total_memory
    rows, numbers = shape[:2].numel(), _SCRATCH * shape[2]
    lanes = min(_BLOCK, rows)
    affordable = int(_MOST_MEMORY * memory) // (torch.float64.itemsize * numbers * lanes)
    return max(min(triton.cdiv(rows, _BLOCK), _WARPS * processors, affordable), 1), numbers, lanes


def solve_into(x: Tensor, lower: Tensor, upper: Tensor, out: Tensor, scratch: Tensor) -> None:
    """For (A, B, n) tensors of any strides, and bounds that broadcast to their edges."""
    if trusts("chain", "solve", out, lambda: _try_solve(out)):
        _launch_solve(x, lower, upper, out, scratch)
    else:
        out.copy_(reference.solve(x, lower, upper))


def average_into(grad: Tensor, u: Tensor, lower: Tensor, upper: Tensor, out: Tensor) -> None:
    """The mean of `grad` over each run of the solution u."""
    if trusts("chain", "average", out, lambda: _try_average(out)):
        _launch_average(grad, u, lower, upper, out)
    else:
        out.copy_(_average_plainly(grad, u, lower, upper))


def _rows(x: Tensor) -> Tensor:
    return x.detach().reshape(1, -1, x.shape[-1])


def _edges(bound: Tensor, x: Tensor) -> Tensor:
    return _rows(bound.expand(*x.shape[:-1], -1))


def _average_plainly(grad: Tensor, u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return reference.run_means(grad, reference.run_ends(u, lower, upper))


def _examples(like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Rows, their bounds, and memory for the result."""
    draw = sampler(like)
    x, lower, upper = draw(2, 19, 13), -draw(2, 19, 12) / 4, draw(2, 19, 12) / 4
    lower[0, ::2] = -math.inf
    return x, lower, upper, torch.empty_like(x)


def _try_solve(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    x, lower, upper, found = _examples(like)
    _launch_solve(x, lower, upper, found, new_scratch(x))
    return [found], [reference.solve(x, lower, upper)]


def _try_average(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    x, lower, upper, found = _examples(like)
    _launch_average(x, x.round(), lower, upper, found)
    return [found], [_average_plainly(x, x.round(), lower, upper)]


def _strided(out: Tensor, *tensors: Tensor) -> list[Any]:
    """The sizes, and then each tensor with its strides."""
    views = (x.expand(*out.shape[:2], x.shape[2] if x.ndim else 1) for x in (*tensors, out))
    parts = ((x, *x.stride()[:2], x.stride(2) * (x.shape[2] > 1)) for x in views)
    return [*out.shape, *(item for part in parts for item in part)]


def _launch_solve(x: Tensor, lower: Tensor, upper: Tensor, out: Tensor, scratch: Tensor) -> None:
    programs, _, lanes = scratch.shape
    launch(_solve, programs, scratch, lanes, *_strided(out, x, lower, upper), _BLOCK, warps=1)


def _launch_average(grad: Tensor, u: Tensor, lower: Tensor, upper: Tensor, out: Tensor) -> None:
    programs = triton.cdiv(u.shape[:2].numel(), _BLOCK)
    launch(_average, programs, *_strided(out, grad, u, lower, upper), _BLOCK, warps=1)


@triton.jit
def _wide(pointers: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(pointers, mask=mask, other=0.0).to(tl.float64)


@triton.jit
def _absorb(
    knots: tl.tensor,
    lanes: tl.tensor,
    end: tl.tensor,
    other_end: tl.tensor,
    slope: tl.tensor,
    offset: tl.tensor,
    level: tl.tensor,
    is_wanted: tl.tensor,
    SIGN: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Take knots from one end of the queue until that end's line meets `level` before the next."""
    going = is_wanted & (SIGN * (other_end - end) >= 0)
    while tl.max(going.to(tl.int32)) > 0:
        place = tl.load(knots + 2 * end * lanes, mask=going, other=0.0)
        going = going & (SIGN * (slope * place + offset - level) < 0)
        bend = SIGN * tl.load(knots + (2 * end + 1) * lanes, mask=going, other=0.0)
        slope, offset = slope + bend, offset - tl.where(going, bend * place, 0.0)
        end += SIGN * going.to(tl.int64)
        going = going & (SIGN * (other_end - end) >= 0)
    return end, slope, offset


@triton.jit(do_not_specialize=range(21))
def _solve(
    work: tl.tensor,
    lanes: tl.int64,
    outer: tl.int64,
    inner: tl.int64,
    size: tl.int64,
    x: tl.tensor,
    x_a: tl.int64,
    x_b: tl.int64,
    x_n: tl.int64,
    lower: tl.tensor,
    lower_a: tl.int64,
    lower_b: tl.int64,
    lower_n: tl.int64,
    upper: tl.tensor,
    upper_a: tl.int64,
    upper_b: tl.int64,
    upper_n: tl.int64,
    out: tl.tensor,
    out_a: tl.int64,
    out_b: tl.int64,
    out_n: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Each program has its own rows of `out` and its own part of `work`, and writes nothing else.

    The cost of a row's start has a piecewise linear derivative in its last sample: a line on the
    left, a queue of knots, and a line on the right. Each edge clips that to its bounds.
    """
    program, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    knots = work + program * 6 * size * lanes + lane
    clips, zero = knots + 4 * size * lanes, tl.zeros([BLOCK], tl.float64)
    first = program * BLOCK
    while first < outer * inner:
        a, b, is_real = (
            (first + lane) // inner,
            (first + lane) % inner,
            first + lane < outer * inner,
        )
        xs, outs = x + a * x_a + b * x_b, out + a * out_a + b * out_b
        lowers, uppers = lower + a * lower_a + b * lower_b, upper + a * upper_a + b * upper_b
        # No bound beyond three times this is ever met, and such a one would only cost digits.
        reach, poison = zero, zero
        for n in range(size):
            value, is_edge = _wide(xs + n * x_n, is_real), is_real & (n < size - 1)
            forced = tl.maximum(
                _wide(lowers + n * lower_n, is_edge), -_wide(uppers + n * upper_n, is_edge)
            )
            reach, poison = reach + tl.abs(value) + 2 * tl.maximum(forced, zero), poison + 0 * value
        is_sound = is_real & (poison == 0)
        head, tail = lane * 0 + size, lane * 0 + size - 1
        left_slope, left_offset, right_slope, right_offset = zero, zero, zero, zero
        for n in range(size):
            value, is_edge = _wide(xs + n * x_n, is_sound), is_sound & (n < size - 1)
            least, most = _wide(lowers + n * lower_n, is_edge), _wide(uppers + n * upper_n, is_edge)
            has_low, has_high = is_sound & (least >= -3 * reach), is_sound & (most <= 3 * reach)
            head, left_slope, left_offset = _absorb(
                knots, lanes, head, tail, left_slope + 1, left_offset - value, least, has_low, 1
            )
            tail, right_slope, right_offset = _absorb(
                knots, lanes, tail, head, right_slope + 1, right_offset - value, most, has_high, -1
            )
            low = tl.where(has_low, (least - left_offset) / left_slope, -float("inf"))
            high = tl.where(has_high, (most - right_offset) / right_slope, float("inf"))
            high = tl.where(least == most, low, tl.maximum(low, high))
            head, tail = head - has_low.to(tl.int64), tail + has_high.to(tl.int64)
            tl.store(knots + 2 * head * lanes, low, mask=has_low)
            tl.store(knots + (2 * head + 1) * lanes, left_slope, mask=has_low)
            tl.store(knots + 2 * tail * lanes, high, mask=has_high)
            tl.store(knots + (2 * tail + 1) * lanes, -right_slope, mask=has_high)
            tl.store(clips + 2 * n * lanes, low, mask=is_sound)
            tl.store(clips + (2 * n + 1) * lanes, high, mask=is_sound)
            left_slope = tl.where(has_low, 0.0, left_slope)
            left_offset = tl.where(has_low, least, left_offset)
            right_slope = tl.where(has_high, 0.0, right_slope)
            right_offset = tl.where(has_high, most, right_offset)
            tl.debug_barrier()
        u = zero
        for k in range(size):
            n = size - 1 - k
            u = tl.maximum(u, tl.load(clips + 2 * n * lanes, mask=is_sound, other=0.0))
            u = tl.minimum(u, tl.load(clips + (2 * n + 1) * lanes, mask=is_sound, other=0.0))
            tl.store(outs + n * out_n, u + poison, mask=is_real)
        tl.debug_barrier()
        first += tl.num_programs(0).to(tl.int64) * BLOCK


@triton.jit(do_not_specialize=range(23))
def _average(
    outer: tl.int64,
    inner: tl.int64,
    size: tl.int64,
    grad: tl.tensor,
    grad_a: tl.int64,
    grad_b: tl.int64,
    grad_n: tl.int64,
    u: tl.tensor,
    u_a: tl.int64,
    u_b: tl.int64,
    u_n: tl.int64,
    lower: tl.tensor,
    lower_a: tl.int64,
    lower_b: tl.int64,
    lower_n: tl.int64,
    upper: tl.tensor,
    upper_a: tl.int64,
    upper_b: tl.int64,
    upper_n: tl.int64,
    out: tl.tensor,
    out_a: tl.int64,
    out_b: tl.int64,
    out_n: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Each program writes, and reads back, only its own rows of `out`.

    The way there leaves each run's mean at its end, and the way back spreads it.
    """
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    a, b, is_real = row // inner, row % inner, row < outer * inner
    grads, us, outs = (
        grad + a * grad_a + b * grad_b,
        u + a * u_a + b * u_b,
        out + a * out_a + b * out_b,
    )
    lowers, uppers = lower + a * lower_a + b * lower_b, upper + a * upper_a + b * upper_b
    summed, length = tl.zeros([BLOCK], tl.float64), tl.zeros([BLOCK], tl.float64)
    for n in range(size):
        summed, length = summed + _wide(grads + n * grad_n, is_real), length + 1
        ends = _ends(
            us + n * u_n, u_n, lowers + n * lower_n, uppers + n * upper_n, is_real & (n < size - 1)
        )
        tl.store(outs + n * out_n, summed / length, mask=is_real & ends)
        summed, length = tl.where(ends, 0.0, summed), tl.where(ends, 0.0, length)
    tl.debug_barrier()
    for k in range(size):
        n = size - 1 - k
        ends = _ends(
            us + n * u_n, u_n, lowers + n * lower_n, uppers + n * upper_n, is_real & (k > 0)
        )
        summed = tl.where(ends, _wide(outs + n * out_n, is_real & ends), summed)
        tl.store(outs + n * out_n, summed, mask=is_real)


@triton.jit
def _ends(
    u: tl.tensor, stride: tl.tensor, lower: tl.tensor, upper: tl.tensor, is_edge: tl.tensor
) -> tl.tensor:
    """Whether a run ends here, as it does where there is no edge."""
    is_jump = _wide(u, is_edge) != _wide(u + stride, is_edge)
    return is_jump | (_wide(lower, is_edge) == _wide(upper, is_edge))
