"""`tune`."""

import math
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from proxtorch import NLTV, MumfordShah
from proxtorch._checks import (
    POSITIVE,
    UNIT,
    Number,
    check_choice,
    check_count,
    check_finite,
    check_floating,
)
from proxtorch._weights import Weighted
from proxtorch.functional._operator import as_per_sample
from proxtorch.metrics import estimate_noise
from unrolled._tuning import objectives
from unrolled._tuning.descent import descend
from unrolled._tuning.search import minimise

Layer = TypeVar("Layer", bound=nn.Module)
_USUAL = ("lam", "beta", "sigma", "bound")
_MOST_TO_SEARCH, _TOLERANCE, _DESCENT_STEPS = 4, 0.01, 40
# The search stays within this many factors of e of its start.
_FURTHEST = 15.0


class _Weight(NamedTuple):
    owner: Weighted
    name: str


def tune(
    layer: Layer,
    noisy: Tensor | tuple[Tensor, Tensor],
    clean: Tensor | None = None,
    sigma: Number | None = None,
    *,
    contours: Tensor | None = None,
    weights: Iterable[str] | None = None,
    steps: int | None = None,
    callback: Callable[[nn.Module], object] | None = None,
) -> Layer:
    """A copy of `layer`, with the weights that restore `noisy` best.

    Args:
        noisy: A batch of inputs, or a stereo pair (left, right).
        clean: The outputs that are wanted: images, or disparities with NaN where unknown. Without
            it or `contours`, the error under Gaussian noise is estimated by SURE.
        sigma: That noise's deviation. By default it is estimated.
        contours: For Mumford-Shah, (B, 1, H, W) maps in [0, 1] that its edges are to match.
        weights: The names to tune. By default all that is learnable, or if nothing is, `lam` and
            `beta`, or the `sigma` or `bound` that stands in their place.
        steps: Those of the gradient descent that follows the search for each weight's scale. By
            default none for up to four scalars, and 40 for anything more.
        callback: Called with the copy at each trial.
    """
    if not isinstance(layer, nn.Module):
        raise TypeError(f"layer must be an nn.Module, got {type(layer).__name__}")
    if steps is not None:
        check_count("steps", steps, 0)
    objective, noise = _objective(layer, noisy, clean, sigma, contours)
    tuned = deepcopy(layer)
    chosen, others = _choose(tuned, weights)
    loss = _loss(tuned, objective, callback, is_graph_fixed=not others, chosen=chosen)
    if 0 < len(chosen) <= _MOST_TO_SEARCH:
        with torch.no_grad():
            _search(chosen, _starts(tuned, chosen, noise), loss)
    is_few = len(chosen) <= _MOST_TO_SEARCH and all(getattr(*w).numel() == 1 for w in chosen)
    steps = (0 if is_few and not others else _DESCENT_STEPS) if steps is None else steps
    if steps:
        descend(chosen, others, loss, steps)
    return tuned


def _objective(
    layer: nn.Module,
    noisy: Any,
    clean: Tensor | None,
    sigma: Number | None,
    contours: Tensor | None,
) -> tuple[objectives.Objective, float | None]:
    """With the noise level, if the task is denoising."""
    if isinstance(noisy, tuple | list):
        if clean is None:
            raise ValueError("a stereo pair needs its true disparity as clean")
        check_floating("clean", clean)
        if not clean.isfinite().flatten(1).any(1).all():
            raise ValueError("clean has a sample with no known disparity")
        return objectives.against_disparities(tuple(noisy), clean.detach()), None
    z = _checked("noisy", noisy)
    if contours is not None:
        if clean is not None or not any(isinstance(m, MumfordShah) for m in layer.modules()):
            raise ValueError("contours go with a Mumford-Shah layer, and without clean")
        if not isinstance(contours, Tensor) or contours.shape != z[:, :1].shape:
            raise ValueError(f"contours must be a tensor of shape {tuple(z[:, :1].shape)}")
        UNIT.check("contours", contours.to(z))
        return objectives.against_contours(z, contours.to(z)), None
    if clean is not None:
        clean = _checked("clean", clean)
        noise = (z - clean).square().mean().sqrt().item() if z.shape == clean.shape else None
        return objectives.against_images(z, clean), noise
    if not _is_gaussian_denoiser(layer):
        raise ValueError("SURE is for denoising with the Gaussian data term; pass clean")
    if sigma is None and not ((sigma := estimate_noise(z)) > 0).all():
        raise ValueError("noisy seems to have no noise; pass sigma or clean")
    level = as_per_sample("sigma", (sigma, POSITIVE), z)
    return objectives.by_risk(z, level), level.mean().item()


def _checked(name: str, x: Tensor) -> Tensor:
    check_floating(name, x)
    check_finite(name, x)
    if x.ndim < 2 or x.numel() == 0:
        raise ValueError(f"{name} must be a batch that is not empty, got shape {tuple(x.shape)}")
    return x.detach().to(torch.promote_types(x.dtype, torch.float32))


def _is_gaussian_denoiser(layer: nn.Module) -> bool:
    is_degraded = any(getattr(layer, name, None) is not None for name in ("blur", "operator"))
    return not is_degraded and getattr(layer, "data_term", "gaussian") == "gaussian"


def _choose(
    layer: nn.Module, names: Iterable[str] | None
) -> tuple[list[_Weight], dict[str, nn.Parameter]]:
    """The positive weights to tune, and the other parameters."""
    owners = [module for module in layer.modules() if isinstance(module, Weighted)]
    positive = [
        _Weight(m, name) for m in owners for name, ends in m._ranges.items() if ends.low >= 0
    ]
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(names)
        for name in names:
            check_choice("each name in weights", name, sorted({w.name for w in positive}))
        chosen, others = [w for w in positive if w.name in names], {}
    else:
        trainable = {name: x for name, x in layer.named_parameters() if x.requires_grad}
        logs = {id(w.owner._parameters.get(f"log_{w.name}")): w for w in positive}
        chosen = [logs[id(x)] for x in trainable.values() if id(x) in logs]
        others = {name: x for name, x in trainable.items() if id(x) not in logs}
        chosen = chosen if trainable else [w for w in positive if w.name in _USUAL]
    if not chosen and not others:
        raise ValueError(f"layer, a {type(layer).__name__}, has nothing to tune; name weights")
    return chosen, others


def _loss(
    layer: Any,
    objective: objectives.Objective,
    callback: Callable[[nn.Module], object] | None,
    is_graph_fixed: bool,
    chosen: list[_Weight],
) -> Callable[[], Tensor]:
    options = {}
    if isinstance(layer, NLTV) and is_graph_fixed and chosen == [(layer, "lam")]:
        options["graph"] = layer.build_graph(*objective.inputs)

    def loss() -> Tensor:
        if callback is not None:
            callback(layer)
        run = layer.solve if objective.needs_result else layer
        return objective.loss(run(*objective.inputs, **options))

    return loss


def _starts(layer: Any, chosen: list[_Weight], noise: float | None) -> list[Tensor]:
    """Each weight, moved to the scale that the noise suggests if the layer has a law for that."""
    starts = [getattr(*weight).detach().clone() for weight in chosen]
    suggested = None
    if noise and hasattr(layer, "for_noise") and _is_gaussian_denoiser(layer):
        options = {"penalty": layer.penalty} if hasattr(layer, "penalty") else {}
        suggested = layer.for_noise(noise, **options)
    for k, (owner, name) in enumerate(chosen):
        if owner is layer and suggested is not None and name in suggested._ranges:
            shape = starts[k] / starts[k].mean() if starts[k].any() else 1 + starts[k]
            starts[k] = shape * getattr(suggested, name).item()
        elif not starts[k].any():
            raise ValueError(f"{name} must be above 0 to be tuned")
    return starts


def _search(chosen: list[_Weight], starts: list[Tensor], loss: Callable[[], Tensor]) -> None:
    def assign(logs: Tensor) -> None:
        for (owner, name), start, log in zip(chosen, starts, logs.tolist(), strict=True):
            value = start * math.exp(min(max(log, -_FURTHEST), _FURTHEST))
            setattr(owner, name, value.item() if name in owner._numbers else value)

    def trial(logs: Tensor) -> float:
        assign(logs)
        return loss().item()

    assign(minimise(trial, len(chosen), _TOLERANCE))
