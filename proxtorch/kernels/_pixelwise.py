"""A formula of each pixel and its neighbours, written once and run as one kernel each way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._autodiff import first_order_only
from proxtorch._backend import current_backend, resumed
from proxtorch._gate import ordinary
from proxtorch.kernels import find_kernels
from proxtorch.kernels._formula import trace, trace_pullback

Function = Callable[..., tuple[Tensor, ...]]


class Neighbour(NamedTuple):
    """The value so many rows down and columns to the right, and zero outside the image."""

    image: Tensor
    rows: int = 0
    columns: int = 0


def pixelwise(function: Function, first: Tensor, *others: Tensor | Neighbour) -> tuple[Tensor, ...]:
    """`function`, which `_formula` can trace, on 4-D tensors that broadcast to `first`."""
    tensors = [first, *(x.image if isinstance(x, Neighbour) else x for x in others)]
    moves = [None, *(x[1:] if isinstance(x, Neighbour) else None for x in others)]
    kernels = find_kernels("pixelwise", *tensors)
    if kernels is None:
        pairs = zip(tensors, moves, strict=True)
        return function(*(_moved(x.expand_as(first), *move) if move else x for x, move in pairs))
    return _Pixelwise.apply(kernels, function, moves, *tensors)


def _moved(image: Tensor, rows: int, columns: int) -> Tensor:
    return pad(image, (-columns, columns, -rows, rows))


class _Pixelwise(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, kernels: Any, function: Function, moves: list[Any], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.kernels, ctx.function, ctx.moves = kernels, function, moves
        ctx.backend = current_backend()
        ctx.save_for_backward(*tensors)
        return kernels.run(trace(function, len(tensors)), tensors, moves, tensors[0].shape)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        formula, given = trace_pullback(ctx.function, len(tensors)), (*tensors, *grads)
        with torch.no_grad(), resumed(ctx.backend):
            moves = [*ctx.moves, *[None] * len(grads)]
            pulled = ctx.kernels.run(formula, [*map(ordinary, given)], moves, tensors[0].shape)
            totals = [
                (_moved(grad, -move[0], -move[1]) if move else grad).sum_to_size(x.shape)
                for grad, move, x in zip(pulled, ctx.moves, tensors, strict=True)
            ]
        return None, None, None, *first_order_only(totals, list(given))
