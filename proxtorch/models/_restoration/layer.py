"""The options that the convex restoration layers share."""

from torch import Tensor

from proxtorch._checks import (
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    Number,
    check_choice,
)
from proxtorch.linops import Convolution, LinearOperator
from proxtorch.linops._base import frozen
from proxtorch.models._frame import Frame, check_boundary
from proxtorch.models._image_model import ImageModel
from proxtorch.models._inputs import check_blur, check_image
from proxtorch.models._restoration.data_terms import DATA_TERMS
from proxtorch.models._restoration.observation import Observation


class Restoration(ImageModel):
    lam: Tensor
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
        check_image("z", z, dims)
        frame = Frame.around(z, self._blur()) if self.boundary == "unknown" else Frame()
        problem = self.data_term, frozen(self.operator, z), self.value_range
        return Observation(z, mask, dims, *problem, self.iterations is None, frame)

    def _weight_on(self, seen: Observation, name: str, given: Number | None) -> Tensor:
        """A weight as a map for the solution with its frame."""
        image = seen.frame.crop(seen.start)
        return seen.frame.extend_map(self._weight_for(name, given, image, seen.filled), image)

    def _blur(self) -> Tensor:
        assert isinstance(self.operator, Convolution)
        return self.operator.kernel

    def _arguments_now(self) -> dict[str, object]:
        return {} if self.boundary == "periodic" else {"blur": self._blur(), "operator": None}


def _checked_range(ends: tuple[float, float]) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"value_range must be a pair (low, high), got {ends!r}")
    NOT_PLUS_INFINITY.check_constant("value_range's low end", ends[0])
    NOT_MINUS_INFINITY.check_constant("value_range's high end", ends[1])
    if ends[0] >= ends[1]:
        raise ValueError(f"value_range must go from low to high, got {ends!r}")
    return float(ends[0]), float(ends[1])
