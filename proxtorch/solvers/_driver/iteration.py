"""What an algorithm states about itself, and what an observer sees of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

from torch import Tensor

from proxtorch.kernels._fused import FusedStep, State

#: A step's number, counted from 0. While the step is being traced, it is a tensor.
Step = int | Tensor


def at_most(k: Step, limit: int) -> Step:
    return k.clamp_max(limit) if isinstance(k, Tensor) else min(k, limit)


class Iteration(ABC):
    """A fixed-point iteration on a tuple of tensors whose first dimension is the batch."""

    #: Steps between two looks at the residual, which can cost more than a step.
    check_every = 10
    #: Whether the residual needs no previous state, as with a duality gap.
    certifies = False
    #: How often the residual is computed in plain PyTorch before it is thought worth compiling.
    plain_looks = 0
    #: Each makes the iteration for one of the first steps, in which a schedule has other weights.
    prelude: Sequence[Callable[[], "Iteration"]] = ()
    #: The steps to take where the user has fixed none, if it has no solution to run to.
    own_length: int | None = None

    @abstractmethod
    def step(self, state: State, k: Step) -> State:
        """The state after step number k, as a pure function in differentiable PyTorch.

        The compiler traces it once a run, and again whenever `adapt` has changed something.
        """

    @abstractmethod
    def residual(self, previous: State, state: State) -> Tensor:
        """How far each sample is from a solution, after the step from `previous` to `state`."""

    @abstractmethod
    def energy(self, state: State) -> Tensor:
        """Each sample's objective value."""

    def least_residual(self, previous: State, state: State) -> Tensor:
        """A cheap lower bound of `residual`, which spares it while it must be too large."""
        return state[0].new_zeros(len(state[0]))

    def fused(self) -> FusedStep | None:
        """The same step as a hand-written kernel, where that beats the compiled one."""
        return None

    def unfused(self) -> str | None:
        """Where `fused` gives nothing, the term, operator or option that has no kernel.

        It is None if `step` itself calls kernels, around an operator or a sum that lies between.
        """
        return f"the steps of {type(self).__name__}"

    def adapt(self, state: State, steps: int) -> bool:
        """Retune the steps at a look in a run to a tolerance, and say whether anything changed."""
        return False

    def lengthen(self, factor: Tensor) -> bool:
        """Multiply the primal step, and say whether this algorithm lets it be chosen."""
        return False

    def units(self, state: State) -> State | None:
        """A size for each part of the state, in which their changes are comparable, if known."""
        return None

    def settled(self) -> "Iteration":
        """An iteration with the same solutions and no schedule, to differentiate implicitly."""
        return self


class _Measures(Protocol):
    def residual(self, previous: State, state: State) -> Tensor: ...
    def energy(self, state: State) -> Tensor: ...


class Progress:
    """What a callback gets after each step. `residual` and `energy` are computed if read.

    The solver reuses the memory of `state`: clone what you keep, and write to none of it.

    `iterations` is the number of steps so far. The solver makes these; you do not.

    Examples:
        >>> energies = []
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1()
        >>> layer = solvers.ForwardBackward(objective, step=0.5, iterations=3)
        >>> z = torch.tensor([[2.0]])
        >>> _ = layer.solve(z, callback=lambda p: energies.append(p.energy.item()))
        >>> energies
        [1.625, 1.53125, 1.5078125]
    """

    def __init__(self, iteration: _Measures, steps: int, previous: State, state: State) -> None:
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
