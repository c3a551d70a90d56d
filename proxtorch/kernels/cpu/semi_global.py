"""The costs of the best paths along rows and columns, and their gradients, a strip at a time."""

from typing import NamedTuple

from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output
from proxtorch.kernels.cpu._simd import (
    Kernel,
    View,
    full_like,
    helper,
    minimum,
    part,
    share,
    task_count,
    where,
)
from proxtorch.kernels.cpu._strips import (
    WIDTH,
    all_lines,
    load,
    new_buffers,
    store,
    strip_at,
    strip_count,
)

_FAR, _PATHS = 1e30, 4
# The planes of the tolls.
_STEP, _JUMP = range(2)


class _Walk(NamedTuple):
    """A task's buffers."""

    cost: View
    tolls: View
    #: The paths' costs at each place, with a far label at either end. If it is shorter than the
    #: line, the places take turns in it.
    paths: View
    total: View


def path_costs(cost: Tensor, across: Tensor, down: Tensor) -> Tensor:
    cost, tasks = cost.detach().contiguous(), task_count(cost.numel())
    out = new_output(cost, cost.shape)
    for dim, tolls in ((3, across), (2, down)):
        _forward(tasks, cost, tolls.detach().contiguous(), out, _new_walk(cost, tasks, dim, 2), dim)
    return out


def gradients(grad: Tensor, cost: Tensor, across: Tensor, down: Tensor) -> tuple[Tensor, ...]:
    """In the costs and in both tolls."""
    grad, cost = grad.contiguous(), cost.detach().contiguous()
    tasks, count, results = task_count(cost.numel()), cost.shape[1], [new_output(cost, cost.shape)]
    for dim, tolls in ((3, across), (2, down)):
        results.append(tolls.new_empty(tolls.shape))
        given, by_toll = (new_buffers(cost, tasks, dim, planes) for planes in (count, 2))
        walk = _new_walk(cost, tasks, dim, cost.shape[dim])
        buffers = given, by_toll, cost.new_zeros(tasks, 2, count + 2, WIDTH)
        inputs = grad, cost, tolls.detach().contiguous()
        _backward(tasks, *inputs, results[0], results[-1], walk, buffers, dim)
    return tuple(results)


def _new_walk(cost: Tensor, tasks: int, dim: int, kept: int) -> _Walk:
    count = cost.shape[1]
    own, tolls, total = (new_buffers(cost, tasks, dim, planes) for planes in (count, 2, count))
    return _Walk(own, tolls, cost.new_full((tasks, kept, count + 2, WIDTH), _FAR), total)


@helper
def _walk(own: _Walk, length: int, is_back: bool, sums: bool) -> None:
    """Fills `paths` in one direction. If it `sums`, `total` holds both after the way back."""
    at, count, kept = all_lines(), own.cost.shape[1], own.paths.shape[0]
    least = full_like(own.cost[0, 0, at], 0)
    for k in range(length):
        i = length - 1 - k if is_back else k
        before, now = part(own.paths, (k + kept - 1) % kept), part(own.paths, k % kept)
        cost, total = part(own.cost, i), part(own.total, i)
        link = i if is_back else i - 1
        step = own.tolls[link, _STEP, at] if k else least
        jump = least + own.tolls[link, _JUMP, at] if k else least
        lowest = full_like(least, _FAR)
        for q in range(count):
            value = cost[q, at]
            if k:
                beside = minimum(before[q, at], before[q + 2, at]) + step
                value += minimum(minimum(before[q + 1, at], jump), beside) - least
            now[q + 1, at], lowest = value, minimum(lowest, value)
            if sums:
                total[q, at] = (total[q, at] + value) * (1 / _PATHS) if is_back else value
        least = lowest


@helper
def _walk_back(
    own: _Walk, given: View, by_toll: View, carried: View, length: int, is_back: bool
) -> None:
    """Sends each place's gradient to whichever label of the place before gave its best path."""
    at, count = all_lines(), own.cost.shape[1]
    zero = full_like(own.cost[0, 0, at], 0)
    for q in range(count + 2):
        carried[(length - 1) % 2, q, at] = zero
    for k in range(length - 1, -1, -1):
        i = length - 1 - k if is_back else k
        now, total = part(carried, k % 2), part(own.total, i)
        for q in range(count):
            value = now[q + 1, at] = now[q + 1, at] + given[i, q, at] * (1 / _PATHS)
            total[q, at] = total[q, at] + value if is_back else value
        if k == 0:
            break
        before, sent, link = part(own.paths, k - 1), part(carried, 1 - k % 2), i - (not is_back)
        least = before[1, at]
        for q in range(count):
            least = minimum(least, before[q + 1, at])
        step, jump = own.tolls[link, _STEP, at], least + own.tolls[link, _JUMP, at]
        by_step = by_jump = by_least = to_lower = to_same = zero
        for q in range(count):
            lower, same, upper, value = (
                before[q, at],
                before[q + 1, at],
                before[q + 2, at],
                now[q + 1, at],
            )
            stepped = where(minimum(lower, upper) + step < minimum(same, jump), value, 0)
            jumped = where(jump < same, value - stepped, 0)
            from_lower = where(lower < upper, stepped, 0)
            sent[q, at] = to_lower + from_lower
            to_lower, to_same = to_same + value - stepped - jumped, stepped - from_lower
            by_step, by_jump, by_least = by_step + stepped, by_jump + jumped, by_least - value
        sent[count, at], by_least = to_lower, by_least + by_jump
        for q in range(1, count + 1):
            to_least = where(before[q, at] == least, by_least, 0)
            sent[q, at], by_least = sent[q, at] + to_least, by_least - to_least
        if is_back:
            by_step, by_jump = (
                by_step + by_toll[link, _STEP, at],
                by_jump + by_toll[link, _JUMP, at],
            )
        by_toll[link, _STEP, at], by_toll[link, _JUMP, at] = by_step, by_jump


@helper
def _own(walk: _Walk, task: int) -> _Walk:
    return _Walk(
        part(walk.cost, task),
        part(walk.tolls, task),
        part(walk.paths, task),
        part(walk.total, task),
    )


@Kernel
def _forward(
    task: int, tasks: int, cost: View, tolls: View, out: View, walk: _Walk, dim: int
) -> None:
    own = _own(walk, task)
    for number in range(*share(task, tasks, strip_count(cost, dim))):
        strip = strip_at(cost, dim, number)
        for q in range(2):
            load(tolls, q, strip, own.tolls, q)
        for q in range(cost.shape[1]):
            load(cost, q, strip, own.cost, q)
        for direction in range(2):
            _walk(own, cost.shape[dim], direction == 1, True)
        for q in range(cost.shape[1]):
            store(own.total, q, strip, out, q, dim == 2)


@Kernel
def _backward(
    task: int,
    tasks: int,
    grad: View,
    cost: View,
    tolls: View,
    in_cost: View,
    in_tolls: View,
    walk: _Walk,
    buffers: tuple[View, View, View],
    dim: int,
) -> None:
    own = _own(walk, task)
    given, by_toll, carried = part(buffers[0], task), part(buffers[1], task), part(buffers[2], task)
    for number in range(*share(task, tasks, strip_count(cost, dim))):
        strip = strip_at(cost, dim, number)
        for q in range(2):
            load(tolls, q, strip, own.tolls, q)
        for q in range(cost.shape[1]):
            load(cost, q, strip, own.cost, q)
            load(grad, q, strip, given, q)
        for direction in range(2):
            _walk(own, cost.shape[dim], direction == 1, False)
            _walk_back(own, given, by_toll, carried, cost.shape[dim], direction == 1)
        for q in range(2):
            store(by_toll, q, strip, in_tolls, q, False)
        for q in range(cost.shape[1]):
            store(own.total, q, strip, in_cost, q, dim == 2)
