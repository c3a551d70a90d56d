"""The base of the layers that restore an image: its unit, and the precision to work in."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._runtime.context import working_dtype
from proxtorch._weights.weighted import _narrowed, _restored
from proxtorch.models._inputs import weight_map
from proxtorch.models._noise import Law
from proxtorch.models._units import data_unit
from proxtorch.solvers._driver import Solver


class ImageModel(Solver):
    """A weight that `for_noise` set is stored for the unit 1, and converted at each call."""

    def __init__(
        self, iterations: int | None, tol: float, max_iter: int, backward_tol: float | None
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        #: The noise level that each such weight was set for.
        self._noise_of: dict[str, float] = {}

    def _laws(self) -> Mapping[str, Law]:
        """By the names of the weights."""
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that format 1 pickled whole has no record of noise levels."""
        super().__setstate__({"_noise_of": {}, **state})

    def _fit_to_noise(self, sigma: float, given: Mapping[str, object]) -> Self:
        """Record that the weights came from their laws, but for those that were `given`."""
        self._noise_of = {name: float(sigma) for name in self._laws() if name not in given}
        return self

    def _weight_for(self, name: str, given: Number | None, image: Tensor, data: Tensor) -> Tensor:
        """A weight as a map for `image`, in the unit of `data`. One `given` is taken as it is."""
        weight = weight_map(name, self._weight(name) if given is None else given, image)
        if given is not None or name not in self._noise_of:
            return weight
        factor = self._laws()[name].conversion(self._noise_of[name], data_unit(data))
        return weight * factor.reshape(-1, *[1] * (image.ndim - 1))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, sigma in self._noise_of.items():
            destination[f"{prefix}{name}_noise"] = _narrowed(sigma)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any
    ) -> None:
        for name in self._laws():
            sigma = state_dict.pop(f"{prefix}{name}_noise", None)
            if sigma is not None:
                self._noise_of[name] = _restored(sigma, self._noise_of.get(name, 0.0))
            elif prefix + name in state_dict or f"{prefix}log_{name}" in state_dict:
                # This weight was saved as a plain one, and must mean what it meant then.
                self._noise_of.pop(name, None)
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)


def narrowed(fields: dict[str, Any], z: Tensor) -> dict[str, Any]:
    """The fields of a `Result` in z's working dtype, even if the run needed more digits."""
    dtype = working_dtype(z.real.dtype)
    numbers = {k: x.to(dtype) for k, x in fields.items() if getattr(x, "dtype", 0) == torch.float64}
    return fields | numbers | {"state": tuple(part.to(dtype) for part in fields["state"])}
