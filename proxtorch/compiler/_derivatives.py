"""Transposing a trace: the vector-Jacobian product, written on the same tape."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.compiler import _shaping
from proxtorch.compiler._graph import SHORT, Move, Node, Rule, Untraceable
from proxtorch.compiler._symbol import Symbol, Tape, defines


def _extreme(g: Tensor, result: Tensor, a: Tensor, b: Tensor) -> Iterator[Tensor]:
    shared = torch.where(a == b, 0.5 * g, g)
    yield torch.where(a == result, shared, 0.0)
    yield torch.where(b == result, shared, 0.0)


def _power(g: Tensor, result: Tensor, a: Tensor, b: Tensor) -> Iterator[Tensor]:
    yield torch.where(b == 0, 0.0, g * b * a ** (b - 1))
    yield torch.where(a == 0, 0.0, g * result * a.log())


#: From the cotangent, the result and the operands, to the operands' cotangents.
_POINTWISE: dict[str, Callable[..., Iterable[Tensor | None]]] = {
    "add": lambda g, result, a, b: (g, g),
    "sub": lambda g, result, a, b: (g, -g),
    "mul": lambda g, result, a, b: [2 * g * a] if a.position == b.position else (g * b, g * a),
    "div": lambda g, result, a, b: (g / b, -(g / b) * result),
    "neg": lambda g, result, a: [-g],
    "abs": lambda g, result, a: [torch.where(a > 0, g, torch.where(a < 0, -g, 0.0))],
    "sqrt": lambda g, result, a: [0.5 * g / result],
    "rsqrt": lambda g, result, a: [-0.5 * g * result * result * result],
    "exp": lambda g, result, a: [g * result],
    "expm1": lambda g, result, a: [g * (result + 1)],
    "log": lambda g, result, a: [g / a],
    "log1p": lambda g, result, a: [g / (1 + a)],
    "sin": lambda g, result, a: [g * a.cos()],
    "cos": lambda g, result, a: [-g * a.sin()],
    "where": lambda g, result, c, a, b: (None, torch.where(c, g, 0.0), torch.where(c, 0.0, g)),
    "cast": lambda g, result, a: [g.to(a.dtype)],
    "alias": lambda g, result, a: [g],
    "expand": lambda g, result, a: [g],
    "reshape": lambda g, result, a: [g.reshape(a.shape)],
    "sum": lambda g, result, a: [g.expand(a.shape)],
    "total": lambda g, result, a: [g.expand(a.shape)],
    "pow": _power,
    "minimum": _extreme,
    "maximum": _extreme,
}
_WITHOUT_DERIVATIVE = "detach", "enter", "floor", "loop"


class Transposed(NamedTuple):
    #: The cotangent of each node that has one.
    cotangents: dict[int, Symbol]
    #: Pairs of a node and its cotangent's, or a part of that; the two lie along the same axes.
    twins: list[tuple[int, int]]


def transpose(
    tape: Tape, seeds: Iterable[tuple[int, Symbol]], wanted: Sequence[int], in_kernel: bool
) -> Transposed:
    """Pull the seeds, each a node with its cotangent, back to the wanted nodes.

    Within a kernel, the cotangent of a value that was repeated along a long axis is not summed at
    once. All that follows is linear in it, so one sum at the kernel's outputs does as well.
    """
    nodes, active = tape.nodes, set(wanted)
    for position in range(min(wanted, default=0), len(nodes)):
        node = nodes[position]
        is_smooth = node.dtype != torch.bool and node.op not in _WITHOUT_DERIVATIVE
        if is_smooth and not active.isdisjoint(node.operands):
            active.add(position)
    found = Transposed({}, [])

    def add(position: int, part: Symbol) -> None:
        shape = nodes[position].shape
        is_short = not in_kernel and part.numel() <= SHORT * math.prod(shape)
        part = _shaping.summed_to(part, shape, is_short)
        found.twins.append((position, part.position))
        known = found.cotangents.get(position)
        found.cotangents[position] = part if known is None else known + part

    for position, seed in seeds:
        add(position, seed)
    for position in sorted(active.difference(wanted), reverse=True):
        if position in found.cotangents:
            node = nodes[position]
            pairs = zip(node.operands, _pulled(tape, position, found.cotangents), strict=False)
            for operand, part in pairs:
                if part is not None and operand in active:
                    add(operand, tape.lift(part))
    return found


def _pulled(tape: Tape, position: int, cotangents: dict[int, Symbol]) -> Iterable[Tensor | None]:
    node, g = tape.nodes[position], cotangents[position]
    result, operands = Symbol(tape, position), [Symbol(tape, k) for k in node.operands]
    a = operands[0]
    match node.op:
        case "view":
            places = [node.setting.index(d) if d in node.setting else None for d in range(a.ndim)]
            return [_shaping.view(g, places)]
        case "narrow":
            dim, start = node.setting
            margins = start, a.shape[dim] - start - g.shape[dim]
            return [torch.nn.functional.pad(g, (0, 0) * (a.ndim - 1 - dim) + margins)]
        case "cat":
            sizes = [x.shape[node.setting] for x in operands]
            ends = zip(accumulate(sizes), sizes, strict=True)
            return [g.narrow(node.setting, end - size, size) for end, size in ends]
        case "shift":
            return [_shaping.shifted(g, [Move(d, -by, wraps) for d, by, wraps in node.setting])]
        case "max" | "amax":
            hits = (a == result).to(g.dtype)
            return [hits * (g / hits.sum(node.setting, keepdim=True))]
        case "ruled":
            return _by_rule(tape, node, operands, cotangents)
    if node.op not in _POINTWISE:
        raise Untraceable("it differentiates through a part that is not traced")
    return _POINTWISE[node.op](g, result, *operands)


def _by_rule(
    tape: Tape, node: Node, operands: Sequence[Symbol], cotangents: dict[int, Symbol]
) -> Iterator[Tensor | None]:
    """All the results of one call are pulled back together, when the sweep meets the last."""
    rule: Rule = node.setting
    results = [
        tape.record("ruled", operands, rule._replace(which=k), x.shape, x.dtype)
        for k, x in enumerate(operands[: rule.results])
    ]
    grads = [cotangents.pop(x.position, None) for x in results]
    filled = [torch.zeros_like(x) if g is None else g for g, x in zip(grads, results, strict=True)]
    yield from [None] * rule.results
    yield from rule.function.gradients(
        *filled, *results, *operands[rule.results :], *rule.constants
    )


@defines("pull_back")
def _pull_back(function: Callable[[Tensor], Tensor], x: Symbol, cotangent: Tensor) -> Tensor:
    """What `proxtorch._tensors.autodiff.pull_back` does in a trace."""
    tape = x.tape
    point = tape.record("alias", [x], None, x.shape)
    start, value = point.position, tape.lift(function(point))
    seeds: Mapping[int, Symbol] = {value.position: tape.lift(cotangent)}
    found = transpose(tape, seeds.items(), [start], in_kernel=False).cotangents
    return found[start] if start in found else torch.zeros_like(x)
