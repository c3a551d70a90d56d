"""One kernel for every elementwise formula: a single pass, computed in float64."""

from collections.abc import Callable, Sequence
from functools import cache
from types import FunctionType
from typing import Any

import torch
from numba import types
from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output, task_scratch
from proxtorch.kernels.cpu._simd import (
    LONG_LANES,
    Columns,
    Fixed,
    Kernel,
    Pack,
    View,
    guarded_long,
    inline,
    inside,
    share,
    task_count,
    where,
    widen,
)
from proxtorch.kernels.cpu._simd.packs import PackType, invoke, primitive
from proxtorch.kernels.cpu._translate import translate

_NOTHING = Fixed(0)


def evaluate(name: str, formula: Any, inputs: Sequence[Tensor], count: int) -> list[Tensor]:
    """The `count` outputs of `formula`, which are NaN wherever an input is."""
    shape = _broadcast_shape(inputs)
    outputs = [new_output(inputs[0], shape) for _ in range(count)]
    targets = tuple(output.view(-1) for output in outputs)
    views = tuple(_flat(x, shape) for x in inputs)
    _kernel(name, formula)(task_count(shape.numel()), views, _NOTHING, targets)
    return outputs


def differentiate(
    name: str,
    formula: Any,
    arguments: Sequence[Tensor],
    factor: Tensor | None,
    wanted: Sequence[torch.Size | None],
) -> list[Tensor | None]:
    """The outputs of `formula` times `factor`, each summed to its wanted shape or left out."""
    like, shape = arguments[0], arguments[0].shape
    tasks = task_count(shape.numel())

    def target(size: torch.Size | None) -> Any:
        if size is None:
            return _NOTHING
        if size.numel() == 1:
            return task_scratch(like.new_empty(0, dtype=torch.float64), tasks, LONG_LANES)
        return new_output(like, shape).view(-1)

    def result(out: Any, size: torch.Size | None) -> Tensor | None:
        if size is None:
            return None
        if size.numel() == 1:
            return out.sum().to(like.dtype).reshape(size)
        return out.view(shape).sum_to_size(size)

    targets = tuple(map(target, wanted))
    views = tuple(_flat(x, shape) for x in arguments)
    _kernel(name, formula)(
        tasks, views, _NOTHING if factor is None else _flat(factor, shape), targets
    )
    return list(map(result, targets, wanted))


def _broadcast_shape(tensors: Sequence[Tensor]) -> torch.Size:
    return torch.Size(max(sizes) for sizes in zip(*(x.shape for x in tensors), strict=True))


def _flat(x: Tensor, shape: torch.Size) -> Tensor:
    x = x.detach().expand(shape)
    return x.reshape(-1) if not any(x.stride()) else x.contiguous().view(-1)


@inline
def _load(view: View, at: Columns) -> Pack:
    return widen(view[at])


@inline
def _store(target: View, task: int, at: Columns, value: Pack) -> None:
    target[at] = value


@inline
def _add_up(target: View, task: int, at: Columns, value: Pack) -> None:
    target[task, guarded_long(0, LONG_LANES)] += where(inside(at), value, 0)


@primitive
def _load_each(typing_context: Any, views: Any, at: Any) -> Any:
    """`tuple(widen(view[at]) for view in views)`, which Numba cannot write."""
    result = types.UniTuple(PackType(types.float64, LONG_LANES), len(views))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = [
            invoke(
                context,
                builder,
                _load,
                (kind, at),
                (builder.extract_value(values[0], k), values[1]),
            )
            for k, kind in enumerate(views)
        ]
        return context.make_tuple(builder, result, packs)

    return result(views, at), generate


@primitive
def _store_each(
    typing_context: Any, targets: Any, task: Any, at: Any, results: Any, scale: Any
) -> Any:
    """Store each scaled result in a 1-D target, add it up in a 2-D one, or drop it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several = isinstance(results, types.BaseTuple)
        for k, kind in enumerate(targets):
            if hasattr(kind, "ndim"):
                value = builder.extract_value(values[3], k) if several else values[3]
                passed = (
                    builder.extract_value(values[0], k),
                    *values[1:3],
                    builder.fmul(value, values[4]),
                )
                action = _store if kind.ndim == 1 else _add_up
                invoke(context, builder, action, (kind, task, at, scale), passed)
        return context.get_dummy_value()

    return types.none(targets, task, at, results, scale), generate


@inline
def _nan_or_one(values: tuple[Pack, ...]) -> Pack:
    scale = 1.0
    for value in values:
        scale = where(value != value, value, scale)
    return scale


@primitive
def _scale(typing_context: Any, factor: Any, at: Any, inputs: Any) -> Any:
    """The factor if there is one; else 1, or NaN where an input is."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if hasattr(factor, "ndim"):
            return invoke(context, builder, _load, (factor, at), values[:2])
        return invoke(context, builder, _nan_or_one, (inputs,), values[2:])

    return inputs.dtype(factor, at, inputs), generate


_formula: Callable[..., Any]  # each kernel gives its copy of _template its own


def _template(task: int, tasks: int, views: Any, factor: Any, targets: Any) -> None:
    size = views[0].shape[0]
    for pack in range(*share(task, tasks, (size + LONG_LANES - 1) // LONG_LANES)):
        at = guarded_long(pack * LONG_LANES, size)
        inputs = _load_each(views, at)
        _store_each(targets, task, at, _formula(*inputs), _scale(factor, at, inputs))  # noqa: F821


@cache
def _kernel(name: str, formula: Any) -> Kernel:
    scope = {**globals(), "_formula": translate(formula)}
    return Kernel(FunctionType(_template.__code__, scope), name, [formula.__module__])
