"""What a layer adds to a learned model: with fewer steps, and trained without it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest import mock

import torch
from _images import folder
from _options import DEVICE
from torch import Tensor, nn

from proxtorch._checks.arguments import Number
from unrolled import LearnedMumfordShah, LearnedNLTV
from unrolled._networks.inputs import checked_noise
from unrolled._prior.denoising import denoised
from unrolled._prior.network import Belief, BeliefNetwork
from unrolled._training import loop
from unrolled._training.tasks import Task

#: The steps of the two short trainings that are compared.
BRIEF = 400
_believe = BeliefNetwork.forward


def with_steps(model: nn.Module, iterations: int) -> nn.Module:
    changed = deepcopy(model)
    changed.iterations = iterations
    return changed


def _noise_itself(network: BeliefNetwork, coefficients: Tensor) -> Belief:
    """The network's output is taken away from the coefficients, and weighs nothing."""
    gate, noise = _believe(network, coefficients)
    noise[:, : network.channels] -= network.surroundings(coefficients)
    return Belief(torch.ones_like(gate), coefficients - 2 * gate * noise)


def _correction_itself(model: LearnedNLTV, image: Tensor, sigma: Number) -> Tensor:
    level = checked_noise(sigma, image)
    estimate = denoised(model.estimator, image, level, views=1)
    return estimate + level * model._look(image, estimate, level).mean(1, keepdim=True)


def _edges_themselves(model: LearnedMumfordShah, image: Tensor) -> SimpleNamespace:
    return SimpleNamespace(edges=(model._logs(image).diff(dim=1) - 3).sigmoid()[:, None])


_WITHOUT_THE_LAYER = {
    "LearnedPrior": (BeliefNetwork, "forward", _noise_itself),
    "LearnedNLTV": (LearnedNLTV, "_denoise", _correction_itself),
    "LearnedMumfordShah": (LearnedMumfordShah, "solve", _edges_themselves),
}


@contextmanager
def briefly_trained(task: type[Task], has_layer: bool, *data: str) -> Iterator[nn.Module]:
    """By the task's own recipe, on these folders. Without its layer it works only in the block."""
    model = _new_model(task, has_layer)
    with ExitStack() as stack:
        if not has_layer:
            stack.enter_context(mock.patch.object(*_WITHOUT_THE_LAYER[type(model).__name__]))
        if model.training:
            _train(task(), model, [folder(name) for name in data])
        yield model.eval().requires_grad_(False)


def brief_label(has_layer: bool) -> str:
    return f"trained for {BRIEF} steps" if has_layer else "the same with the layer removed"


@cache
def _new_model(task: type[Task], has_layer: bool) -> nn.Module:
    torch.manual_seed(0)
    return task().new_model().to(DEVICE)


@torch.enable_grad()
def _train(task: Task, model: nn.Module, paths: list[Path]) -> None:
    settings = loop.Settings(BRIEF, task.batch, task.crop, task.rate, 0)
    with TemporaryDirectory() as scratch:
        for _ in loop.train(
            task, model, paths, [], settings, Path(scratch, "w.safetensors"), BRIEF
        ):
            pass
