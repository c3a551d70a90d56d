"""Letting a subclass write its methods in the most natural way."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from numbers import Real
from typing import TypeVar

from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., None])


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith(("proxtorch.", "unrolled."))


def allow_numbers(kind: type, name: str) -> None:
    """The class's method of this name, from x to one value a sample, may give a plain number."""
    method: Callable[..., object] | None = vars(kind).get(name)
    if not (is_users(kind) and callable(method)):
        return

    @wraps(method)
    def one_a_sample(self: object, x: Tensor) -> object:
        value = method(self, x)
        if isinstance(value, Real):
            return x.real.new_full((1,), float(value))
        if isinstance(value, Tensor) and value.ndim == 0:
            return value.reshape(1).to(x.real)
        return value

    setattr(kind, name, one_a_sample)


def with_options_of(base: type) -> Callable[[Method], Method]:
    """For a constructor that hands its `**options` to the base's: `help` then lists them."""

    def decorate(method: Method) -> Method:
        *own, _ = signature(method).parameters.values()
        options = [p for p in signature(base).parameters.values() if p.kind is p.KEYWORD_ONLY]
        vars(method)["__signature__"] = signature(method).replace(parameters=[*own, *options])
        return method

    return decorate
