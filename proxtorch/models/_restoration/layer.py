"""The options that the convex restoration layers share."""

from typing import TypeGuard

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    Number,
    check_broadcasts,
    check_choice,
)
from proxtorch._tensors.batch import to_pairs
from proxtorch.linops import Convolution, LinearOperator
from proxtorch.linops._base import as_operator, frozen
from proxtorch.linops._function import is_foreign_operator
from proxtorch.linops._real_form import AsImage, InChannels, real_form
from proxtorch.models._frame import Frame, check_boundary
from proxtorch.models._image_model import ImageModel
from proxtorch.models._inputs import check_blur, check_image
from proxtorch.models._restoration.data_terms import DATA_TERMS
from proxtorch.models._restoration.observation import Observation


class Restoration(ImageModel):
    lam: Tensor
    _takes_complex = False
    #: A layer that format 1 pickled whole has none of its own.
    boundary = "periodic"

    def _add_degradation(
        self,
        data_term: str,
        blur: Tensor | None,
        operator: LinearOperator | None,
        value_range: tuple[float, float] | None,
        boundary: str,
    ) -> None:
        check_boundary(boundary, blur)
        check_choice("data_term", data_term, DATA_TERMS)
        operator = as_operator(operator)
        if operator is not None and not isinstance(operator, LinearOperator):
            raise TypeError(
                f"operator must be a LinearOperator, got {type(operator).__name__}; pass a kernel "
                "as blur=, or wrap a function in linops.LinearFunction"
            )
        if blur is not None:
            check_blur(blur)
            if operator is not None:
                raise ValueError(
                    "pass blur or operator; for both, use operator @ Convolution(blur)"
                )
            # An unknown border becomes a frame of missing pixels around z.
            operator = Convolution(blur, boundary=boundary.replace("unknown", "periodic"))
        self.data_term, self.operator, self.boundary = data_term, operator, boundary
        self.value_range = None if value_range is None else _checked_range(value_range)

    def _backward_tol(self) -> float:
        """A duality gap is about the square of the error, which the adjoint's residual is not."""
        return self.backward_tol or self.tol**0.6

    def _observe(self, z: Tensor, mask: Tensor | None, dims: int = 2) -> Observation:
        operator = self.operator
        if isinstance(z, Tensor) and 2 <= z.ndim != dims + 2 and _may_change_rank(operator):
            as_image = AsImage(z.shape[1:], dims)
            if isinstance(mask, Tensor):
                check_broadcasts("mask", mask.shape, tuple(z.shape))
                mask = as_image(mask.expand(z.shape))
            z, operator = as_image(z), as_image @ operator
        is_complex = self._takes_complex and isinstance(z, Tensor) and z.is_complex()
        check_image("z", z.real if is_complex else z, dims)
        frame = Frame.around(z, self._blur()) if self.boundary == "unknown" else Frame()
        operator = frozen(operator, z)
        if is_complex:
            z, mask, operator = self._in_channels(z, mask, operator, frame)
        problem = self.data_term, operator, self.value_range
        return Observation(z, mask, dims, *problem, self.iterations is None, frame)

    def _in_channels(
        self, z: Tensor, mask: Tensor | None, operator: LinearOperator | None, frame: Frame
    ) -> tuple[Tensor, Tensor | None, LinearOperator | None]:
        """A complex observation as a real one, with the real and then the imaginary channels."""
        if self.data_term != "gaussian" or self.value_range is not None:
            option = "value_range" if self.value_range else f"data_term={self.data_term!r}"
            raise TypeError(f"{option} is for real values, but z is {z.dtype}")
        if isinstance(mask, Tensor) and mask.ndim >= z.ndim - 1 and mask.shape[1 - z.ndim] > 1:
            check_broadcasts("mask", mask.shape, tuple(z.shape))
            mask = torch.cat([mask, mask], 1 - z.ndim)
        if operator is not None:
            with torch.no_grad():
                like = operator.adjoint(frame.zeros_around(torch.zeros_like(z)))
            operator = InChannels(real_form(operator, like).operator)
        return to_pairs(z).flatten(1, 2), mask, operator

    def _image(self, seen: Observation, u: Tensor, z: Tensor) -> Tensor:
        """The solution as the user gets it."""
        u = seen.frame.crop(u)
        return (torch.complex(*u.chunk(2, 1)) if z.is_complex() else u).to(z.dtype)

    def _weight_on(self, seen: Observation, name: str, given: Number | None) -> Tensor:
        """A weight as a map for the solution with its frame."""
        image = seen.frame.crop(seen.start)
        return seen.frame.extend_map(self._weight_for(name, given, image, seen.filled), image)

    def _blur(self) -> Tensor:
        assert isinstance(self.operator, Convolution)
        return self.operator.kernel

    def _arguments_now(self) -> dict[str, object]:
        return {} if self.boundary == "periodic" else {"blur": self._blur(), "operator": None}


def _may_change_rank(operator: LinearOperator | None) -> TypeGuard[LinearOperator]:
    return operator is not None and any(map(is_foreign_operator, operator.modules()))


def _checked_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"value_range must be a pair (low, high), got {ends!r}")
    NOT_PLUS_INFINITY.check_constant("value_range's low end", ends[0])
    NOT_MINUS_INFINITY.check_constant("value_range's high end", ends[1])
    if ends[0] >= ends[1]:
        raise ValueError(f"value_range must go from low to high, got {ends!r}")
    return float(ends[0]), float(ends[1])
