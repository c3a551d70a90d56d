"""Checking what `ContinuousDisparity` is made and called with."""

from collections.abc import Mapping

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number, check_choice, check_finite
from proxtorch.models._inputs import check_image
from proxtorch.models.stereo._continuous.priors import FIRST_PRIORS, ON_DISPARITY, ON_ILLUMINATION

_NAMES = ON_DISPARITY + ON_ILLUMINATION


def checked_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"illumination_range must be (low, high), got {ends!r}")
    NONNEGATIVE.check_constant("illumination_range's low end", ends[0])
    POSITIVE.check_constant("illumination_range's high end", ends[1])
    if ends[0] > ends[1]:
        raise ValueError(f"illumination_range must be (low, high) with low ≤ high, got {ends}")
    return float(ends[0]), float(ends[1])


def checked_priors(
    bounds: Mapping[str, Number | None], penalties: Mapping[str, Number]
) -> tuple[dict[str, Number], dict[str, bool]]:
    """The weights that were given, and whether each prior in use is a bound."""
    for argument, priors in (("bounds", bounds), ("penalties", penalties)):
        if not isinstance(priors, Mapping):
            raise TypeError(f"{argument} must be a dict such as {{'tv': 0.1}}, got {priors!r}")
        for name in priors:
            check_choice(f"each name in {argument}", name, _NAMES)
    for name in bounds.keys() & penalties.keys():
        raise ValueError(f"{name!r} is in both bounds and penalties; choose one")
    used = {*bounds, *penalties}
    for names, default in zip((ON_DISPARITY, ON_ILLUMINATION), FIRST_PRIORS, strict=True):
        if used.isdisjoint(names):
            used.add(default)
    amounts = {f"{name}_bound": x for name, x in bounds.items() if x is not None} | dict(penalties)
    return amounts, {name: name not in penalties for name in _NAMES if name in used}


def checked_map(name: str, x: Tensor | None, left: Tensor, is_mask: bool) -> Tensor | None:
    if x is None:
        return None
    if not is_mask:
        check_image(name, x)
        check_finite(name, x, "fill them in, and pass valid=False there")
    elif not isinstance(x, Tensor) or x.dtype != torch.bool:
        raise TypeError(f"{name} must be a boolean tensor; try {name} > 0")
    if x.shape != left[:, :1].shape:
        raise ValueError(f"{name} must have shape {tuple(left[:, :1].shape)}, got {tuple(x.shape)}")
    return x
