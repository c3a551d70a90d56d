"""What the solver driver asks of a fused step."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

State = tuple[Tensor, ...]
#: (state, following, grad, out) pulls the cotangent `grad` of `following` back into `out`.
Transpose = Callable[[State, State, State, State], None]


class FusedStep(Protocol):
    """One step of an iteration and its transpose, on contiguous buffers that the driver owns."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The tensors, other than the state, that gradients reach."""

    def forward(self, state: State, out: State, samples: Tensor) -> None:
        """Write the next state of the listed samples into `out`."""

    def new_sums(self) -> State:
        """Zeroed sums for `transpose`, each reducing to its input's gradient by `sum_to_size`."""

    def transpose(self, sums: State | None) -> Transpose:
        """The step's vector-Jacobian product, which adds the inputs' part to `sums` if given."""
