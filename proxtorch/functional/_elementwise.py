"""Operators that act on each element alone.

Each formula is written once, in plain PyTorch. The compiler traces it into a kernel of its own,
and into the kernel of any solver's step that uses it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, refuse_unfused
from proxtorch._runtime.context import is_hollow, widened
from proxtorch._runtime.gate import obstacle
from proxtorch._tensors.autodiff import Context, gradient
from proxtorch.compiler import can_fuse, formula_kernel, is_traced, run_flat
from proxtorch.functional._operator import (
    Operator,
    Parameter,
    cast_like,
    collect,
    constant,
    prepare,
    valid_numbers,
)
from proxtorch.kernels._pointwise import nonzero

Tensors = tuple[Tensor, ...]

# Below this size, a closed form is not worth tracing for each shape, nor sharing among threads.
_FUSED_FROM = 1 << 16
# The kernel counts a row's places in 32 bits.
_FUSED_BELOW = 1 << 30
# Long enough that a row's set-up is lost in its work.
_ROW = 1 << 12


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    return torch.where(condition, torch.full_like(like, 1.0), 0.0)


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """For a base ≥ 0. Zero to a negative power is huge but finite, so that 0 times it is 0."""
    at_zero = indicator(exponent == 0, exponent) + 1e30 * indicator(exponent < 0, exponent)
    return torch.where(base == 0, at_zero, torch.exp(exponent * torch.log(nonzero(base))))


def untracked_numbers(x: Tensor, parameters: Mapping[str, Parameter]) -> list[float] | None:
    """`valid_numbers`, if the call needs no gradient and may be computed in any way."""
    if torch.compiler.is_dynamo_compiling() or type(x) is not Tensor or x.requires_grad:
        return None
    return valid_numbers(parameters) if current_backend() == "auto" else None


def call_composed(function: Callable[..., Tensor], x: Tensor, **parameters: Parameter) -> Tensor:
    """`Elementwise.call`, for a function of tensors that is made of such operators."""
    numbers = untracked_numbers(x, parameters)
    if numbers and x.numel() < _FUSED_FROM and (u := run_flat(function, x, numbers)) is not None:
        return u
    return cast_like(function(*prepare({"x": x}, parameters)), x)


class Elementwise(Operator):
    """A subclass writes `formula(*inputs)`, and may write one of two forms of its derivative.

    With one output u, `partials(u, *inputs)` gives ∂u/∂input for each. With two, `pullback(
    *cotangents, *outputs, *inputs)` gives the gradients. Trailing inputs that are constants may be
    left out of either. Without them, the formula itself is differentiated.
    """

    formula: Any
    partials: Any = None
    pullback: Any
    outputs, fuses = 1, True
    #: Whether it must be computed in float64.
    delicate = False
    #: Whether the formula loops, which needs float64 too, and makes a kernel pay at any size.
    iterative = False

    @classmethod
    def forward(cls, *inputs: Tensor) -> Any:
        if not cls._has_kernel(inputs):
            return cls.traced(*inputs)
        results = _in_rows(cls._results, inputs)
        return results if cls.outputs > 1 else cls.keep_in_domain(*results, *inputs)

    @classmethod
    def traced(cls, *inputs: Tensor) -> Any:
        results = cls._results(*inputs)
        return results if cls.outputs > 1 else cls.keep_in_domain(*results, *inputs)

    @staticmethod
    def keep_in_domain(u: Tensor, *inputs: Any) -> Tensor:
        """For a function that is infinite on its domain's border, which rounding can reach."""
        return u

    @classmethod
    def _by_autograd(cls, u: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        def by(k: int) -> Tensor:
            others = inputs[:k], inputs[k + 1 :]
            return gradient(
                lambda x: cls.formula(*others[0], x, *others[1]), inputs[k].expand_as(u)
            )

        return [by(k) for k in range(len(inputs))]

    @classmethod
    def gradients(cls, *tensors: Tensor) -> Iterator[Tensor]:
        dtype = tensors[cls.outputs].dtype
        if cls.outputs > 1:
            return (x.to(dtype) for x in cls.pullback(*cls._spread(tensors)))
        partials = cls.partials or cls._by_autograd
        return (tensors[0] * x.to(dtype) for x in partials(*cls._spread(tensors[1:])))

    @classmethod
    def pull_back(cls, ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        tensors = *grads, *ctx.saved_tensors
        if torch.is_grad_enabled() or not cls._has_kernel(tensors):
            return collect(ctx, cls.gradients(*tensors))
        wanted = tuple(k for k, is_needed in enumerate(ctx.needs_input_grad) if is_needed)
        found = _in_rows(cls._summed_gradients, tensors, wanted)
        shaped = {k: x.reshape(ctx.shapes[k]) for k, x in zip(wanted, found, strict=False)}
        return tuple(map(shaped.get, range(len(ctx.shapes))))

    @classmethod
    def call(cls, x: Tensor, **parameters: Parameter) -> Tensor:
        numbers = untracked_numbers(x, parameters)
        is_small = numbers and x.numel() < (_ROW if cls.iterative else _FUSED_FROM)
        if not (numbers and is_small) or (u := run_flat(cls._results, x, numbers)) is None:
            return cast_like(cls.run(*prepare({"x": x}, parameters)), x)
        if cls.keep_in_domain is Elementwise.keep_in_domain:
            return u
        return cls.keep_in_domain(u, x, *(constant(number, x.dtype, 0) for number in numbers))

    @classmethod
    def _results(cls, *inputs: Tensor) -> Tensors:
        found = cls.formula(*cls._spread(inputs))
        results = [x.to(inputs[0].dtype) for x in (found if cls.outputs > 1 else [found])]
        if cls.iterative and is_traced(*inputs):  # a loop in a kernel leaves a NaN where it began
            for x in inputs:
                results = [torch.where(x != x, x, result) for result in results]
        return tuple(results)

    @classmethod
    def _summed_gradients(cls, *arguments: Any) -> list[Tensor]:
        *tensors, wanted = arguments
        pairs = enumerate(zip(cls.gradients(*tensors), tensors[2 * cls.outputs :], strict=False))
        return [g.expand_as(tensors[0]).sum_to_size(x.shape) for k, (g, x) in pairs if k in wanted]

    @classmethod
    def _spread(cls, inputs: Tensors) -> Tensors:
        """In the type to compute in, and the first at full size, so that the results are too."""
        inputs = tuple(map(widened, inputs)) if cls.delicate or cls.iterative else inputs
        return torch.broadcast_tensors(*inputs)[0], *inputs[1:]

    @classmethod
    def _has_kernel(cls, tensors: Tensors) -> bool:
        size, is_forced = max(x.numel() for x in tensors), current_backend() == "fused"
        if not (cls.iterative or is_forced or size >= _FUSED_FROM):
            return False
        if size < _FUSED_BELOW and can_fuse(*tensors):
            return True
        cause = obstacle(*tensors) or (size >= _FUSED_BELOW and f"{size} elements")
        if is_forced and cause and not is_hollow(tensors[0]):
            refuse_unfused(f"the {cls.__name__.lstrip('_')} operator on {cause}")
        return False


def _in_rows(function: Callable[..., Any], tensors: Tensors, *constants: Any) -> Tensors:
    """`function` by a kernel, on rows of a good length if every tensor is whole or one number."""
    shape = max(tensors, key=Tensor.numel).shape
    if not all(x.numel() == 1 or (x.shape == shape and x.is_contiguous()) for x in tensors):
        return formula_kernel(function, tensors, *constants)(*(x.detach() for x in tensors))
    size = shape.numel()
    width = max(math.gcd(size, _ROW), shape[-1] if shape else 1)
    grid = (1, size // width, width) if size > _ROW and 64 <= width < size else (1, 1, size)
    rows = [x.detach().view(grid if x.numel() > 1 else (1, 1, 1)) for x in tensors]
    results = formula_kernel(function, rows, *constants)(*rows)
    return tuple(x.reshape(shape) if x.numel() == size else x for x in results)
