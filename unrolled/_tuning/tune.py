"""`tune`."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from proxtorch import NLTV, Disparity, MumfordShah
from proxtorch._checks.arguments import (
    POSITIVE,
    UNIT,
    Number,
    check_choice,
    check_count,
    check_finite,
    check_floating,
)
from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.batch import flat
from proxtorch._weights.weighted import Weighted
from proxtorch.functional._operator import as_per_sample
from proxtorch.metrics import NoiseModel, measure_noise
from proxtorch.models._image_model import ImageModel
from proxtorch.models._inputs import observed
from proxtorch.models._units import data_unit
from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.inputs import check_noise_scale
from unrolled._networks.nltv import LearnedNLTV
from unrolled._prior.layer import LearnedPrior
from unrolled._tuning import objectives
from unrolled._tuning.descent import descend
from unrolled._tuning.risk import Degradation, by_risk
from unrolled._tuning.search import minimise
from unrolled._unrolled import Unrolled

Layer = TypeVar("Layer", bound=nn.Module)
_USUAL = ("lam", "beta", "sigma", "bound")
_MOST_TO_SEARCH, _TOLERANCE, _DESCENT_STEPS = 4, 0.01, 40
# The search stays within this many factors of e of its start.
_FURTHEST = 15.0


class _Weight(NamedTuple):
    owner: Weighted
    name: str


@torch.inference_mode(False)
def tune(
    layer: Layer,
    noisy: Tensor | tuple[Any, ...],
    clean: Tensor | None = None,
    sigma: Number | None = None,
    *,
    contours: Tensor | None = None,
    mask: Tensor | None = None,
    learn: Iterable[str] | None = None,
    steps: int | None = None,
    callback: Callable[[nn.Module], object] | None = None,
) -> Layer:
    """A copy of `layer`, with the weights that restore `noisy` best.

    Args:
        layer: Any module with weights to tune. It is left as it is.
        noisy: A batch of inputs, or a stereo pair (left, right), which for `LearnedDisparity` is
            followed by `max_disparity`.
        clean: The outputs that are wanted: images, or disparities with NaN where unknown. Without
            it or `contours`, the error is estimated by SURE, also behind the layer's blur.
        sigma: The deviation of white noise. By default `measure_noise` finds what noise there is.
        contours: For Mumford-Shah, (B, 1, H, W) maps in [0, 1] that its edges are to match.
        mask: Broadcasts to `noisy`, and is false at missing pixels. The layer is called with it.
        learn: The names to tune. By default all that is learnable, or if nothing is, `lam` and
            `beta`, or the `sigma` or `bound` that stands in their place.
        steps: Those of the gradient descent that follows the search for each weight's scale. By
            default none for up to four scalars, and 40 for anything more.
        callback: Called with the copy at each trial.

    Examples:
        >>> clean = torch.rand(1, 1, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
        >>> layer = proxtorch.TotalVariation(1.0, iterations=20)
        >>> tuned = unrolled.tune(layer, clean + 0.1 * torch.randn_like(clean), clean)
        >>> 0.05 < tuned.lam.item() < 0.3
        True
    """
    if not isinstance(layer, nn.Module):
        raise TypeError(f"layer must be an nn.Module, got {type(layer).__name__}")
    if steps is not None:
        check_count("steps", steps, 0)
    if mask is not None:
        noisy, mask = _masked(layer, noisy, mask)
    objective, noise = _objective(layer, noisy, clean, sigma, contours, mask)
    tuned = deepcopy(layer)
    chosen, others = _choose(tuned, learn)
    options = _fixed_options(tuned, objective, chosen, others, noise, mask)
    loss = _loss(tuned, objective, options, callback)
    if 0 < len(chosen) <= _MOST_TO_SEARCH:
        with torch.no_grad():
            _search(chosen, _starts(tuned, chosen, objective.inputs[0], noise, loss), loss)
    is_few = len(chosen) <= _MOST_TO_SEARCH and all(getattr(*w).numel() == 1 for w in chosen)
    steps = (0 if is_few and not others else _DESCENT_STEPS) if steps is None else steps
    if steps:
        descend(chosen, others, loss, steps)
    return tuned


def _masked(layer: nn.Module, noisy: object, mask: Tensor) -> tuple[Tensor, Tensor]:
    """With zeros at the missing pixels, and a mask that has the batch's size."""
    if not isinstance(noisy, Tensor) or not any(isinstance(m, ImageModel) for m in layer.modules()):
        raise ValueError(f"mask is for a layer that restores images, not a {type(layer).__name__}")
    z, known = observed(noisy, mask, 3 if noisy.ndim == 5 else 2)
    assert known is not None
    if not (known := known.expand(len(z), *known.shape[1:])).flatten(1).any(1).all():
        raise ValueError("mask leaves a sample with no known pixel")
    return z, known.clone()


def _objective(
    layer: nn.Module,
    noisy: Any,
    clean: Tensor | None,
    sigma: Number | None,
    contours: Tensor | None,
    mask: Tensor | None,
) -> tuple[objectives.Objective, Tensor | None]:
    """With the noise level, if the task is denoising."""
    if isinstance(noisy, tuple | list):
        if clean is None:
            raise ValueError("a stereo pair needs its true disparity as clean")
        if sigma is not None or contours is not None:
            raise ValueError("sigma and contours are not for a stereo pair")
        check_floating("clean", clean)
        if not clean.isfinite().flatten(1).any(1).all():
            raise ValueError("clean has a sample with no known disparity")
        pair = tuple(x.detach().clone() if isinstance(x, Tensor) else x for x in noisy)
        return objectives.against_disparities(pair, clean.detach().clone()), None
    z = _checked("noisy", noisy)
    level = None if sigma is None else as_per_sample("sigma", (sigma, POSITIVE), z).detach().clone()
    if level is not None:
        check_noise_scale(level, z)
    if contours is not None:
        if clean is not None or not any(isinstance(m, MumfordShah) for m in layer.modules()):
            raise ValueError("contours go with a Mumford-Shah layer, and without clean")
        if not isinstance(contours, Tensor) or contours.shape != z[:, :1].shape:
            raise ValueError(f"contours must be a tensor of shape {tuple(z[:, :1].shape)}")
        UNIT.check("contours", contours.to(z))
        if not contours.any():
            raise ValueError("contours is all zero, so there is nothing to match")
        return objectives.against_contours(z, contours.to(z, copy=True)), None
    if clean is not None:
        clean = _checked("clean", clean)
        # Behind an operator z − clean is more than noise, so the prior must measure that itself.
        measures = isinstance(layer, LearnedPrior) and layer.operator is not None
        if level is None and z.shape == clean.shape and not measures:
            known = torch.ones_like(z) if mask is None else mask.expand_as(z)
            level = (flat(known * (z - clean).square()).sum(1) / flat(known).sum(1)).sqrt()
        return objectives.against_images(z, clean), level
    degradation = Degradation.of(layer)
    if level is None:
        noise = measure_noise(z, mask)
    else:
        noise = NoiseModel.white(level.expand(len(z)), z.shape[1])
    if not ((level := noise._sigma_for_inverting) > 0).all():
        raise ValueError("noisy seems to have no noise; pass sigma or clean")
    return by_risk(z, noise, degradation, mask), level


def _checked(name: str, x: Tensor) -> Tensor:
    check_floating(name, x)
    check_finite(name, x)
    if x.ndim < 2 or x.numel() == 0:
        raise ValueError(f"{name} must be a batch that is not empty, got shape {tuple(x.shape)}")
    return x.detach().to(working_dtype(x.dtype), copy=True)


def _is_gaussian_denoiser(layer: nn.Module) -> bool:
    models = [m for m in layer.modules() if isinstance(m, ImageModel)]
    degradations = [getattr(m, name, None) for m in models for name in ("blur", "operator")]
    return all(x is None for x in degradations) and all(m.data_term == "gaussian" for m in models)


def _choose(
    layer: nn.Module, names: Iterable[str] | None
) -> tuple[list[_Weight], dict[str, nn.Parameter]]:
    """The positive weights to tune, and the other parameters."""
    owners = [module for module in layer.modules() if isinstance(module, Weighted)]
    positive = [_Weight(owner, name) for owner in owners for name in owner._positive_names()]
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(names)
        for name in names:
            check_choice("each name in learn", name, sorted({w.name for w in positive}))
        chosen, others = [w for w in positive if w.name in names], {}
    else:
        trainable = {name: x for name, x in layer.named_parameters() if x.requires_grad}
        logs = {id(w.owner._parameters.get(f"log_{w.name}")): w for w in positive}
        chosen = [logs[id(x)] for x in trainable.values() if id(x) in logs]
        others = {name: x for name, x in trainable.items() if id(x) not in logs}
        for unrolled in (m for m in layer.modules() if isinstance(m, Unrolled)):
            chosen += [_Weight(*w) for w in unrolled._scaled_weights() if w not in chosen]
        chosen = chosen if trainable else [w for w in positive if w.name in _USUAL]
    if not chosen and not others:
        raise ValueError(f"layer, a {type(layer).__name__}, has nothing to tune; name it in learn")
    return chosen, others


def _fixed_options(
    layer: nn.Module,
    objective: objectives.Objective,
    chosen: list[_Weight],
    others: dict[str, nn.Parameter],
    noise: Tensor | None,
    mask: Tensor | None,
) -> dict[str, Any]:
    """Arguments that are the same at every trial."""
    options = {}
    if mask is not None:
        options["mask"] = torch.cat([mask] * (len(objective.inputs[0]) // len(mask)))
    if isinstance(layer, NLTV) and not others and chosen == [(layer, "lam")]:
        with torch.no_grad():
            return options | {"graph": layer.build_graph(*objective.inputs, **options)}
    if isinstance(layer, LearnedDenoiser | LearnedNLTV | LearnedPrior) and noise is not None:
        return options | {"sigma": noise.repeat(len(objective.inputs[0]) // len(noise))}
    return options


def _loss(
    layer: Any,
    objective: objectives.Objective,
    options: dict[str, Any],
    callback: Callable[[nn.Module], object] | None,
) -> Callable[[], Tensor]:
    def loss() -> Tensor:
        if callback is not None:
            callback(layer)
        run = layer.solve if objective.needs_result else layer
        return objective.loss(run(*objective.inputs, **options))

    return loss


def _starts(
    layer: nn.Module,
    chosen: list[_Weight],
    z: Tensor,
    noise: Tensor | None,
    loss: Callable[[], Tensor],
) -> list[Tensor]:
    """Each weight, moved to the scale that the noise suggests, or to its layer's usual one."""

    def suggested(owner: Any, name: str, value: Tensor) -> Tensor:
        if noise is not None and noise.all() and hasattr(owner, "for_noise"):
            options = {k: getattr(owner, k) for k in ("penalty", "equalize") if hasattr(owner, k)}
            usual = owner.for_noise(noise.mean().item(), **options)
            if name in usual._ranges and _is_gaussian_denoiser(owner):
                weight = usual._weight(name)
                if name not in owner._noise_of:  # so no call will convert it to the data's unit
                    law, unit = usual._laws()[name], data_unit(z).median()
                    weight *= law.conversion(noise.mean().item(), unit).item()
                return (value / value.mean() if value.any() else 1 + value) * weight
        if any(isinstance(m, Disparity) and m.labelling is owner for m in layer.modules()):
            return (value / value.mean() if value.any() else 1 + value) * Disparity(1).lam.item()
        if not value.any():
            raise ValueError(f"{name} must be above 0 to be tuned")
        return value

    given = [getattr(*weight).detach().clone() for weight in chosen]
    starts = [suggested(*weight, value) for weight, value in zip(chosen, given, strict=True)]
    if all(owner is layer for owner, _ in chosen) or not all(x.any() for x in given):
        return starts
    # Inside a network, a layer's input need not have the data's noise.
    return min(given, starts, key=partial(_trial, chosen, loss))


def _assign(chosen: list[_Weight], values: list[Tensor]) -> None:
    for (owner, name), value in zip(chosen, values, strict=True):
        setattr(owner, name, value.item() if name in owner._numbers else value)


def _trial(chosen: list[_Weight], loss: Callable[[], Tensor], values: list[Tensor]) -> float:
    _assign(chosen, values)
    return loss().item()


def _search(chosen: list[_Weight], starts: list[Tensor], loss: Callable[[], Tensor]) -> None:
    def scaled(logs: Tensor) -> list[Tensor]:
        factors = logs.clamp(-_FURTHEST, _FURTHEST).exp().tolist()
        return [start * factor for start, factor in zip(starts, factors, strict=True)]

    best = minimise(lambda logs: _trial(chosen, loss, scaled(logs)), len(chosen), _TOLERANCE)
    _assign(chosen, scaled(best))
