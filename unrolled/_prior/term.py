"""The convex penalty that the network sets from one estimate."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._tensors.batch import lead, total
from proxtorch.functional._operator import as_parameter
from proxtorch.linops._normal import solve_iteratively
from proxtorch.terms import Term
from unrolled._prior.denoising import in_noise_units
from unrolled._prior.network import BeliefNetwork
from unrolled._prior.views import View

#: The share of the penalty that pulls to the denoised estimate, which makes it strongly convex.
DAMPING = 0.3


class PriorTerm(Term):
    """weight·((1 − μ)·φ(u) + μ·½‖u − d‖²), with φ as in denoising, d its result and μ `DAMPING`.

    `level` and `weight` have one value or one a sample. The estimate may have a multiple of the
    network's channels, as a complex image's real and imaginary parts do.
    """

    _is_opaque = True

    def __init__(
        self, network: BeliefNetwork, estimate: Tensor, level: Tensor, weight: Tensor, view: int
    ) -> None:
        super().__init__()
        self.estimate, self.weight = estimate, lead(weight, estimate)
        self._channels, self._view = network.channels, View(view, network.patch, estimate.shape[2:])
        extended = self._view.mirrored(
            self._apart(in_noise_units(estimate, estimate, lead(level, estimate)))
        )
        self.synthesis = network.synthesis(extended)
        coefficients = self.synthesis.adjoint(extended)
        self.firmness, centre = network(coefficients)
        levels = level.flatten().expand(len(estimate)).repeat_interleave(self._parts())
        #: Ku − c at the estimate. The margin beyond the border stays the estimate's reflection.
        self.excess = lead(levels, centre) * (coefficients - centre)
        #: ∇φ at the estimate.
        self.noise = self._gathered(self.excess)

    def forward(self, x: Tensor) -> Tensor:
        change = self._change(x)
        excess = self.excess + self._coefficients(change)
        own = total(self.firmness * excess.square()).view(len(x), self._parts()).sum(1)
        pull = total((change + self.noise).square())
        return (self.weight.flatten() * ((1 - DAMPING) * own + DAMPING * pull) / 2).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        return (self.weight * self.noise + self.bend(self._change(x))).to(x.dtype)

    def bend(self, change: Tensor) -> Tensor:
        """The Hessian times `change`."""
        return self.weight * torch.lerp(self._gathered(self._coefficients(change)), change, DAMPING)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.weight.flatten().to(x)

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        step = as_parameter("gamma", (gamma, NONNEGATIVE), x)
        return x - solve_iteratively(
            lambda v: v + step * self.bend(v.to(self.estimate)).to(v), step * self.gradient(x)
        )

    def _change(self, x: Tensor) -> Tensor:
        if x.shape != self.estimate.shape:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but the prior's estimate has "
                f"{tuple(self.estimate.shape)}"
            )
        return x.to(self.estimate) - self.estimate

    def _parts(self) -> int:
        return self.estimate.shape[1] // self._channels

    def _apart(self, x: Tensor) -> Tensor:
        return x.reshape(len(x) * self._parts(), self._channels, *x.shape[2:])

    def _coefficients(self, change: Tensor) -> Tensor:
        return self.synthesis.adjoint(self._view.framed(self._apart(change)))

    def _gathered(self, coefficients: Tensor) -> Tensor:
        return self._view.undo(self.synthesis(self.firmness * coefficients)).reshape(
            self.estimate.shape
        )
