"""What `tune` lowers. Each is in decibels, so that one tolerance suits all."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import flat
from proxtorch.metrics import disparity_error
from proxtorch.models._units import data_unit
from unrolled._contours import soft_f_measure

# Keeps a logarithm finite at a perfect result.
_TINY = 1e-12


class Objective(NamedTuple):
    #: What the layer is called with.
    inputs: tuple[Tensor, ...]
    #: From its output to a scalar.
    loss: Callable[[Any], Tensor]
    #: Whether that output is the result of `solve`.
    needs_result: bool = False


def _decibels(error: Tensor, unit: Number = 1.0) -> Tensor:
    return 10 * (error + _TINY * unit).log10().mean()


def against_images(z: Tensor, clean: Tensor) -> Objective:
    unit = data_unit(clean).flatten().square()

    def loss(u: Tensor) -> Tensor:
        if u.shape != clean.shape:
            raise ValueError(
                f"clean has shape {tuple(clean.shape)}, but the layer gives {tuple(u.shape)}"
            )
        return _decibels(flat(u - clean).square().mean(1), unit)

    return Objective((z,), loss)


def against_disparities(pair: tuple[Tensor, ...], truth: Tensor) -> Objective:
    return Objective(pair, lambda found: _decibels(disparity_error(found, truth)))


def against_contours(z: Tensor, contours: Tensor) -> Objective:
    return Objective((z,), lambda result: -_decibels(soft_f_measure(result.edges, contours)), True)
