"""The default schedule of plug and play: a falling noise level, and steps that fall with it.

A denoiser at the data's own level removes too little of what an operator has hidden. The idea is
that of half-quadratic splitting with a rising penalty.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from proxtorch._tensors.batch import flat, rms
from proxtorch.solvers._binding import Moment
from proxtorch.solvers._splitting.iteration import SplittingIteration
from proxtorch.terms import Denoiser

#: The run's length if the user has fixed none.
STEPS = 16
# A longer step would leave float32 no digits of what the data does not show.
_LONGEST = 1e3


class Recipe(NamedTuple):
    """`benchmarks/fit_plug_and_play.py` chooses these on training images."""

    #: The first level, as a multiple of the start's standard deviation.
    first: float = 1.5
    #: The last level is the data's noise, but no less than this share of the first.
    least: float = 0.05
    #: The denoiser's level for a step of 1, as a multiple of the data's noise.
    strength: float = 0.56
    #: ADMM's dual variable gathers the errors of a denoiser that is no prox, so it must fade.
    recall: float = 0.5


RECIPE = Recipe()


def falling_denoisers(module: nn.Module) -> list[Denoiser]:
    return [part for part in module.modules() if isinstance(part, Denoiser) and part.falling]


def anneal(iteration: SplittingIteration, z: Tensor, moment: Moment) -> None:
    """Give the iteration's denoisers their level, and the iteration its step if it takes any."""
    problem, iteration.recall = iteration.problem, RECIPE.recall
    for denoiser in (d for term in (problem.f, *problem.g) for d in falling_denoisers(term)):
        level, step = _level_and_step(denoiser, z, problem.start, moment)
        if iteration.takes_any_step:
            iteration.given = iteration.given._replace(primal=step)
        else:
            step = iteration.tau.reshape(-1)
        denoiser._set_level(level / step.sqrt())
    iteration.prepare()


def _level_and_step(
    denoiser: Denoiser, z: Tensor, x: Tensor, moment: Moment
) -> tuple[Tensor, Tensor]:
    """Each (B,): the denoiser's level at this moment, and the step that suits it."""
    noise, rows = denoiser._noise_level(z), flat(x.detach())
    first = RECIPE.first * rms(rows - rows.mean(1, keepdim=True))
    last = torch.maximum(noise, RECIPE.least * first).clamp_min(torch.finfo(x.dtype).tiny ** 0.25)
    left = 1 - moment.k / (moment.usual_steps - 1) if moment.usual_steps > 1 else 0.0
    level = last * (first / last).clamp_min(1) ** left
    return level, (level / (RECIPE.strength * noise).maximum(level / _LONGEST**0.5)).square()
