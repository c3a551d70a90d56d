"""What each model is trained on, and to what end."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool2d
from torchvision.transforms import v2

from proxtorch.io._examples import CONTOURED, IMAGES
from proxtorch.metrics import psnr
from proxtorch.models._mumford_shah.layer import edge_strength
from unrolled._contours import soft_f_measure
from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._training import files
from unrolled._training.optimizers import Descent, by_adam, by_muon

Batch = tuple[Tensor, ...]
Model = TypeVar("Model", bound=nn.Module)
# A little beyond the 5 to 50 of 255 that the denoisers are for.
_NOISE = 4 / 255, 52 / 255
# How much more a contour pixel counts than another.
_RARITY, _TINY = 10.0, 1e-4
# The same beside a contour, and what takes a line's share of a 3×3 square to a chance near 1.
_NEAR_RARITY, _LINE_GAIN = 2.0, 4.0


class Task(ABC, Generic[Model]):
    #: The defaults: steps, crops a step, a crop's height and Adam's highest rate.
    steps: int
    batch: int
    crop: int
    rate: float
    layout = IMAGES
    #: What `score` is.
    measure: str

    @abstractmethod
    def new_model(self) -> nn.Module: ...

    def descent(self, model: nn.Module) -> Descent:
        return by_adam(model)

    @abstractmethod
    def read(self, path: Path) -> Tensor:
        """One example, with all its images along the first dimension."""

    @abstractmethod
    def draw(self, example: Tensor, crop: int) -> Batch:
        """A random sample from it."""

    @abstractmethod
    def loss(self, model: Model, batch: Batch) -> Tensor:
        """Shape (B,)."""

    @abstractmethod
    def score(self, model: Model, batch: Batch) -> Tensor:
        """Shape (B,)."""


def random_view(example: Tensor, crop: int) -> Tensor:
    """A square crop, in any of its eight orientations."""
    view = v2.RandomCrop(crop, pad_if_needed=True, padding_mode="edge")(example)
    view = v2.RandomVerticalFlip()(v2.RandomHorizontalFlip()(view))
    return view.mT if torch.rand(()) < 0.5 else view


class Denoising(Task[nn.Module]):
    steps, batch, crop, rate = 3000, 8, 48, 4e-3
    measure = "PSNR, dB"

    def __init__(self, channels: int) -> None:
        self.channels = channels

    def new_model(self) -> nn.Module:
        patch, width = (8, 48) if self.channels == 1 else (6, 40)
        return LearnedDenoiser(self.channels, patch=patch, width=width, real_noise=True)

    def read(self, path: Path) -> Tensor:
        return files.read_with_channels(path, self.channels)

    def draw(self, example: Tensor, crop: int) -> Batch:
        clean = v2.RandomChannelPermutation()(random_view(example, crop))
        sigma = self.noise_level()
        return clean + sigma * torch.randn(clean.shape), sigma, clean

    def noise_level(self) -> Tensor:
        return torch.empty(()).uniform_(*_NOISE)

    def denoised(self, model: Any, noisy: Tensor, sigma: Tensor) -> Tensor:
        return model(noisy, sigma)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """The squared error grows about as σ does, so this weighs all levels alike."""
        noisy, sigma, clean = batch
        return 100 * (self.denoised(model, noisy, sigma) - clean).square().mean((1, 2, 3)) / sigma

    def score(self, model: nn.Module, batch: Batch) -> Tensor:
        noisy, sigma, clean = batch
        return psnr(self.denoised(model, noisy, sigma), clean)


class Contours(Task[LearnedMumfordShah]):
    """For a network of one level, which a few images can train."""

    steps, batch, crop, rate = 1000, 4, 96, 2e-3
    layout, measure = CONTOURED, "soft F-measure"

    def new_model(self) -> nn.Module:
        return LearnedMumfordShah()

    def read(self, path: Path) -> Tensor:
        return files.read_contoured(path)

    def draw(self, example: Tensor, crop: int) -> Batch:
        image, maps = random_view(example, crop).tensor_split([3])
        image = v2.ColorJitter(0.3, 0.3, 0.3)(v2.RandomChannelPermutation()(image))
        return image, maps.mean(0, keepdim=True)

    def loss(self, model: LearnedMumfordShah, batch: Batch) -> Tensor:
        """A cross-entropy: each contour wants an edge beside it, and none is wanted elsewhere."""
        image, contours = batch
        edges = edge_strength(model.solve(image).edges).clamp(0, 1)
        missed = contours * (max_pool2d(edges, 3, 1, 1) + _TINY).log()
        spurious = (max_pool2d(contours, 5, 1, 2) == 0) * (1 - edges + _TINY).log()
        return -(_RARITY * missed + spurious).mean((1, 2, 3))

    def score(self, model: LearnedMumfordShah, batch: Batch) -> Tensor:
        return soft_f_measure(model.solve(batch[0]).edges, batch[1])


class DeepContours(Contours):
    steps, batch, crop, rate = 4000, 2, 160, 2e-3

    def new_model(self) -> nn.Module:
        return LearnedMumfordShah(levels=4)

    def descent(self, model: nn.Module) -> Descent:
        return by_muon(model)

    def draw(self, example: Tensor, crop: int) -> Batch:
        """With the share of the maps that have a contour at each pixel, and within one of it."""
        image, maps = random_view(example, crop).tensor_split([3])
        near = max_pool2d(maps, 3, 1, 1).mean(0, keepdim=True)
        return v2.ColorJitter(0.3, 0.3, 0.3, 0.05)(image), maps.mean(0, keepdim=True), near

    def loss(self, model: LearnedMumfordShah, batch: Batch) -> Tensor:
        """A cross-entropy of the edges in each 3×3 square against the chance of a contour."""
        image, _, near = batch
        edges = edge_strength(model.solve(image).edges).clamp(0, 1)
        chance = (_LINE_GAIN * avg_pool2d(edges, 3, 1, 1)).tanh()
        found, spared = near * (chance + _TINY).log(), (1 - near) * (1 - chance + _TINY).log()
        return -(_NEAR_RARITY * found + spared).mean((1, 2, 3))
