"""What the solver driver asks of a fused step, and how a plain step can call one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.gate import ordinary
from proxtorch._tensors.autodiff import Context, first_order_only

State = tuple[Tensor, ...]
#: (state, following, grad, out, k) pulls the cotangent `grad` of `following` back into `out`.
Transpose = Callable[[State, State, State, State, int], None]
#: As a formula's target: that output is not wanted.
SKIP = 0


class Add(NamedTuple):
    """As a formula's target: add to this, and do not overwrite it."""

    image: Any


class FusedStep(Protocol):
    """One step of an iteration and its transpose, on contiguous buffers that the driver owns.

    One that sets `in_place` may be given its own state as `out`. Its residual then cannot use the
    previous state.
    """

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The tensors, other than the state, that gradients reach."""

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        """Write the state after step number k, for the listed samples, into `out`."""

    def new_sums(self) -> State:
        """Zeroed sums for `transpose`, each reducing to its input's gradient by `sum_to_size`."""

    def transpose(self, sums: State | None) -> Transpose:
        """The step's vector-Jacobian product, which adds the inputs' part to `sums` if given."""


class OneByOne:
    """A `FusedStep` in the form of the compiler's `Loop`, which the driver runs."""

    needs_following = True

    def __init__(self, step: FusedStep) -> None:
        self._step, self.inputs = step, step.inputs
        self.in_place: bool = getattr(step, "in_place", False)
        self._every: Tensor | None = None
        self._transposes: dict[bool, tuple[State | None, Transpose]] = {}

    def can_pull_back(self, is_implicit: bool = False) -> bool:
        return True

    def depth(self, backward: bool = False) -> int:
        return 1

    def advance(self, state: State, out: State, samples: Tensor | None, steps: range) -> None:
        if self._every is None:
            self._every = torch.arange(len(state[0]), device=state[0].device)
        self._step.forward(state, out, self._every if samples is None else samples, steps.start)

    def new_sums(self) -> State:
        return self._step.new_sums()

    def pull_back(
        self,
        state: State,
        following: State | None,
        grad: State,
        out: State,
        steps: range,
        sums: State | None,
        is_settled: bool = False,
    ) -> None:
        assert following is not None
        known = self._transposes.get(sums is None)
        if known is None or known[0] is not sums:
            known = self._transposes[sums is None] = sums, self._step.transpose(sums)
        known[1](state, following, grad, out, steps.start)

    def gradients(self, sums: State) -> list[Tensor | None]:
        self._transposes.clear()
        return [total.sum_to_size(x.shape) for total, x in zip(sums, self.inputs, strict=True)]


def packed(state: State) -> State:
    """Detached and in ordinary memory, with contiguous rows."""
    return tuple(x if x.stride(-1) == 1 else x.contiguous() for x in map(ordinary, state))


def call_fused(make: Callable[[State], FusedStep], inputs: State, state: State, k: int) -> State:
    """One differentiable step of `make(inputs)`, for inputs that change from step to step."""
    return _Call.apply(make, k, len(inputs), *inputs, *state)


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, make: Any, k: int, count: int, *tensors: Tensor) -> State:
        state = packed(tensors[count:])
        following = tuple(x.new_empty(x.shape) for x in state)
        samples = torch.arange(len(state[0]), device=state[0].device)
        make(tuple(map(ordinary, tensors[:count]))).forward(state, following, samples, k)
        ctx.make, ctx.k, ctx.count, ctx.backend = make, k, count, current_backend()
        ctx.save_for_backward(*tensors, *following)
        return following

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved, size = ctx.saved_tensors, len(grads)
        inputs, state, following = saved[: ctx.count], saved[ctx.count : -size], saved[-size:]
        with torch.no_grad(), resumed(ctx.backend):
            state, following, grad = packed(state), packed(following), packed(grads)
            step = ctx.make(tuple(map(ordinary, inputs)))
            out, sums = tuple(x.new_empty(x.shape) for x in state), step.new_sums()
            step.transpose(sums)(state, following, grad, out, ctx.k)
            totals = [s.sum_to_size(x.shape) for s, x in zip(sums, inputs, strict=True)]
        return None, None, None, *first_order_only([*totals, *out], [*grads, *saved[:-size]])
