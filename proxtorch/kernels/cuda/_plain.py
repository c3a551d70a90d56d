"""A stencil's formula in plain PyTorch: what its kernel is tried against, and falls back on."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._runtime.context import any_left
from proxtorch.kernels._formula import Formula


def evaluate(formula: Formula, inputs: Sequence[Tensor], shape: tuple[int, ...]) -> list[Tensor]:
    """The outputs at this shape, for inputs of one type that broadcast to it."""

    def value(position: int, known: dict[int, Tensor]) -> Tensor:
        if position not in known:
            known[position] = compute(position, known)
        return known[position]

    def compute(position: int, known: dict[int, Tensor]) -> Tensor:
        name, *operands = formula.lines[position]
        match name:
            case "input":
                return inputs[operands[0]]
            case "constant":
                return inputs[0].new_full((), operands[0])
            case "moved", axis, by:
                return padded(value(operands[0], known).expand(shape), axis, -by, by)
            case "total", axes:
                return value(operands[0], known).expand(shape).sum(axes, keepdim=True)
            case "repeat", most:
                carried, following = operands[: len(operands) // 2], operands[len(operands) // 2 :]
                state = [value(formula.lines[k][1], known) for k in carried]
                for _ in range(most):
                    if not any_left(state[0]):
                        break
                    inner = known | dict(zip(carried, state, strict=True))
                    state = [value(k, inner) for k in following]
                return state[1]
        function = getattr(operator, name, None) or getattr(torch, name)
        return function(*(value(k, known) for k in operands))

    known: dict[int, Tensor] = {}
    return [value(position, known).expand(shape) for position in formula.outputs]


def padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(x, (*[0, 0] * (x.ndim - 1 - axis), before, after))
