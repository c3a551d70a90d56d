"""Saving and loading models with their options."""

from inspect import signature
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from proxtorch import NLTV, Disparity, MumfordShah, PatchSimilarity, TotalVariation
from proxtorch.io import PathLike
from proxtorch.io._weight_files import is_shipped, read
from proxtorch.models._image_model import ImageModel
from proxtorch.models.stereo._default_cost import BlendedCost
from unrolled import _storage
from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._networks.stereo import LearnedDisparity
from unrolled._unrolled import Unrolled

_NETWORKS = (LearnedDenoiser, LearnedDisparity, LearnedMumfordShah)
_LAYERS = (MumfordShah, TotalVariation, NLTV, PatchSimilarity, Disparity, Unrolled)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_NETWORKS, *_LAYERS)}


def save(model: nn.Module, path: PathLike) -> None:
    """Write a learned model, `Disparity`, or Mumford-Shah, TV or NLTV, `Unrolled` or not."""
    _storage.write(path, "weights", *describe(model))


def load(source: PathLike) -> nn.Module:
    """A shipped model, `"denoiser-gray"`, `"denoiser-color"` or `"stereo"`; or a saved one."""
    if is_shipped(source):
        source = Path(__file__).parent / "weights" / f"{source}.safetensors"
    header, tensors = read(source, "weights")
    try:
        return build(header, tensors).to(torch.get_default_device()).eval()
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"cannot load {source}: its model is damaged, or is from a newer proxtorch"
        ) from error


def describe(model: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What makes the model again: a network's state, or a layer's tensor arguments."""
    kind = type(model)
    if kind not in _KINDS.values():
        raise TypeError(f"cannot save a {kind.__name__} with its options; save its state_dict()")
    options: dict[str, Any] = {}
    tensors = dict(model.state_dict()) if kind in _NETWORKS else {}
    if isinstance(model, Unrolled):
        tensors |= model.log_factors.state_dict(prefix="log_factors.")
    for name in signature(kind).parameters:
        value = _learned(model) if name == "learn" else getattr(model, name, None)
        if isinstance(value, Tensor):
            tensors[name] = value
        elif type(value) in _LAYERS:
            options[name], inner = describe(cast(nn.Module, value))
            tensors |= {f"{name}.{key}": x for key, x in inner.items()}
        elif not isinstance(value, nn.Module):
            options[name] = value
        elif type(value) is not BlendedCost:
            raise TypeError(f"cannot save a layer with its own {name}; save its state_dict()")
    header: dict[str, Any] = {"kind": kind.__name__, "options": options}
    if isinstance(model, ImageModel) and model._noise_of:
        header["noise_of"] = dict(model._noise_of)
    return header, tensors


def _learned(layer: nn.Module) -> list[str]:
    if isinstance(layer, Unrolled):
        return layer._names
    owner = layer.labelling if isinstance(layer, Disparity) else layer
    return [name.removeprefix("log_") for name, _ in owner.named_parameters(recurse=False)]


def build(header: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    kind, options = _KINDS[header["kind"]], dict(header["options"])
    if kind in _NETWORKS:
        with torch.random.fork_rng(devices=()):  # the random start is thrown away
            network = kind(**options)
        network.load_state_dict(tensors, assign=True)
        return network
    for name, value in header["options"].items():
        if isinstance(value, dict):
            options[name] = build(value, _under(name, tensors))
    own = {name: x if x.ndim else x.item() for name, x in tensors.items() if "." not in name}
    layer = kind(**options, **own)
    if isinstance(layer, ImageModel):
        layer._noise_of = {name: float(x) for name, x in dict(header.get("noise_of", {})).items()}
    if kind is Unrolled:
        layer.log_factors.load_state_dict(_under("log_factors", tensors), assign=True)
    return layer


def _under(name: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    prefix = f"{name}."
    return {key.removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}
