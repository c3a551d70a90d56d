"""Naming the axes of a graph's values.

An axis is short if the graph indexes or sums along it, so that its places must be written out one
by one. The others are long: a kernel loops over them, and takes their sizes as arguments.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate

from proxtorch.compiler._graph import Graph, Node
from proxtorch.compiler._shaping import is_eager, regrouped

#: For each dimension of a value, the name of its long axis; None if it is short or has one place.
Axes = tuple[int | None, ...]

# A last dimension this small would leave most of a vector's lanes idle.
_NARROW = 4
_SHORT = 0


def name_axes(
    graph: Graph, twins: Iterable[tuple[int, int]] = (), named: Sequence[Axes] | None = None
) -> list[Axes]:
    """The axes of each node. `twins` are pairs of nodes that lie along the same axes.

    If the first nodes are `named` already, no other axes than theirs are long.
    """
    nodes = graph.nodes
    firsts = list(accumulate((len(node.shape) for node in nodes), initial=_SHORT + 1))
    parents = list(range(firsts[-1]))

    def root(k: int) -> int:
        while parents[k] != k:
            parents[k] = k = parents[parents[k]]
        return k

    def join(a: int, b: int) -> None:
        low, high = sorted((root(a), root(b)))
        parents[high] = low

    for position, node in enumerate(nodes):
        for operand, theirs, own in _links(node, nodes):
            ends = (operand, theirs), (position, own)
            if all(d is None or nodes[k].shape[d] > 1 for k, d in ends):
                join(*(_SHORT if d is None else firsts[k] + d for k, d in ends))
    for a, b in twins:
        for d in range(len(nodes[a].shape)):
            join(firsts[a] + d, firsts[b] + d)
    names: Mapping[int, int | None]
    if named is None:
        for k in graph.outputs:
            if len(shape := nodes[k].shape) > 1 and 1 < shape[-1] <= _NARROW:
                join(_SHORT, firsts[k + 1] - 1)
        names = {k: k for k in range(_SHORT + 1, len(parents))}
    else:
        pairs = ((k, d, axis) for k, axes in enumerate(named) for d, axis in enumerate(axes))
        names = {root(firsts[k] + d): axis for k, d, axis in pairs if axis is not None}
    return [
        tuple(names.get(root(first + d)) if n > 1 else None for d, n in enumerate(node.shape))
        for first, node in zip(firsts, nodes, strict=False)
    ]


def _links(node: Node, nodes: Sequence[Node]) -> Iterator[tuple[int, int | None, int | None]]:
    """An operand, a dimension of it and one of the node that are one axis. None means short."""
    if is_eager(node, nodes):
        return
    for operand in node.operands[: 1 if node.op == "enter" else None]:
        shape = nodes[operand].shape
        if node.op == "view":
            yield from (
                (operand, old, new) for new, old in enumerate(node.setting) if old is not None
            )
        elif node.op == "reshape":
            for old, new in regrouped(shape, node.shape):
                if len(old) == len(new) == 1:
                    yield operand, old[0], new[0]
                else:
                    yield from ((operand, d, None) for d in old)
                    yield from ((operand, None, d) for d in new)
        else:
            short = _short_dims(node)
            for d in range(max(len(shape) - len(node.shape), 0), len(shape)):
                own = d + len(node.shape) - len(shape)
                # A rule's function has summed along any axis that its result lacks.
                if own in short or (node.op == "ruled" and node.shape[own] == 1):
                    yield from ((operand, d, None), (operand, None, own))
                else:
                    yield operand, d, own


def _short_dims(node: Node) -> Sequence[int]:
    match node.op:
        case "sum" | "max":
            return node.setting
        case "narrow":
            return [node.setting.dim]
        case "cat":
            return [node.setting]
    return ()
