"""Operators that act on each element alone.

Their formulas are plain PyTorch, in the subset that `kernels/cpu/_translate.py` can also compile
into a fused kernel.
"""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from proxtorch._backend import current_backend, refuse_unfused
from proxtorch._context import widened
from proxtorch.functional._operator import Operator, Parameter, cast_like, collect, prepare
from proxtorch.kernels import find_kernels
from proxtorch.kernels._pointwise import nonzero

Tensors = tuple[Tensor, ...]

# Below this size a closed form is too quick to be worth compiling.
_FUSED_FROM = 1 << 16
# The kernel counts its columns in 32 bits.
_FUSED_BELOW = 1 << 30


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    return torch.where(condition, torch.full_like(like, 1.0), 0.0)


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """For a base ≥ 0. Zero to a negative power is huge but finite, so that 0 times it is 0."""
    at_zero = indicator(exponent == 0, exponent) + 1e30 * indicator(exponent < 0, exponent)
    return torch.where(base == 0, at_zero, torch.exp(exponent * torch.log(nonzero(base))))


class Elementwise(Operator):
    """A subclass writes `formula(*inputs)` and one of two forms of its derivative.

    With one output u, `partials(u, *inputs)` gives ∂u/∂input for each. With two, `pullback(
    *cotangents, *outputs, *inputs)` gives the gradients. Trailing inputs that are constants may be
    left out of either.
    """

    formula: Any
    partials: Any
    pullback: Any
    outputs = 1
    #: Whether the plain path needs float64 too; the kernel always computes in it.
    delicate = False
    #: Whether the formula loops, which makes the kernel pay at any size.
    iterative = False

    @classmethod
    def forward(cls, *inputs: Tensor) -> Any:
        if kernels := cls._kernels(inputs):
            results = kernels.evaluate(cls.__name__, cls.formula, inputs, cls.outputs)
        else:
            results = cls.formula(*cls._spread(inputs))
            results = [x.to(inputs[0].dtype) for x in (results if cls.outputs > 1 else [results])]
        return tuple(results) if cls.outputs > 1 else cls.keep_in_domain(*results, *inputs)

    @staticmethod
    def keep_in_domain(u: Tensor, *inputs: Any) -> Tensor:
        """For a function that is infinite on its domain's border, which rounding can reach."""
        return u

    @classmethod
    def pull_back(cls, ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved, single = ctx.saved_tensors, cls.outputs == 1
        formula, arguments = (cls.partials, saved) if single else (cls.pullback, (*grads, *saved))
        if not torch.is_grad_enabled() and (kernels := cls._kernels((*saved, *grads))):
            pairs = zip(ctx.shapes, ctx.needs_input_grad, strict=True)
            wanted = [shape if needed else None for shape, needed in pairs]
            name, factor = f"{cls.__name__}_backward", grads[0] if single else None
            return tuple(kernels.differentiate(name, formula, arguments, factor, wanted))
        results = (x.to(saved[0].dtype) for x in formula(*cls._spread(arguments)))
        return collect(ctx, (grads[0] * x for x in results) if single else results)

    @classmethod
    def call(cls, x: Tensor, **parameters: Parameter) -> Tensor:
        return cast_like(cls.run(*prepare({"x": x}, parameters)), x)

    @classmethod
    def _spread(cls, inputs: Tensors) -> Tensors:
        """The inputs for the plain path, the first at full size so that the results are too."""
        inputs = tuple(map(widened, inputs)) if cls.delicate or cls.iterative else inputs
        return torch.broadcast_tensors(*inputs)[0], *inputs[1:]

    @classmethod
    def _kernels(cls, tensors: Tensors) -> ModuleType | None:
        sizes = [x.numel() for x in tensors]
        if not all(sizes):
            return None
        is_forced = current_backend() == "fused"
        # On CUDA only the formulas that loop have a kernel.
        pays = cls.iterative or (tensors[0].is_cpu and (is_forced or max(sizes) >= _FUSED_FROM))
        if pays and max(sizes) >= _FUSED_BELOW:
            refuse_unfused(f"{cls.__name__.lstrip('_')} on {_FUSED_BELOW} elements or more")
            return None
        return find_kernels("elementwise", *tensors) if pays else None
