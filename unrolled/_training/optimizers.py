"""How each model's parameters are stepped, and how fast over a run."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from unrolled._training.muon import Muon

_WARM_UP, _BETAS = 0.03, (0.9, 0.99)
# Muon's steps have a spectral norm of 1, and Adam's an RMS of about 1.
_MUON_OVER_ADAM = 2.5


class Descent(NamedTuple):
    #: Each with its share of the learning rate.
    optimizers: list[tuple[Optimizer, float]]
    #: From the share of the run that is done to the share of the highest rate.
    decay: Callable[[float], float]

    def step(self, rate: float, progress: float) -> None:
        pace = min(progress / _WARM_UP, 1) * self.decay(progress)
        for optimizer, share in self.optimizers:
            optimizer.param_groups[0]["lr"] = rate * share * pace
            optimizer.step()

    def state_of(self, parameter: Tensor) -> dict[str, Tensor]:
        """The dict itself, so that it can be filled. It is empty for a frozen parameter."""
        for optimizer, _ in self.optimizers:
            if any(parameter is own for own in optimizer.param_groups[0]["params"]):
                return optimizer.state[parameter]
        return {}


def by_adam(model: nn.Module) -> Descent:
    adam = Adam(model.parameters(), betas=_BETAS)
    return Descent([(adam, 1.0)], lambda progress: (1 + math.cos(math.pi * progress)) / 2)


def by_muon(model: nn.Module) -> Descent:
    """Muon for the convolutions' weights, and Adam for the rest."""
    trained = [x for x in model.parameters() if x.requires_grad]
    muon = Muon([x for x in trained if x.ndim == 4], lr=0.0)
    adam = Adam([x for x in trained if x.ndim != 4], betas=_BETAS)
    return Descent([(muon, _MUON_OVER_ADAM), (adam, 1.0)], lambda progress: 1 - progress)
