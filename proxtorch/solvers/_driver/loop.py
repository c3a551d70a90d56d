"""Stepping without gradients, in a constant number of states."""

from collections.abc import Iterator

import torch
from torch import Tensor

from proxtorch._batch import lead
from proxtorch._context import refuse_recording, stepping
from proxtorch.kernels._fused import FusedStep, packed
from proxtorch.solvers._driver.buffers import buffers_like
from proxtorch.solvers._driver.dispatch import admitted, check_plain_step
from proxtorch.solvers._driver.iteration import Callback, Iteration, Progress, State


class Stepper:
    """Advances a state, in one or two buffers if the step is fused, and never writes the start."""

    def __init__(
        self, iteration: Iteration, fused: FusedStep | None, start: State, steps: int = 0
    ) -> None:
        fused = admitted(fused, start)
        self.state = tuple(x.detach() for x in start) if fused is None else packed(start)
        self.previous = self.state
        self.steps = steps
        self.iteration = iteration
        self._fused = fused
        self._samples = torch.arange(len(start[0]), device=start[0].device)
        self._stopped: Tensor | None = None
        count = 0 if fused is None else 1 if getattr(fused, "in_place", False) else 2
        self._buffers = [buffers_like(start, k) for k in range(count)]

    def advance(self) -> Progress:
        if self._fused is not None:
            following = self._buffers[self.steps % len(self._buffers)]
            self._fused.forward(self.state, following, self._samples, self.steps)
        else:
            check_plain_step(self.iteration, self.state)
            with stepping():
                following = self.iteration.step(self.state, self.steps)
            if self._stopped is not None:
                following = tuple(
                    torch.where(lead(self._stopped, old), old, new)
                    for old, new in zip(self.state, following, strict=True)
                )
        self.previous, self.state = self.state, following
        self.steps += 1
        return self.progress()

    def advance_to(self, steps: int, callback: Callback | None) -> Progress:
        leap = getattr(self._fused, "leap", None) if callback is None else None
        reported = None
        while self.steps < steps:
            if leap and any(self.state is buffer for buffer in self._buffers):
                spare = self._buffers[self.steps % 2]
                self.steps += leap(self.state, spare, self._samples, self.steps, steps - self.steps)
                self.previous, self.state = (self._buffers[(self.steps + k) % 2] for k in (0, 1))
            elif callback is None:
                self.advance()
            else:
                callback(reported := self.advance())
        return reported or self.progress()  # the callback may have computed the residual

    def progress(self) -> Progress:
        return Progress(self.iteration, self.steps, self.previous, self.state)

    def stop(self, stopped: Tensor) -> None:
        """Leave these samples as they are from now on."""
        self._stopped = stopped
        self._samples = (~stopped).nonzero()[:, 0]
        for buffer in self._buffers:
            if buffer is not self.state:
                for spare, part in zip(buffer, self.state, strict=True):
                    spare[stopped] = part[stopped]


@torch.no_grad()
def run_fixed(stepper: Stepper, steps: int, callback: Callback | None) -> State:
    stepper.advance_to(stepper.steps + steps, callback)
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
    for steps in _looks(iteration, max_iter):
        progress = stepper.advance_to(steps, callback)
        least = iteration.least_residual(stepper.previous, stepper.state)
        if least is not None and steps < max_iter and (stopped | (least > tol)).all():
            iteration.adapt(stepper.state, steps)
            continue
        residuals = torch.where(stopped, residuals, progress.residual)
        counts = torch.where(stopped, counts, steps)
        finished = (residuals <= tol) | residuals.isnan()
        if finished.all():
            break
        if not torch.equal(finished, stopped):
            stopped = finished
            stepper.stop(stopped)
        iteration.adapt(stepper.state, steps)
    return counts, residuals


def _looks(iteration: Iteration, max_iter: int) -> Iterator[int]:
    """When to test the residual. The first look lets a warm start at the solution end at once."""
    steps = 0 if iteration.certifies else 1
    while steps < max_iter:
        yield steps
        steps += iteration.check_every - steps % iteration.check_every
    yield max_iter
