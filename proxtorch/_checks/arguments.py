"""Argument checks, each of which names the argument and the cause."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real

import torch
from torch import Tensor

from proxtorch._runtime.context import is_readable, is_symbol
from proxtorch._runtime.gate import is_distributed, is_freed

Number = float | Tensor


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take. NaN is never among them."""

    description: str
    low: float = -math.inf
    high: float = math.inf
    with_low: bool = False
    with_high: bool = False
    #: Whether a value may be complex. The range then holds for each of its parts.
    takes_complex: bool = False

    def __contains__(self, value: float) -> bool:
        above = value >= self.low if self.with_low else value > self.low
        return above and (value <= self.high if self.with_high else value < self.high)

    def check(self, name: str, value: Number) -> None:
        """Raise unless every entry of `value` lies in the range."""
        if isinstance(value, Tensor):
            check_dense(name, value)
            if value.is_complex():
                if not self.takes_complex:
                    raise TypeError(f"{name} must be real, got {value.dtype}")
                value = torch.view_as_real(value.detach().resolve_conj())
            if value.numel() == 0 or not is_readable(value):
                return
            extremes = [end.item() for end in torch.aminmax(value.detach())]
        elif isinstance(value, Real):
            extremes = [float(value)]
        elif isinstance(value, complex) and self.takes_complex:
            extremes = [value.real, value.imag]
        else:
            raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
        for extreme in extremes:
            if extreme not in self:
                raise ValueError(f"{name} must be {self.description}, got {extreme:g}")

    def check_constant(self, name: str, value: float) -> None:
        if isinstance(value, Tensor):
            raise TypeError(f"{name} must be a Python number, as it gets no gradient")
        self.check(name, value)


FINITE = Range("finite")
REAL_OR_COMPLEX = Range("finite", takes_complex=True)
NOT_MINUS_INFINITY = Range("a number or +inf", with_high=True)
NOT_PLUS_INFINITY = Range("a number or -inf", with_low=True)
NEGATIVE = Range("negative and finite", high=0)
AT_LEAST_ONE = Range("at least 1 and finite", low=1, with_low=True)
POSITIVE = Range("positive and finite", low=0)
UNIT = Range("in [0, 1]", 0, 1, with_low=True, with_high=True)
NONNEGATIVE = Range("non-negative and finite", low=0, with_low=True)


def check_order(lower: Number, upper: Number, strict: bool = False) -> None:
    for name, end in (("lower", lower), ("upper", upper)):
        if isinstance(end, Tensor):
            check_dense(name, end)
    try:
        crossed = lower >= upper if strict else lower > upper
    except RuntimeError as error:
        raise ValueError(f"lower and upper do not go together: {error}") from None
    if (is_readable(crossed) and crossed.any()) if isinstance(crossed, Tensor) else crossed:
        raise ValueError(f"lower must {'be below' if strict else 'not exceed'} upper")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")


def check_dense(name: str, x: Tensor) -> None:
    """Raise for the tensors that not even the plain path can take."""
    if is_symbol(x):
        return
    if x.is_nested:
        raise TypeError(f"{name} is a nested tensor; pad it, or pass its parts one at a time")
    if x.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {x.layout}; convert it with .to_dense()")
    if is_freed(x):
        raise ValueError(f"{name} has no values, as its storage has been freed or cut short")


def check_local(name: str, x: Tensor) -> None:
    if is_distributed(x):
        raise TypeError(
            f"{name} is a DTensor, which a model cannot take; pass {name}.to_local() if it is "
            f"sharded along the batch, and else {name}.full_tensor()"
        )


def check_floating(name: str, x: object, takes_complex: bool = False) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}; use torch.as_tensor")
    check_dense(name, x)
    if x.is_complex() and not takes_complex:
        raise TypeError(
            f"{name} is {x.dtype}, but this is for real values; pass {name}.abs(), or its real and "
            "imaginary parts as channels"
        )
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(
            f"{name} must be a real floating-point tensor, got {x.dtype}; convert it with "
            f"{name}.float(), and divide an 8-bit image by 255"
        )


def check_finite(name: str, x: Tensor, advice: str = "replace them (torch.nan_to_num)") -> None:
    check_dense(name, x)
    # A sum is the fastest pass over the data; it can overflow, so a second look confirms.
    if is_readable(x) and not x.detach().sum().isfinite() and not x.isfinite().all():
        count = int((~x.isfinite()).sum())
        raise ValueError(f"{name} has {count} NaN or infinite values; {advice}")


def check_broadcasts(name: str, shape: torch.Size, target: tuple[int, ...]) -> None:
    """Raise unless `shape` broadcasts to `target` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(f"{name} has shape {tuple(shape)}, which does not broadcast to {target}")
