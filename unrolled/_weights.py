"""Saving and loading models with their options."""

from pathlib import Path

import torch
from torch import Tensor, nn

from proxtorch._description import Builder, Describer, Json, Undescribable, built_in_kinds
from proxtorch.io import PathLike
from proxtorch.io._weight_files import is_shipped, read
from unrolled import _storage
from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._networks.stereo import LearnedDisparity
from unrolled._unrolled import Unrolled

_NETWORKS = (LearnedDenoiser, LearnedDisparity, LearnedMumfordShah)
_KINDS = built_in_kinds() | {kind.__name__: kind for kind in (*_NETWORKS, Unrolled)}


def save(model: nn.Module, path: PathLike) -> None:
    """Write any of proxtorch's models, networks and solvers with its options, `Unrolled` or not.

    A part that is your own function or class cannot be saved, and raises TypeError.
    """
    describer = _Describer(_KINDS)
    try:
        header = describer.module(model)
    except Undescribable as part:
        raise TypeError(
            f"cannot save a {type(model).__name__} with {part}; save its state_dict()"
        ) from None
    _storage.write(path, "weights", header, describer.tensors, describer.unbounded)


def load(source: PathLike) -> nn.Module:
    """A shipped model, `"denoiser-gray"`, `"denoiser-color"` or `"stereo"`; or a saved one."""
    if is_own := is_shipped(source):
        source = Path(__file__).parent / "weights" / f"{source}.safetensors"
    header, tensors = read(source, "weights")
    try:
        tensors |= {k: torch.view_as_complex(tensors[k]) for k in header.get("complex", ())}
        model = _Builder(tensors).module(header)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"cannot load {source}: its model is damaged, or is from a newer proxtorch"
        ) from error
    if is_own and isinstance(model, LearnedDenoiser):
        model.real_noise = True
    return model.to(torch.get_default_device()).eval()


def describe(model: nn.Module) -> Json:
    """Its class and the options that bear on its training, without its tensors."""
    description = _Describer(_KINDS).module(model)
    description["options"].pop("real_noise", None)
    return description


def _trained_part(module: object) -> tuple[str, nn.Module] | None:
    """The part whose state is no argument of the constructor, and the start of its keys."""
    if isinstance(module, Unrolled):
        return "log_factors.", module.log_factors
    return ("", module) if isinstance(module, _NETWORKS) else None


class _Describer(Describer):
    def module(self, module: object, prefix: str = "") -> Json:
        description = super().module(module, prefix)
        if trained := _trained_part(module):
            self.tensors |= trained[1].state_dict(prefix=prefix + trained[0])
        return description


class _Builder(Builder):
    def __init__(self, stored: dict[str, Tensor]) -> None:
        super().__init__(
            _KINDS,
            {name: x if x.ndim or x.is_complex() else x.item() for name, x in stored.items()},
        )
        self._stored = stored

    def module(self, description: Json, prefix: str = "") -> nn.Module:
        with torch.random.fork_rng(devices=()):  # a network's random start is thrown away
            module = super().module(description, prefix)
        if trained := _trained_part(module):
            start = prefix + trained[0]
            own = {k.removeprefix(start): x for k, x in self._stored.items() if k.startswith(start)}
            trained[1].load_state_dict(own, assign=True)
        return module
