"""The base of a solver of one's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._library.operation import one_operation
from proxtorch._tensors.batch import from_pairs, length, ratio, to_pairs
from proxtorch._weights.placeholders import Placeholder
from proxtorch.compiler import as_foreign
from proxtorch.functional._operator import as_parameter
from proxtorch.solvers._binding import Moment, bind, checked, moments
from proxtorch.solvers._driver import Callback, Iteration, Result, Run, Solver, State, Step
from proxtorch.solvers._rounding import ULPS

#: A tensor, or a tuple of tensors, which may be a named one.
OwnState = Any


class IterativeSolver(Solver, ABC):
    """The base of your own algorithm. Write `update`, and perhaps `start`, `energy` and `residual`.

    It then runs unrolled or to a tolerance, with gradients either way, on fused kernels, and inside
    `Unrolled`. The state is a tensor, or a tuple of them whose first is the solution. Each has the
    batch first. Terms and operators that are attributes get their `INPUT` and `Input`s filled in.

    Args:
        weights: Numbers or tensors that are not negative, or `Schedule`s, by name. The methods read
            each as an attribute, which is a tensor of z's precision on z's device.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient, by default `tol`.
        anderson: In a run to a tolerance, extrapolate from this many of the last looks at the
            residual, such as 5. `update` must then cope with any state.
        learn: Which of the weights are trainable.

    Examples:
        >>> class Heron(solvers.IterativeSolver):
        ...     def update(self, x, z, k):
        ...         return (x + z / x) / 2
        >>> Heron()(torch.tensor([[4.0, 9.0]]))
        tensor([[2., 3.]])
    """

    def __init__(
        self,
        weights: Mapping[str, Number | Placeholder] | None = None,
        *,
        iterations: int | None = None,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        anderson: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol, anderson)
        for name in weights or {}:
            if hasattr(self, name):
                raise ValueError(f"weights must not have the name {name!r}, which the solver uses")
        self._add_weights(learn, **{k: (x, NONNEGATIVE) for k, x in (weights or {}).items()})

    def start(self, z: Tensor) -> OwnState:
        """The first state, by default z itself."""
        return z

    @abstractmethod
    def update(self, state: OwnState, z: Tensor, k: Step) -> OwnState:
        """The state after step number k, counted from 0. It must change none of its arguments.

        While the compiler follows it, k is a tensor. The implicit gradient is that of step 0.
        """

    def energy(self, state: OwnState, z: Tensor) -> Tensor:
        """The objective's value, shape (B,). It is only reported, and is 0 by default."""
        return z.real.new_zeros(len(z))

    def residual(self, previous: OwnState, state: OwnState, z: Tensor) -> Tensor:
        """What `tol` bounds, shape (B,).

        By default it is the last step's length over the distance from the start, for the part of
        the state where that is largest. That shows that the steps have settled, not that the
        energy is least: give a duality gap here if you have one.
        """
        shares = []
        for first, old, new in zip(*map(_parts, (self.start(z), previous, state)), strict=True):
            rounding = ULPS * torch.finfo(new.dtype).eps * new.abs()
            shares.append(ratio(length(((new - old).abs() - rounding).relu()), length(new - first)))
        return reduce(torch.maximum, shares)

    @one_operation
    def forward(self, z: Tensor, *, init: State | None = None, **inputs: Number) -> Tensor:
        """The solution. `inputs` fill the `Input`s, and `init` is an earlier result's `.state`."""
        return self._answer(self._prepare(z, inputs), init)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
        **inputs: Number,
    ) -> Result:
        """Like calling the solver, with diagnostics."""
        return self._result(self._prepare(z, inputs), init, history, callback)

    def _prepare(self, z: Tensor, inputs: Mapping[str, Number]) -> Run:
        data = checked("z", z)
        *earlier, last = moments(self, self.iterations)
        iteration = _Own(self, data, inputs, last)
        iteration.prelude = [partial(_Own, self, data, inputs, moment) for moment in earlier]
        return Run(iteration, iteration.first, partial(iteration.answer, z))


class _Own(Iteration):
    """The driver's state is a plain tuple of real tensors."""

    def __init__(
        self, solver: IterativeSolver, z: Tensor, inputs: Mapping[str, Number], moment: Moment
    ) -> None:
        self.solver, self.z = bind(solver, z, inputs, moment), z
        for name in solver._ranges.keys() | solver._placeholders.keys():
            self.solver._replace_weight(
                name, as_parameter(name, (self.solver._weight(name), None), z)
            )
        self._like = self.solver.start(z)
        parts = _parts(self._like)
        if not parts or not all(
            isinstance(x, Tensor) and x.shape[:1] == z.shape[:1] for x in parts
        ):
            raise TypeError(
                "start must give a tensor or a tuple of them, each with z's batch first"
            )
        self.first = self._packed(self._like)

    def step(self, state: State, k: Step) -> State:
        with as_foreign(self.solver, state[0]):
            return self._packed(self.solver.update(self._unpacked(state), self.z, k))

    def residual(self, previous: State, state: State) -> Tensor:
        return self.solver.residual(self._unpacked(previous), self._unpacked(state), self.z)

    def energy(self, state: State) -> Tensor:
        return self.solver.energy(self._unpacked(state), self.z)

    def unfused(self) -> str:
        return f"{type(self.solver).__name__}.update"

    def lengthen(self, factor: Tensor) -> bool:
        if has_step := "step" in self.solver._ranges:
            self.solver._replace_weight("step", self.solver.step * factor.to(self.solver.step))
        return has_step

    def answer(self, z: Tensor, state: State) -> Tensor:
        x = _parts(self._unpacked(state))[0]
        return x if x.is_complex() else x.to(z.real.dtype)

    def _packed(self, state: OwnState) -> State:
        parts, expected = _parts(state), _parts(self._like)
        found, wanted = (
            [(tuple(x.shape), x.dtype) if isinstance(x, Tensor) else x for x in each]
            for each in (parts, expected)
        )
        if found != wanted:
            raise ValueError(f"update must give a state like start's, {wanted}; got {found}")
        rows = (x[:, None] if x.ndim == 1 else x for x in parts)
        return tuple(to_pairs(x) if x.is_complex() else x for x in rows)

    def _unpacked(self, state: State) -> OwnState:
        pairs = zip(state, _parts(self._like), strict=True)
        parts = [
            (from_pairs(x) if like.is_complex() else x).reshape(like.shape) for x, like in pairs
        ]
        if isinstance(self._like, Tensor):
            return parts[0]
        return self._like._make(parts) if hasattr(self._like, "_make") else tuple(parts)


def _parts(state: OwnState) -> State:
    return tuple(state) if isinstance(state, tuple | list) else (state,)
