"""The fused step of `MultiLabel`'s minimal splitting, and its duality gap."""

from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._fused import State, Transpose, packed
from proxtorch.kernels.cpu import _levels_backward as backward
from proxtorch.kernels.cpu import _levels_forward as forward
from proxtorch.kernels.cpu._layout import as_rows, by_task, new_task_sums, task_scratch
from proxtorch.kernels.cpu._levels import Problem, force_on, jumps, radius, share_of
from proxtorch.kernels.cpu._levels_projection import CACHE_LINE
from proxtorch.kernels.cpu._simd import (
    LONG_LANES,
    Columns,
    Fixed,
    Kernel,
    Prepared,
    View,
    inline,
    minimum,
    share,
    sqrt,
    sweep,
    task_count,
)


class Step:
    """A `FusedStep`. Its inputs are the slopes and three (B, 1, H, W) weights, as in `Problem`."""

    in_place = True

    def __init__(
        self,
        inputs: State,
        gaps: Tensor,
        present: tuple[bool, ...],
        steps: tuple[float, float],
    ) -> None:
        self.inputs, self._steps, slopes = inputs, steps, inputs[0]
        batch, height, levels, width = slopes.shape
        self._image, self._tasks = (batch, 1, height, width), task_count(slopes.numel())
        weights = (as_rows(weight[:, 0], (batch, height, width)) for weight in inputs[1:])
        fields = as_rows(slopes, slopes.shape), *weights, as_rows(gaps, gaps.shape)
        problem = Problem._make((*fields, *map(Fixed, present)))
        self._problem, tasks = Prepared(problem), self._tasks
        lanes = LONG_LANES * torch.float64.itemsize // slopes.itemsize
        pitch = width + -width % CACHE_LINE  # Then no pack of the scratch lies in two lines.
        self._scratch = Prepared(
            forward.Scratch(
                task_scratch(slopes, 3 * tasks, levels, pitch)[None, ..., :width],
                task_scratch(slopes, tasks, levels, pitch)[..., :width],
                task_scratch(slopes, tasks, 2, pitch)[..., :width],
                task_scratch(slopes, tasks, levels, 2, lanes),
                Fixed(lanes),
            )
        )

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        arguments = Prepared((samples, _three(state), _three(out), *self._steps))
        tasks = min(self._tasks, len(samples) * self._image[2])  # a band needs a row
        for is_tail in (0, 1):
            forward.step(tasks, self._problem, self._scratch, arguments, is_tail)

    def new_sums(self) -> State:
        slopes, *weights = self.inputs
        by_weight = (new_task_sums(weight, self._image, self._tasks) for weight in weights)
        return slopes.new_zeros(slopes.shape), *by_weight

    def transpose(self, sums: State | None) -> Transpose:
        moved = self.inputs[0].new_empty(self.inputs[0].shape)
        if sums is None:  # never touched, so any views of the right type will do
            views = [moved] * 4
        else:
            views = [sums[0], *(by_task(part, self._image, self._tasks) for part in sums[1:])]
        targets = Prepared(backward.Sums._make(views))

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            states = _three(state), following[0], _three(grad), _three(out)
            trail = Prepared(backward.Trail(*states, moved, *self._steps, int(sums is not None)))
            for stage in range(3):
                backward.step_backward(self._tasks, self._problem, trail, targets, stage)

        return run

    def measure(self, state: State) -> Tensor:
        """(2, B): the duality gap, and the energy above each pixel's least cost."""
        like, (batch, _, _, width) = self.inputs[0], self._image
        totals = task_scratch(like.new_empty(0, dtype=torch.float64), self._tasks, 2, batch, width)
        _measure(
            self._tasks,
            self._problem,
            _three(packed(state)),
            task_scratch(like, self._tasks, 6, width),
            totals,
        )
        return totals.sum((0, 3)).to(like.dtype)


def _three(state: State) -> State:
    """With one dual, it stands in for the absent one."""
    return state[0], state[1], state[-1]


# The rows of the scratch: the cumulative force and its least, the same of the slopes, and the sums.
_FORCE, _LEAST_FORCE, _COST, _LEAST_COST, _GAP, _ENERGY = range(6)


@inline
def _add_level(
    at: Columns, problem: Problem, state: tuple[View, ...], work: View, place: Any
) -> None:
    task, b, rows, q = place
    i, gap, energy = rows[0], work[task, _GAP, at], work[task, _ENERGY, at]
    is_level = q < state[0].shape[2]
    if is_level:
        force, slope = force_on(at, problem, state, b, i, q), problem.slopes[b, i, q, at]
        gap, energy = gap + force * state[0][b, i, q, at], energy + slope * state[0][b, i, q, at]
        if not problem.on_simplex.value:
            force, slope = work[task, _FORCE, at] + force, work[task, _COST, at] + slope
            work[task, _FORCE, at], work[task, _COST, at] = force, slope
        elif q == 0:
            work[task, _LEAST_FORCE, at], work[task, _LEAST_COST, at] = force, slope
        work[task, _LEAST_FORCE, at] = minimum(work[task, _LEAST_FORCE, at], force)
        work[task, _LEAST_COST, at] = minimum(work[task, _LEAST_COST, at], slope)
    for is_potts in range(2):
        if problem.has_potts.value if is_potts else problem.has_linear.value and is_level:
            across, down = jumps(at, state[0], b, rows, q, is_potts)
            dual = state[2] if is_potts else state[1]
            price = radius(at, problem, b, i, q, is_potts) * sqrt(across * across + down * down)
            gap += price - across * dual[b, i, q, 0, at] - down * dual[b, i, q, 1, at]
            energy += price
    if problem.has_smoothing.value and (is_level or not problem.on_simplex.value):
        p = (
            state[0][b, i, q, at]
            if problem.on_simplex.value
            else share_of(at, state[0], b, i, q, 1.0)
        )
        energy += problem.smoothing[b, i, at] * p * p * 0.5
    work[task, _GAP, at], work[task, _ENERGY, at] = gap, energy


@inline
def _finish_row(at: Columns, work: View, totals: View, task: int, b: int) -> None:
    totals[task, 0, b, at] += work[task, _GAP, at] - work[task, _LEAST_FORCE, at]
    totals[task, 1, b, at] += work[task, _ENERGY, at] - work[task, _LEAST_COST, at]
    for k in range(6):
        work[task, k, at] = 0.0


@Kernel
def _measure(
    task: int, tasks: int, problem: Problem, state: tuple[View, ...], work: View, totals: View
) -> None:
    batch, height, levels, width = state[0].shape
    for row in range(*share(task, tasks, batch * height)):
        b, i = divmod(row, height)
        for q in range(levels + 1):
            sweep(
                _add_level, width, problem, state, work, (task, b, (i, min(i + 1, height - 1)), q)
            )
        sweep(_finish_row, width, work, totals, task, b)
