"""Minimising a data term and a quadratic penalty by preconditioned conjugate gradients."""

from copy import copy
from typing import Protocol

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead, ratio, total
from proxtorch.kernels._pointwise import nonzero
from proxtorch.models._restoration.observation import Observation
from proxtorch.solvers._driver import Iteration, State, Step

# About the share of its weight that a penalty has on the diagonal of its Hessian.
_DIAGONAL = 0.8
# The gradient is excused this many last digits of the image.
_LAST_DIGITS = 4


class Quadratic(Protocol):
    @property
    def weight(self) -> Tensor:
        """At the image's rank. It bounds the Hessian from above."""

    def __call__(self, x: Tensor) -> Tensor: ...
    def gradient(self, x: Tensor) -> Tensor: ...
    def bend(self, change: Tensor) -> Tensor: ...


class ConjugateGradients(Iteration):
    """The state is u, the energy's negative gradient, and the direction of the next step.

    The penalty's Hessian is at least `convexity` times its weight.
    """

    certifies, check_every = True, 4

    def __init__(self, seen: Observation, penalty: Quadratic, convexity: float) -> None:
        self.seen, self.penalty, self._is_settled = seen, penalty, False
        #: The data term's Hessian is at most this, and without an operator it is just this.
        self._most = seen.known if seen.operator is None else seen.gain.square()
        self._least = convexity * penalty.weight + (seen.known if seen.operator is None else 0)
        self._scale = 1 / (self._most + _DIAGONAL * penalty.weight)

    def start(self, u: Tensor) -> State:
        force = self._force(u)
        return u, force, self._scale * force

    def step(self, state: State, k: Step) -> State:
        u, force, direction = state
        if self._is_settled:
            return u + _DIAGONAL * self._scale * self._force(u), 0 * force, 0 * direction
        response = self._back(self.seen.predict(direction)) + self.penalty.bend(direction)
        size = self._size(force)
        # Below rounding, a step would divide nothing by nothing, and so would its gradient.
        is_moving = size > self._size(self._rounding(u)) / _LAST_DIGITS**4
        length = (
            is_moving * size / torch.where(is_moving, nonzero(self._dot(direction, response)), 1)
        )
        force = force - length * response
        recall = is_moving * self._size(force) / torch.where(is_moving, size, 1)
        return u + length * direction, force, self._scale * force + recall * direction

    def settled(self) -> Iteration:
        plain = copy(self)
        plain._is_settled = True
        return plain

    def energy(self, state: State) -> Tensor:
        return self.seen.misfit(state[0]) + self.penalty(state[0])

    def residual(self, previous: State, state: State) -> Tensor:
        """By strong convexity, a bound on the share of the energy that is above the least."""
        force = (self._force(state[0]).abs() - self._rounding(state[0])).relu()
        return ratio(total(force.square() / self._least) / 2, self.energy(state))

    def unfused(self) -> str:
        return "the learned prior's conjugate gradients"

    def _force(self, u: Tensor) -> Tensor:
        return self._back(self.seen.z - self.seen.predict(u)) - self.penalty.gradient(u)

    def _back(self, error: Tensor) -> Tensor:
        seen, error = self.seen, self.seen.known * error
        return (
            error if seen.operator is None else seen.operator._adjoint_of(error, seen.start.shape)
        )

    def _rounding(self, u: Tensor) -> Tensor:
        return _LAST_DIGITS * torch.finfo(u.dtype).eps * u.abs() / self._scale

    def _size(self, force: Tensor) -> Tensor:
        return self._dot(force, self._scale * force)

    @staticmethod
    def _dot(a: Tensor, b: Tensor) -> Tensor:
        return lead(total(a * b), a)
