"""Modules with named numeric weights, each of them fixed or learnable."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import Number, Range, check_choice
from proxtorch._runtime.context import widened
from proxtorch._runtime.gate import gathered, is_distributed, is_freed
from proxtorch._weights.learned_numbers import widen_stored
from proxtorch._weights.placeholders import Placeholder, Schedule

_SINGLE = torch.finfo(torch.float32)


class Weighted(nn.Module):
    """A module whose weights read, and can be assigned, as attributes.

    A weight that may not be negative is learned as its logarithm, `log_<name>`, so that no
    optimiser step can take it out of its range. A fixed Python number stays one, and so keeps
    double precision whatever the module is cast to. A state dict loads whether the weight was
    fixed or learned when it was saved.

    MPS has no float64, so a state dict holds such a number in float32, and its exact value in the
    metadata that `torch.save` keeps with it.
    """

    #: The weights that are scalars, though their logarithms have shape (1,).
    _scalars: tuple[str, ...] = ()
    #: The weights that a solver has yet to fill in. It is replaced, and never changed.
    _placeholders: Mapping[str, tuple[Placeholder, Range]] = {}

    def __init__(self) -> None:
        super().__init__()
        self._ranges: dict[str, Range] = {}
        self._numbers: dict[str, float] = {}

    def _add_weights(
        self, learn: Iterable[str] | str, **weights: tuple[Number | Placeholder, Range]
    ) -> None:
        learned = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in learned:
            check_choice("each name in learn", name, weights)
        for name, (value, allowed) in weights.items():
            if isinstance(value, Placeholder):
                self._add_placeholder(name, value, allowed, name in learned)
                continue
            allowed.check(name, value)
            if name in learned:
                self._add_learned(name, value, allowed)
            else:
                self._store_fixed(name, value)
            self._ranges[name] = allowed

    def _add_placeholder(self, name: str, value: Placeholder, allowed: Range, learn: bool) -> None:
        if learn:
            raise ValueError(
                f"{name} is {value}, which cannot be learned; give it a number, and use "
                "unrolled.Unrolled to learn one for each step"
            )
        for end in (value.first, value.last) if isinstance(value, Schedule) else ():
            allowed.check(name, end)
        self._placeholders = {**self._placeholders, name: (value, allowed)}

    def _fill(self, name: str, value: Number, allowed: Range) -> None:
        """Give a weight that was left open its value, in a copy for one solve."""
        if isinstance(value, Tensor):
            self._buffers[name] = value
        else:
            self._store_fixed(name, value)
        self._ranges[name] = allowed

    def _add_learned(self, name: str, value: Number, allowed: Range) -> None:
        start = torch.as_tensor(value).detach().clone()
        if not (start.is_floating_point() or start.is_complex()):
            start = start.to(torch.get_default_dtype())
        if allowed.low >= 0:
            self._scalars += (name,) * (start.ndim == 0)
            name, start = f"log_{name}", torch.atleast_1d(_log_above(name, start, allowed.low))
        self.register_parameter(name, nn.Parameter(start))

    def _store_fixed(self, name: str, value: Number) -> None:
        for store in (self._numbers, self._buffers, self._parameters):
            store.pop(name, None)
        if isinstance(value, nn.Parameter):
            self._parameters[name] = value
        elif isinstance(value, Tensor):
            # A copy, or loading a state dict would write into the caller's tensor.
            self._buffers[name] = value if value.requires_grad else value.clone()
        elif isinstance(value, complex):
            self._buffers[name] = torch.tensor(value)
        else:
            self._numbers[name] = float(value)

    def _replace_weight(self, name: str, value: Number) -> None:
        """In a copy for one solve, whether the weight was fixed or learned."""
        self._parameters.pop(f"log_{name}", None)
        self._store_fixed(name, value)

    def _weight(self, name: str) -> Number:
        """The weight's current value; a Python number if it was given as one."""
        if name in self._placeholders and name not in self._ranges:
            raise ValueError(
                f"{name} is {self._placeholders[name][0]}, which only a solver fills in"
            )
        return self._numbers[name] if name in self._numbers else getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_ranges", ()):
            if name in self._numbers:
                return torch.tensor(self._numbers[name], dtype=torch.float64, device="cpu")
            if self._is_logarithmic(name):
                # `parametrize`, DataParallel and FSDP all keep it elsewhere than in `_parameters`.
                logarithm = gathered(getattr(self, f"log_{name}"))
                is_scalar = name in self._scalars and logarithm.shape == (1,)
                return (logarithm[0] if is_scalar else logarithm).exp() + self._ranges[name].low
        return super().__getattr__(name)

    def _is_logarithmic(self, name: str) -> bool:
        is_plain = name in self._numbers or name in self._buffers or name in self._parameters
        return not is_plain and self._ranges[name].low >= 0 and not hasattr(type(self), name)

    def _learned_names(self) -> list[str]:
        return [k for k in self._ranges if k not in self._numbers and k not in self._buffers]

    def __setattr__(self, name: str, value: Any) -> None:
        # A parametrized weight is a property of the class.
        if name not in self.__dict__.get("_ranges", ()) or hasattr(type(self), name):
            super().__setattr__(name, value)
            return
        self._ranges[name].check(name, value)
        logarithm, plain = getattr(self, f"log_{name}", None), self._parameters.get(name)
        if logarithm is not None and self._is_logarithmic(name):
            with torch.no_grad():
                wanted = _log_above(name, torch.as_tensor(value), self._ranges[name].low)
                if f"log_{name}" in self._parameters:
                    logarithm.copy_(wanted)
                else:
                    setattr(self, f"log_{name}", wanted.to(logarithm).expand_as(logarithm).clone())
        elif plain is not None and not isinstance(value, nn.Parameter):
            with torch.no_grad():
                plain.copy_(torch.as_tensor(value))
        else:
            self._store_fixed(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, number in self._numbers.items():
            destination[prefix + name] = _narrowed(number)
        if self._numbers and hasattr(destination, "_metadata"):
            destination._metadata.setdefault(prefix[:-1], {})["numbers"] = dict(self._numbers)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        saved = local_metadata.get("numbers", {})
        for name, allowed in self._ranges.items():
            key, log_key = prefix + name, f"{prefix}log_{name}"
            is_saved_number = name in saved and key in state_dict and state_dict[key].ndim == 0
            if is_saved_number and name not in self._numbers:
                exact = _restored(state_dict[key], saved[name])
                state_dict[key] = widened(state_dict[key]).new_tensor(exact)
            if self._is_logarithmic(name):
                if key in state_dict:
                    state_dict[log_key] = _log_above(name, state_dict.pop(key), allowed.low)
                if name in self._scalars:
                    for stored in (log_key, f"{prefix}parametrizations.log_{name}.original"):
                        widen_stored(self, state_dict, stored)
                continue
            if log_key in state_dict:
                value = state_dict.pop(log_key).exp() + allowed.low
                is_scalar = value.shape == (1,) and getattr(self, name).ndim == 0
                state_dict[key] = value[0] if is_scalar else value
            if name in self._numbers and key not in state_dict:
                missing_keys.append(key)
            elif name in self._numbers and state_dict[key].ndim == 0:
                likely = saved.get(name, self._numbers[name])
                setattr(self, name, _restored(state_dict.pop(key), likely))
            elif name in self._numbers:
                setattr(self, name, state_dict[key].detach())
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _positive_names(self) -> list[str]:
        """The weights that a factor can scale."""
        return [name for name, allowed in self._ranges.items() if allowed.low >= 0]

    @torch.no_grad()
    def extra_repr(self) -> str:
        def describe(name: str) -> str:
            stored = getattr(self, f"log_{name}", self._parameters.get(name))
            if is_distributed(stored) or (stored is not None and is_freed(stored)):
                return f"{name}=<sharded>"
            value = getattr(self, name).detach()
            if value.numel() == 1 and not value.is_meta:
                return f"{name}={value.item():.4g}"
            return f"{name}=<{tuple(value.shape)}>"

        waiting = (f"{k}={x}" for k, (x, _) in self._placeholders.items() if k not in self._ranges)
        return ", ".join([*map(describe, self._ranges), *waiting])


def _narrowed(number: float) -> Tensor:
    """In float32, unless it would overflow or vanish there."""
    fits = number == 0 or _SINGLE.tiny <= abs(number) <= _SINGLE.max or math.isinf(number)
    return torch.tensor(number, dtype=torch.float32 if fits else torch.float64, device="cpu")


def _restored(stored: Tensor, likely: float) -> float:
    """The number that was narrowed to `stored`.

    That is `likely`, unless the entry was edited or its metadata was lost, as it is in safetensors.
    The next best guess is a short decimal such as 0.1.
    """
    value = stored.item()
    guesses = (likely, float(f"{value:.7g}")) if stored.dtype == torch.float32 else ()
    return next((guess for guess in guesses if _narrowed(guess).item() == value), value)


def _log_above(name: str, value: Tensor, floor: float) -> Tensor:
    if (value <= floor).any():
        raise ValueError(f"{name} must be above {floor:g} to be learned, got {value.min():g}")
    return (value - floor).log()
