"""Operators that act on each element alone."""

from typing import Any

from torch import Tensor

from proxtorch.functional._operator import Operator, Parameter, cast_like, prepare


class Elementwise(Operator):
    """A subclass writes `formula(x, *parameters)` and `partials(u, x, *parameters)`."""

    formula: Any
    partials: Any

    @classmethod
    def forward(cls, *inputs: Tensor) -> Tensor:
        return cls.formula(*inputs)

    @classmethod
    def gradients(cls, grad: Tensor, *saved: Tensor) -> Any:
        return (grad * partial for partial in cls.partials(*saved))

    @classmethod
    def call(cls, x: Tensor, **parameters: Parameter) -> Tensor:
        return cast_like(cls.apply(*prepare({"x": x}, parameters)), x)
