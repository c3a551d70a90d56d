"""The sequence of convex energies that restores an image behind a blur, a mask or an operator.

Each is ½‖Au − z‖² plus the penalty that the network sets from the last one's minimiser, at a noise
level that falls from one to the next.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from proxtorch._runtime.context import wants_shapes_only
from proxtorch._tensors.batch import lead, total
from proxtorch.linops import Convolution, LinearOperator
from proxtorch.linops._stencils import gradient, gradient_adjoint
from proxtorch.models._restoration.observation import Observation
from unrolled._networks.inputs import LEAST_NOISE
from unrolled._prior.denoising import spread_of
from unrolled._prior.descent import ConjugateGradients, Quadratic
from unrolled._prior.network import BeliefNetwork
from unrolled._prior.term import DAMPING, PriorTerm


class Recipe(NamedTuple):
    """`benchmarks/fit_prior.py` compares these with their neighbours on training images."""

    #: The first level, as a multiple of the start's standard deviation.
    first: float = 1.0
    #: The last level as a multiple of the data's noise, and its least share of the first.
    last: float = 1.1
    least: float = 0.03
    #: The penalty's weight for a level that is the data's noise.
    strength: float = 0.33
    #: The steps on each energy but the last.
    steps: int = 8


RECIPE = Recipe()
# The data counts as having at least this share of the last level as noise, or no solver would end.
_LEAST_TRUST = 0.1
# The smooth start expects slopes of this share of the standard deviation, and takes so many steps.
_SLOPE, _FIRST_STEPS = 0.3, 30
# An operator that passes less than this share of a constant's power says nothing of the mean.
_FAINT = 1e-4


class _Roughness(NamedTuple):
    """weight/16·‖Du‖²."""

    weight: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.weight.flatten() / 16 * total(gradient(x).square())

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight / 8 * gradient_adjoint(gradient(x))

    def bend(self, change: Tensor) -> Tensor:
        return self.gradient(change)


def last_energy(
    network: BeliefNetwork, seen: Observation, sigma: Tensor, lam: Tensor, stages: int
) -> tuple[ConjugateGradients, Tensor]:
    """Its iteration, and the estimate from the earlier ones. `sigma` and `lam` have z's rank."""
    gain = 1.0 if seen.operator is None else seen.gain
    u, noise = seen.start, (sigma / gain).maximum(LEAST_NOISE * seen.unit / gain)
    if seen.operator is not None:
        u = u if isinstance(seen.operator, Convolution) else _projected_back(seen, seen.operator)
        share = (noise / (_SLOPE * spread_of(u).maximum(noise))).clamp_min(_LEAST_TRUST)
        u = _descend(seen, _Roughness(8 * (gain * share) ** 2), u, _FIRST_STEPS)
    first = (RECIPE.first * spread_of(u)).maximum(RECIPE.last * noise)
    last = (RECIPE.least * first).maximum(RECIPE.last * noise)
    noise = noise.maximum(_LEAST_TRUST * last)

    # The fewer the measurements, the less of the image is noise that the penalty must hold down.
    strength = RECIPE.strength * min(seen.z.shape[1:].numel() / u.shape[1:].numel(), 1) ** 0.5

    def penalty(estimate: Tensor, stage: int) -> PriorTerm:
        level = last * (first / last) ** (1 - stage / (stages - 1)) if stages > 1 else last
        weight = strength * lam * (gain * noise / level).square()
        return PriorTerm(network, estimate, level, weight, view=stage)

    def advance(estimate: Tensor, stage: int) -> Tensor:
        term = penalty(estimate, stage)
        return _descend(seen, term, estimate - term.noise, RECIPE.steps)

    for stage in range(0 if wants_shapes_only() else stages - 1):
        # A stage holds hundreds of numbers a pixel, so the backward pass runs each again.
        u = (
            checkpoint(advance, u, stage, use_reentrant=False)
            if torch.is_grad_enabled()
            else advance(u, stage)
        )
    return ConjugateGradients(seen, penalty(u, stages - 1), DAMPING), u


def _projected_back(seen: Observation, operator: LinearOperator) -> Tensor:
    """Onto the constant that fits best, so that what the operator misses is not left black."""
    ones = seen.known * seen.predict(torch.ones_like(seen.start))
    mean = total(ones * seen.z) / total(ones.square()).maximum(
        _FAINT * seen.gain.flatten() ** 2 * seen.start[:1].numel()
    )
    rest = operator.adjoint(seen.known * seen.z - lead(mean, ones) * ones, seen.start.shape)
    return lead(mean, rest) + rest / seen.gain.square()


def _descend(seen: Observation, penalty: Quadratic, u: Tensor, steps: int) -> Tensor:
    iteration = ConjugateGradients(seen, penalty, DAMPING)
    state = iteration.start(u)
    for k in range(steps):
        state = iteration.step(state, k)
    return state[0]
