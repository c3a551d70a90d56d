"""What may stand in a weight's place until a solver fills it in."""

from dataclasses import dataclass
from numbers import Real

from proxtorch._checks.arguments import POSITIVE, check_count

#: The solvers' calls have arguments of these names.
_RESERVED = "self", "z", "start", "init", "history", "callback"


@dataclass(frozen=True)
class Input:
    """In place of a term's or an operator's tensor: the solver's keyword argument of this name.

    In a class of your own, any attribute may be one. `INPUT` stands for the first argument.

    Args:
        name: That of the keyword argument.

    Examples:
        >>> fit = terms.SquaredError(terms.INPUT) @ linops.Diagonal(terms.Input("mask"))
        >>> layer = solvers.CondatVu(fit + terms.L1(0.1) @ linops.Differences(), iterations=20)
        >>> layer(torch.rand(2, 1, 8, 8), mask=torch.rand(2, 1, 8, 8) > 0.5).shape
        torch.Size([2, 1, 8, 8])
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(
                f"name must be one that a keyword argument can have, got {self.name!r}"
            )
        if self.name in _RESERVED:
            raise ValueError(f"name must not be {self.name!r}, which the solvers' calls use")


@dataclass(frozen=True)
class Schedule:
    """In place of a solver's `step` or of any weight: a number that changes from step to step.

    It goes from `first` to `last` by one factor a step, and then stays there.

    Args:
        first: Its value in the first step, which is positive.
        last: Its value from step number `steps` on, which is positive.
        steps: By default the solver's `iterations`, or 20 in a run to a tolerance.

    Examples:
        >>> objective = terms.SquaredError(terms.INPUT) + terms.L1(solvers.Schedule(1.0, 0.25))
        >>> solvers.ForwardBackward(objective, iterations=5)(torch.ones(1, 2))
        tensor([[0.7500, 0.7500]])
    """

    first: float
    last: float
    steps: int | None = None

    def __post_init__(self) -> None:
        for name, value in (("first", self.first), ("last", self.last)):
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a Python number, got {type(value).__name__}")
            POSITIVE.check(name, value)
        if self.steps is not None:
            check_count("steps", self.steps, 1)

    def _at(self, k: int, usual_steps: int) -> float:
        """Its value in step number k, counted from 0."""
        end = (self.steps or usual_steps) - 1
        return self.last if k >= end else self.first * (self.last / self.first) ** (k / end)


Placeholder = Input | Schedule
