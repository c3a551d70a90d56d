"""Choosing how an iteration's steps run: as one kernel, as several, or in plain PyTorch."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from copy import copy

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, not_forced, refuse_unfused
from proxtorch._runtime.context import is_hollow, stepping
from proxtorch._runtime.gate import obstacle
from proxtorch.compiler import Loop, Relay, Signature, Traced, Untraceable, can_fuse, trace
from proxtorch.kernels._fused import OneByOne
from proxtorch.solvers._driver.iteration import Iteration, State

Fused = Loop | OneByOne

# Fewer steps would not repay setting up a relay.
_FEWEST_RELAYED = 4


class Compiled:
    """An iteration as it is now, for states like the given one. Make another if it changes."""

    def __init__(self, iteration: Iteration, state: State) -> None:
        self.iteration, by_hand = iteration, iteration.fused()
        #: Whole steps on the driver's own buffers, if nothing lies between their parts.
        self.fused: Fused | None = None
        self._looks = 0
        self._relay: Relay | None = None
        self._may_relay = True
        self._step: Traced | None = None
        self._measures: dict[object, Traced | None] = {}
        fault = f"no kernel has passed its trial for {state[0].dtype} on {state[0].device}"
        if by_hand is not None:
            self.fused = None if obstacle(*state, *by_hand.inputs) else OneByOne(by_hand)
        elif can_fuse(*state):
            arguments: list[Tensor | Signature] = [*state, Signature((), state[0].dtype)]
            try:
                self._step = trace(
                    lambda *x: iteration.step(x[:-1], x[-1]), arguments, state[0].device
                )
                self.fused = Loop.of(self._step, state)
            except Untraceable as reason:
                fault = str(reason)
        # No step is computed for an empty batch, or when torch.compile asks for shapes.
        is_real = state[0].numel() > 0 and not is_hollow(state[0])
        if current_backend() == "fused" and is_real and not (self.fused or self._step):
            if cause := obstacle(*state, *(() if by_hand is None else by_hand.inputs)):
                refuse_unfused(f"a solver's step on {cause}")
            if what := iteration.unfused():
                refuse_unfused(f"{what}, as {fault}")

    def step(self, state: State, k: int) -> State:
        """One differentiable step, in new tensors."""
        with nullcontext() if state[0].is_cpu else stepping():
            if self._step is None:
                return self.iteration.step(state, k)
            number = state[0].new_full((), k) if self._step.uses(len(state)) else None
            return self._step(*state, number)

    def leap(self, state: State, steps: range) -> State | None:
        """The state after these steps without gradients, if that is quicker than one by one."""
        if self._step is None or len(steps) < _FEWEST_RELAYED:
            return None
        with nullcontext() if state[0].is_cpu else stepping():
            if self._may_relay and self._relay is None:
                self._relay = Relay.of(self._step, state)
                self._may_relay = self._relay is not None
            return None if self._relay is None else self._relay.advance(state, steps)

    def may_need_gradients(self) -> bool:
        """For anything other than the state."""
        if self.fused is not None:
            return any(x.requires_grad for x in self.fused.inputs)
        return self._step is None or self._step.may_need_gradients

    def frozen(self) -> "Compiled":
        """A copy whose kernels give no gradients but the state's."""
        twin = copy(self)
        twin._step = self._step and self._step.detached()
        return twin

    def residual(self, previous: State, state: State) -> Tensor:
        self._looks += 1
        if self._looks <= self.iteration.plain_looks:
            with not_forced():
                return self.iteration.residual(previous, state)
        return self._measured(self.iteration.residual, previous, state)

    def least_residual(self, previous: State, state: State) -> Tensor | None:
        if type(self.iteration).least_residual is Iteration.least_residual:
            return None
        return self._measured(self.iteration.least_residual, previous, state)

    def energy(self, state: State) -> Tensor:
        return self._measured(self.iteration.energy, state)

    def _measured(self, measure: Callable[..., Tensor], *states: State) -> Tensor:
        """A method of the iteration, by kernels wherever its steps have them."""
        size, parts = len(states[0]), [part for state in states for part in state]

        def on_parts(*parts: Tensor) -> Tensor:
            return measure(*(parts[k : k + size] for k in range(0, len(parts), size)))

        if measure not in self._measures:
            self._measures[measure] = None
            if self._step or self.fused:
                with suppress(Untraceable), torch.no_grad():
                    self._measures[measure] = trace(on_parts, parts, parts[0].device)
        traced = self._measures[measure]
        with not_forced():
            return on_parts(*parts) if traced is None else traced(*parts)[0]
