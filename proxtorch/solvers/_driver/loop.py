"""Stepping without gradients, in a constant number of states."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._runtime.context import refuse_recording
from proxtorch._tensors.batch import lead
from proxtorch.kernels._fused import packed
from proxtorch.solvers._driver.anderson import Anderson
from proxtorch.solvers._driver.buffers import buffers_like
from proxtorch.solvers._driver.dispatch import Compiled
from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State


class Stepper:
    """Advances a state, in one or two buffers if the step is fused, and never writes the start."""

    def __init__(self, compiled: Compiled, start: State, steps: int = 0, anderson: int = 0) -> None:
        """`anderson` is the number of looks that `adapt` extrapolates from."""
        self._memory = anderson
        self._anderson: Anderson | None = None
        self.compiled, self.iteration, self.steps = compiled, compiled.iteration, steps
        self.state = tuple(x.detach() for x in start) if compiled.fused is None else packed(start)
        self.previous = self.state
        self._stopped: Tensor | None = None
        self._samples: Tensor | None = None
        self._buffers: list[State] = []

    def advance(self, count: int = 1) -> Progress:
        """`count` is at most the fused step's depth."""
        fused = self.compiled.fused
        if fused is not None:
            following = self._spare(fused.in_place)
            fused.advance(
                self.state, following, self._samples, range(self.steps, self.steps + count)
            )
        else:
            following = self._unless_stopped(self.compiled.step(self.state, self.steps))
        return self._arrive(following, count)

    def _arrive(self, state: State, count: int) -> Progress:
        self.previous, self.state = self.state, state
        self.steps += count
        return self.progress()

    def advance_to(self, steps: int, callback: Callback | None, is_last: bool = False) -> Progress:
        """Unless this `is_last` of the run, a last single step leaves what the residual needs."""
        fused, reported = self.compiled.fused, None
        depth = 1 if fused is None or callback is not None else fused.depth()
        leaps_end = steps if is_last or self.iteration.certifies else steps - 1
        leap = range(self.steps, leaps_end if fused is None and callback is None else 0)
        if following := self.compiled.leap(self.state, leap):
            self._arrive(self._unless_stopped(following), len(leap))
        while self.steps < steps:
            left = max(leaps_end - self.steps, 1)
            reported = self.advance(math.ceil(left / math.ceil(left / depth)))
            if callback is not None:
                callback(reported)
        return reported or self.progress()  # the callback may have computed the residual

    def progress(self) -> Progress:
        return Progress(self.compiled, self.steps, self.previous, self.state)

    def adapt(self) -> None:
        if self.iteration.adapt(self.state, self.steps):
            self.compiled, self._anderson = Compiled(self.iteration, self.state), None
        if self._anderson is not None:
            self.state = packed(self._unless_stopped(self._anderson.jump(self.state)))
        elif self._memory and self.steps % self.iteration.check_every == 0:
            self._anderson = Anderson(self._memory, self.state, self.iteration.units(self.state))

    def stop(self, stopped: Tensor) -> None:
        """Leave these samples as they are from now on."""
        self._stopped = stopped
        self._samples = (~stopped).nonzero()[:, 0]
        for buffer in self._buffers:
            self._copy_stopped(buffer)

    def _unless_stopped(self, following: State) -> State:
        if self._stopped is None:
            return following
        pairs = zip(self.state, following, strict=True)
        return tuple(torch.where(lead(self._stopped, old), old, new) for old, new in pairs)

    def _spare(self, in_place: bool) -> State:
        for buffer in self._buffers:
            if in_place or buffer is not self.state:
                return buffer
        self._buffers.append(buffers_like(self.state, len(self._buffers)))
        self._copy_stopped(self._buffers[-1])
        return self._buffers[-1]

    def _copy_stopped(self, buffer: State) -> None:
        if self._stopped is not None and buffer is not self.state:
            for spare, part in zip(buffer, self.state, strict=True):
                spare[self._stopped] = part[self._stopped]


@torch.no_grad()
def run_fixed(stepper: Stepper, steps: int, callback: Callback | None) -> State:
    stepper.advance_to(stepper.steps + steps, callback, is_last=True)
    return stepper.state


@torch.no_grad()
def run_to_tolerance(
    stepper: Stepper, tol: float, max_iter: int, callback: Callback | None
) -> tuple[Tensor, Tensor]:
    """Step each sample until its own residual is within `tol`; return step counts and residuals."""
    refuse_recording("a run to a tolerance", "pass iterations=K, or use torch.compile")
    like, iteration = stepper.state[0], stepper.iteration
    counts = torch.zeros(len(like), dtype=torch.long, device=like.device)
    residuals = like.new_full((len(like),), torch.inf)
    stopped = torch.zeros_like(counts, dtype=torch.bool)
    for steps in _looks(iteration, stepper.steps, max_iter):
        progress = stepper.advance_to(steps, callback)
        least = stepper.compiled.least_residual(stepper.previous, stepper.state)
        if least is not None and steps < max_iter and (stopped | (least > tol)).all():
            stepper.adapt()
            continue
        residuals = torch.where(stopped, residuals, progress.residual)
        counts = torch.where(stopped, counts, steps)
        finished = (residuals <= tol) | residuals.isnan()
        if finished.all():
            break
        if not torch.equal(finished, stopped):
            stopped = finished
            stepper.stop(stopped)
        stepper.adapt()
    return counts, residuals


def _looks(iteration: Iteration, first: int, max_iter: int) -> Iterator[int]:
    """When to test the residual. The first look lets a warm start at the solution end at once."""
    steps = first if iteration.certifies else first + 1
    while steps < max_iter:
        yield steps
        steps += iteration.check_every - steps % iteration.check_every
    yield max_iter
