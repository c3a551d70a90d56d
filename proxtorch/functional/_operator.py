"""What every operator shares: saving, broadcasting, `vmap`, and preparing its arguments."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NoReturn, overload

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    Number,
    Range,
    check_dense,
    check_floating,
    check_order,
)
from proxtorch._library.operation import OPERATORS, compiled, in_full_precision
from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.context import (
    as_tensor_like,
    is_forward_mode,
    is_transformed,
    widened,
    working_dtype,
)
from proxtorch._runtime.gate import gathered, is_distributed, obstacle, resolved
from proxtorch._tensors.autodiff import Context
from proxtorch.compiler import Untraceable, is_traced, with_rule

#: A value and what it may be.
Parameter = tuple[Number, Range | None]
#: For a second input, in which a NaN passes through as it does in x.
ANY = None
_WORKING_TYPES = torch.float32, torch.float64
_LARGEST_FLOAT32 = torch.finfo(torch.float32).max


class Operator(torch.autograd.Function):
    """A Function of tensors of one rank, then constants, that maps over leading dimensions.

    A subclass writes `forward` and `gradients`. The latter is differentiable PyTorch on the saved
    outputs and inputs, which gives higher derivatives.
    """

    _compiled: Any
    #: Whether `forward` and `gradients` can be traced into a solver's kernel.
    fuses = False
    #: False if a trace may differentiate `forward` itself, which lets it sum along a long axis.
    needs_rule = True

    def __init_subclass__(cls) -> None:
        name = f"{cls.__module__}.{cls.__name__}"
        OPERATORS[name] = cls
        cls._compiled = staticmethod(lambda *inputs: compiled(name, inputs, {}))

    @classmethod
    def run(cls, *inputs: Any) -> Any:
        """`apply`, skipping autograd when it has nothing to record: that can cost more than f."""
        if torch.compiler.is_dynamo_compiling():
            return cls._compiled(*inputs)
        if is_traced(*inputs):
            if not cls.fuses:
                raise Untraceable(f"the {cls.__name__.lstrip('_')} operator runs by itself")
            return with_rule(cls, inputs) if cls.needs_rule else cls.traced(*inputs)
        tracked = torch.is_grad_enabled() and any(getattr(x, "requires_grad", 0) for x in inputs)
        is_recorded = tracked or is_transformed() or is_forward_mode()
        return in_full_precision(cls.apply if is_recorded else cls.forward, inputs, {})

    @classmethod
    def traced(cls, *inputs: Any) -> Any:
        return cls.forward(*inputs)

    @staticmethod
    def gradients(*cotangents_outputs_inputs: Any, **none: Any) -> Iterable[Tensor | None]:
        """Yield each input's gradient in turn; those after the last one needed never run."""
        raise NotImplementedError

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Any) -> None:
        tensors = [value for value in inputs if isinstance(value, Tensor)]
        ctx.constants, ctx.backend = inputs[len(tensors) :], current_backend()
        ctx.is_distributed = any(map(is_distributed, tensors))
        ctx.shapes = [tensor.shape for tensor in tensors]
        ctx.save_for_backward(*(output if isinstance(output, tuple) else [output]), *tensors)

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.is_distributed:
            grads = tuple(map(gathered, grads))
        with resumed(ctx.backend):
            return cls.pull_back(ctx, *map(resolved, grads))

    @classmethod
    def pull_back(cls, ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        """An operator that has a kernel for its gradients overrides this."""
        return collect(ctx, cls.gradients(*grads, *ctx.saved_tensors, *ctx.constants))

    @classmethod
    def jvp(cls, ctx: object, *tangents: Tensor | None) -> NoReturn:
        raise NotImplementedError(
            f"proxtorch's {cls.__name__.lstrip('_')} operator has no forward-mode derivative; use "
            "reverse mode, such as torch.func.vjp or jacrev"
        )

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        def batch_first(value: Any, dim: int | None) -> Any:
            if not isinstance(value, Tensor):
                return value
            if dim is None:
                return value.expand(info.batch_size, *value.shape)
            return value.movedim(dim, 0)

        return cls.apply(*map(batch_first, inputs, in_dims)), 0


def collect(ctx: Context, gradients: Iterable[Tensor | None]) -> tuple[Tensor | None, ...]:
    """The gradients that autograd asked for, each summed to its input's shape."""
    needed = ctx.needs_input_grad
    results: list[Tensor | None] = [None] * len(needed)
    for k, gradient in enumerate(gradients):
        if needed[k] and gradient is not None:
            results[k] = gradient.sum_to_size(ctx.shapes[k])
        if not any(needed[k + 1 :]):
            break
    return tuple(results)


def as_parameter(name: str, parameter: Parameter, like: Tensor) -> Tensor:
    """A checked number or tensor, as a tensor of the precision that `like` is computed in."""
    value, allowed = parameter
    if isinstance(value, Tensor):
        check_dense(name, value)
        value = gathered(value, like)
    if allowed is not None:
        allowed.check(name, value)
    dtype = working_dtype(like.real.dtype)
    if isinstance(value, Tensor) and value.is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    if isinstance(value, Tensor) and value.ndim > 0 and value.device != like.device:
        raise ValueError(f"{name} is on {value.device} but the input is on {like.device}")
    return as_tensor_like(value, like, dtype)


def as_per_sample(name: str, parameter: Parameter, like: Tensor) -> Tensor:
    """`as_parameter`, for one number or one a sample: shape (1,) or (B,)."""
    value = as_parameter(name, parameter, like)
    if value.numel() != 1 and value.shape != like.shape[:1]:
        raise ValueError(
            f"{name} must be one number or {len(like)}, one a sample; got {tuple(value.shape)}"
        )
    return value.reshape(-1)


def interval(lower: Number, upper: Number) -> dict[str, Parameter]:
    """The ends of an interval that may be unbounded but not empty."""
    check_order(lower, upper)
    return {"lower": (lower, NOT_PLUS_INFINITY), "upper": (upper, NOT_MINUS_INFINITY)}


def aligned(named: dict[str, Tensor], own: int = 0) -> list[Tensor]:
    """The tensors at one rank, checked to broadcast in all but their `own` last dimensions."""
    shapes = [tensor.shape for tensor in named.values()]
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + tuple(shape) for shape in shapes]
    columns = list(zip(*padded, strict=True))
    spans = ([size for size in sizes if size != 1] for sizes in columns[: rank - own])
    if any(size != sizes[0] for sizes in spans for size in sizes):
        listing = ", ".join(f"{name} {tuple(x.shape)}" for name, x in named.items() if x.ndim)
        raise ValueError(f"the shapes of {listing} do not broadcast together")
    pairs = zip(named.values(), padded, strict=True)
    return [x if x.ndim == rank else x.reshape(shape) for x, shape in pairs]


def is_plain(x: Tensor) -> bool:
    """Whether x needs neither a cast nor a check."""
    if torch.compiler.is_dynamo_compiling() or type(x) is not Tensor:
        return False
    return not obstacle(x) and x.is_cpu and x.dtype in _WORKING_TYPES


def valid_numbers(parameters: Mapping[str, Parameter]) -> list[float] | None:
    """The parameters, if they are all valid Python numbers.

    On a small tensor the general way to prepare a call takes longer than the operator does.
    """
    numbers = []
    for value, allowed in parameters.values():
        if not isinstance(value, float | int) or (allowed is not None and value not in allowed):
            return None
        if _LARGEST_FLOAT32 < abs(value) < math.inf:
            return None
        numbers.append(value)
    return numbers


@lru_cache(maxsize=256)
def constant(number: float, dtype: torch.dtype, rank: int) -> Tensor:
    """All callers share it, so none may change it."""
    with torch.inference_mode(False):  # or autograd could not save it later
        return torch.full((1,) * rank, float(number), dtype=dtype, device="cpu")


def prepare(
    inputs: dict[str, Tensor], parameters: Mapping[str, Parameter], wide: bool = False
) -> list[Tensor]:
    """Inputs, then parameters: checked, at one rank, and in the working dtype or `wide`."""
    first = next(iter(inputs.values()))
    if (
        len(inputs) == 1
        and not wide
        and is_plain(first)
        and (numbers := valid_numbers(parameters)) is not None
    ):
        return [first, *(constant(number, first.dtype, first.ndim) for number in numbers)]
    for name, x in inputs.items():
        check_floating(name, x)
    named = {name: x.to(working_dtype(first.dtype)) for name, x in inputs.items()}
    named |= {name: as_parameter(name, value, first) for name, value in parameters.items()}
    return [widened(x) if wide else x for x in aligned(named)]


@overload
def cast_like(result: Tensor, x: Tensor) -> Tensor: ...
@overload
def cast_like(result: Sequence[Tensor], x: Tensor) -> tuple[Tensor, Tensor]: ...
def cast_like(result: Any, x: Tensor) -> Any:
    if isinstance(result, Tensor):
        return result.to(x.dtype)
    return tuple(part.to(x.dtype) for part in result)
