"""Training the regularisers and NLTV's graph, all on denoising alone."""

from typing import Any

import torch
from torch import Tensor, nn

from proxtorch.io._examples import PHOTOGRAPHS
from unrolled._networks.nltv import LearnedNLTV
from unrolled._prior.layer import LearnedPrior
from unrolled._prior.network import BeliefNetwork
from unrolled._training.optimizers import Descent, by_muon
from unrolled._training.tasks import Batch, Denoising
from unrolled._weights import load

_LEAST_NOISE, _MOST_NOISE = 2 / 255, 55 / 255


class GreyPrior(Denoising):
    steps, batch, crop, rate = 20_000, 4, 74, 3e-3
    layout = PHOTOGRAPHS

    def __init__(self, channels: int = 1) -> None:
        super().__init__(channels)

    def new_model(self) -> nn.Module:
        return LearnedPrior(learn="network")

    def descent(self, model: nn.Module) -> Descent:
        if isinstance(model, LearnedPrior):
            model.network.requires_grad_()  # A shipped one comes frozen.
        return by_muon(model)

    def noise_level(self) -> Tensor:
        """Most are near 25 of 255."""
        return _LEAST_NOISE + (_MOST_NOISE - _LEAST_NOISE) * torch.rand(2).mean() ** 1.2

    def denoised(self, model: Any, noisy: Tensor, sigma: Tensor) -> Tensor:
        return model._denoise(noisy, sigma, views=1)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """With the root, a smooth crop counts for nearly as much as it does in a PSNR."""
        noisy, sigma, clean = batch
        error = (self.denoised(model, noisy, sigma) - clean).square().mean((1, 2, 3))
        return 10 * (error / sigma).sqrt()


class ColourPrior(GreyPrior):
    steps, crop = 7000, 72

    def __init__(self) -> None:
        super().__init__(3)

    def new_model(self) -> nn.Module:
        """It starts with the grey prior's trunk."""
        model = LearnedPrior(3, patch=6, learn="network")
        model.network.trunk.load_state_dict(_grey_network().trunk.state_dict())
        return model


class NonlocalGraphs(GreyPrior):
    steps, batch, crop, rate = 1500, 2, 74, 2e-3

    def new_model(self) -> nn.Module:
        model = LearnedNLTV()
        model.estimator.load_state_dict(_grey_network().state_dict())
        return model

    def denoised(self, model: Any, noisy: Tensor, sigma: Tensor) -> Tensor:
        return model(noisy, sigma)


def _grey_network() -> BeliefNetwork:
    prior = load("prior-gray")
    assert isinstance(prior, LearnedPrior)
    return prior.network
