"""Letting a user's subclass write its methods in the most natural way."""

from collections.abc import Callable
from functools import wraps
from numbers import Real

from torch import Tensor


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
