"""Saving and loading models with their options."""

from pathlib import Path

import torch
from torch import Tensor, nn

from proxtorch._weights.description import Builder, Describer, Json, Undescribable, built_in_kinds
from proxtorch.io import PathLike
from proxtorch.io._weight_files import is_shipped, read
from unrolled import _storage
from unrolled._networks.denoiser import LearnedDenoiser
from unrolled._networks.mumford_shah import LearnedMumfordShah
from unrolled._networks.nltv import LearnedNLTV
from unrolled._networks.stereo.layer import LearnedDisparity
from unrolled._prior.layer import LearnedPrior
from unrolled._unrolled import Unrolled

_NETWORKS = (LearnedDenoiser, LearnedDisparity, LearnedMumfordShah, LearnedNLTV)
_KINDS = built_in_kinds() | {kind.__name__: kind for kind in (*_NETWORKS, LearnedPrior, Unrolled)}
#: Each is its prior behind a `LearnedDenoiser`'s call.
_DENOISERS = {"denoiser-gray": "prior-gray", "denoiser-color": "prior-color"}


def save(model: nn.Module, path: PathLike) -> None:
    """Write any of proxtorch's models, networks and solvers with its options, `Unrolled` or not.

    A part that is your own function or class cannot be saved, and raises TypeError.

    Args:
        model: What to save.
        path: A .safetensors file, which is written whole or not at all.

    Examples:
        >>> unrolled.save(proxtorch.TotalVariation(0.1), "tv.safetensors")
        >>> unrolled.load("tv.safetensors").lam.item()
        0.1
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
    """A shipped model, or one that `save` or `proxtorch train` wrote.

    Args:
        source: A file, or one of `"prior-gray"`, `"prior-color"`, `"denoiser-gray"`,
            `"denoiser-color"`, `"nltv-gray"`, `"contours"` and `"stereo"`. The smaller models
            of format 1 are `"denoiser-gray-v1"`, `"denoiser-color-v1"` and `"stereo-v1"`.

    Examples:
        >>> type(unrolled.load("contours")).__name__
        'LearnedMumfordShah'
    """
    if is_own := is_shipped(source):
        if str(source) in _DENOISERS:
            prior = load(_DENOISERS[str(source)]).requires_grad_()
            assert isinstance(prior, LearnedPrior)
            return LearnedDenoiser(real_noise=True, prior=prior).eval()
        source = Path(__file__).parent / "weights" / f"{source}.safetensors"
    header, tensors = read(source, "weights")
    try:
        tensors |= {k: torch.view_as_complex(tensors[k]) for k in header.get("complex", ())}
        model = _Builder(tensors).module(header)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"cannot load {source}: its model is damaged, or is from a newer proxtorch"
        ) from error
    if is_own and isinstance(model, LearnedPrior):
        model.requires_grad_(False)
    return model.to(torch.get_default_device()).eval()


def describe(model: nn.Module) -> Json:
    """Its class and the options that bear on its training, without its tensors."""
    description = _Describer(_KINDS).module(model)
    options = description["options"]
    options.pop("real_noise", None)
    if options.get("levels") == 1:  # Checkpoints of format 1 have no such option.
        del options["levels"]
    return description


def _trained_part(module: object) -> tuple[str, nn.Module] | None:
    """The part whose state is no argument of the constructor, and the start of its keys."""
    if isinstance(module, Unrolled):
        return "log_factors.", module.log_factors
    if isinstance(module, LearnedPrior):
        return "network.", module.network
    if isinstance(module, LearnedDenoiser) and hasattr(module, "prior"):
        return None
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
