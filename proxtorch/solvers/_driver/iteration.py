"""What an algorithm states about itself, and what an observer sees of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from proxtorch.kernels._fused import FusedStep, State


class Iteration(ABC):
    """A fixed-point iteration on a tuple of tensors whose first dimension is the batch."""

    #: Steps between two looks at the residual, which can cost more than a step.
    check_every = 10
    #: Whether the residual needs no previous state, as with a duality gap.
    certifies = False

    @abstractmethod
    def step(self, state: State, k: int) -> State:
        """The state after step number k, counted from 0, in plain differentiable PyTorch."""

    @abstractmethod
    def residual(self, previous: State, state: State) -> Tensor:
        """How far each sample is from a solution, after the step from `previous` to `state`."""

    @abstractmethod
    def energy(self, state: State) -> Tensor:
        """Each sample's objective value."""

    def least_residual(self, previous: State, state: State) -> Tensor | None:
        """A cheap lower bound of `residual`, which spares it while it must be too large."""
        return None

    def fused(self) -> FusedStep | None:
        """The same step as a kernel, if there is one for this device and back end."""
        return None

    def unfused(self) -> str | None:
        """Where `fused` gives nothing, the term, operator or option that has no kernel.

        It is None if `step` itself calls kernels, around an operator or a sum that lies between.
        """
        return f"the steps of {type(self).__name__}"

    def adapt(self, state: State, steps: int) -> None:  # noqa: B027
        """Retune the step sizes, at a look at the residual in a run to a tolerance."""

    def lengthen(self, factor: Tensor) -> bool:
        """Multiply the primal step, and say whether this algorithm lets it be chosen."""
        return False

    def units(self, state: State) -> State | None:
        """A size for each part of the state, in which their changes are comparable, if known."""
        return None

    def settled(self) -> "Iteration":
        """An iteration with the same solutions and no schedule, to differentiate implicitly."""
        return self


class Progress:
    """What a callback gets after each step. `residual` and `energy` are computed if read.

    The solver reuses the memory of `state`: clone what you keep, and write to none of it.
    """

    def __init__(self, iteration: Iteration, steps: int, previous: State, state: State) -> None:
        self.iterations = steps
        self.state = state
        self._iteration = iteration
        self._previous = previous

    @cached_property
    def residual(self) -> Tensor:
        return self._iteration.residual(self._previous, self.state)

    @cached_property
    def energy(self) -> Tensor:
        return self._iteration.energy(self.state)


Callback = Callable[[Progress], object]
