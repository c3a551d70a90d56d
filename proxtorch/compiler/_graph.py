"""The record of a traced function: a list of operations on tensors of known shapes."""

from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

#: The most places that are written out one by one, along an axis that is indexed or summed.
SHORT = 32
REAL_TYPES = torch.float32, torch.float64


class Untraceable(NotImplementedError):
    """The compiler has no kernel for what was asked, so PyTorch must do it."""


class Node(NamedTuple):
    op: str
    #: The positions of earlier nodes.
    operands: tuple[int, ...]
    #: What the operation needs besides, such as a dimension. Its type follows from `op`.
    setting: Any
    shape: tuple[int, ...]
    dtype: torch.dtype


class Graph(NamedTuple):
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]


class Move(NamedTuple):
    """Read so many places further along an axis; beyond its end, zero or else its other end."""

    axis: int
    by: int
    wraps: bool


class Differentiable(Protocol):
    """A function of tensors and then constants, which knows its own derivative."""

    def run(self, *inputs: Any) -> Any: ...
    def traced(self, *inputs: Any) -> Tensor | Sequence[Tensor]: ...
    def gradients(self, *cotangents_outputs_inputs: Any) -> Iterable[Tensor | None]: ...


class Rule(NamedTuple):
    """The setting of a "ruled" node, whose operands are a function's results and then inputs."""

    function: Differentiable
    constants: tuple[Hashable, ...]
    results: int
    #: Which of the results this node is.
    which: int


def reachable(
    operands: Callable[[int], Iterable[int]], roots: Iterable[int], ends: Container[int] = ()
) -> list[int]:
    """All that the roots depend on, in order. Nothing behind one of the `ends` counts."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (position := waiting.pop()) not in seen:
            seen.add(position)
            if position not in ends:
                waiting += operands(position)
    return sorted(seen)


class _HasOperands(Protocol):
    @property
    def operands(self) -> tuple[int, ...]: ...


def halves(operands: Sequence[int]) -> tuple[Sequence[int], Sequence[int]]:
    """A loop's operands are the entries of its state, and then what each becomes in a round."""
    return operands[: len(operands) // 2], operands[len(operands) // 2 :]


def loop_inputs(nodes: Sequence[_HasOperands], loop: int) -> list[int]:
    """The starts of a loop's state, and all else that it uses and that no round changes."""
    ends = nodes[loop].operands
    changing = set(halves(ends)[0])
    for k in reachable(lambda k: nodes[k].operands, ends, frozenset(changing)):
        if not changing.isdisjoint(nodes[k].operands):
            changing.add(k)
    return sorted({*ends, *(j for k in changing for j in nodes[k].operands)} - changing)


class Excerpt(NamedTuple):
    graph: Graph
    #: The old position of each node, and of each input.
    origins: tuple[int, ...]
    sources: tuple[int, ...]


def excerpt(nodes: Sequence[Node], outputs: Sequence[int], given: Container[int] = ()) -> Excerpt:
    """What the outputs need, as a graph whose inputs include the `given` nodes."""
    origins = reachable(lambda k: nodes[k].operands, outputs, given)
    renumbered = {old: new for new, old in enumerate(origins)}
    kept, sources = list[Node](), list[int]()
    for old in origins:
        op, operands, setting, shape, dtype = nodes[old]
        if op == "input" or old in given:
            op, operands, setting = "input", (), len(sources)
            sources.append(old)
        kept.append(Node(op, tuple([renumbered[k] for k in operands]), setting, shape, dtype))
    graph = Graph(tuple(kept), tuple(renumbered[k] for k in outputs))
    return Excerpt(graph, tuple(origins), tuple(sources))
