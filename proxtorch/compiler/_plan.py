"""Cutting a trace into regions for kernels, and what PyTorch must do between them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch

from proxtorch.compiler._axes import Axes, name_axes
from proxtorch.compiler._graph import Graph, excerpt, reachable
from proxtorch.compiler._program import weight
from proxtorch.compiler._region import Region
from proxtorch.compiler._shaping import is_eager

# A later kernel computes a value again, unless that costs more than this many additions.
_WORTH_STORING = 8
# PyTorch does these without touching the values.
_FREE = "view", "expand", "detach", "literal"


class Task(NamedTuple):
    #: None for a single node that PyTorch computes.
    region: Region | None
    #: Positions in the graph.
    takes: tuple[int, ...]
    gives: tuple[int, ...]
    #: The values that nothing needs afterwards.
    drops: tuple[int, ...] = ()


class _Group(NamedTuple):
    """The values that one kernel stores. Phases are parted by sums and by PyTorch's work."""

    phase: int
    rank: int
    space: frozenset[int]


def plan(graph: Graph, device: torch.device) -> list[Task]:
    nodes, axes = graph.nodes, name_axes(graph)
    eager = {k for k, node in enumerate(nodes) if is_eager(node, nodes)}
    sums = {
        k
        for k, n in enumerate(nodes)
        if n.op == "total" and _space(axes[n.operands[0]]) != _space(axes[k])
    }
    phases: list[int] = []
    for k, node in enumerate(nodes):
        waits = () if k in eager else [j for j in node.operands if j in eager or j in sums]
        start = -1 if node.op == "input" or k in eager else 0
        phases.append(max(start, start, *(phases[j] + (j in waits) for j in node.operands)))
    stored = {*graph.outputs, *sums, *(j for k in eager for j in nodes[k].operands)}
    for k in reversed(range(len(nodes))):
        if k in stored and nodes[k].op in _FREE:
            eager.add(k)
            stored.update(nodes[k].operands)
    groups = defaultdict(list)
    for k in sorted(stored - eager):
        if nodes[k].op != "input":
            space = _space(axes[nodes[k].operands[0] if k in sums else k])
            groups[_Group(phases[k], len(space), space)].append(k)
    ordered = sorted(groups, key=lambda group: (group.phase, group.rank))
    known = {k for k in eager if nodes[k].op not in _FREE}
    givens = _share(graph, axes, [(group.space, groups[group]) for group in ordered], known)
    tasks = []
    for group, given in zip(ordered, givens, strict=True):
        part = excerpt(nodes, groups[group], given)
        region = Region(part.graph, [axes[k] for k in part.origins], device)
        tasks.append(((group.phase, 0), Task(region, part.sources, tuple(groups[group]))))
    tasks += [((phases[k], 1), Task(None, nodes[k].operands, (k,))) for k in sorted(eager)]
    return _with_drops([task for _, task in sorted(tasks, key=lambda pair: pair[0])], graph.outputs)


def _space(axes: Axes) -> frozenset[int]:
    return frozenset(axis for axis in axes if axis is not None)


def _share(
    graph: Graph,
    axes: Sequence[Axes],
    groups: Sequence[tuple[frozenset[int], list[int]]],
    known: set[int],
) -> list[set[int]]:
    """What each group takes as given. A dear value that it shares joins an earlier group."""
    nodes, givens = graph.nodes, []
    stored = known.union(*(members for _, members in groups))
    costs: list[int] = []
    in_rule: set[int] = set()
    in_loop: set[int] = set()
    for k, node in enumerate(nodes):
        cost = 1 if k in stored else weight(node.op) + sum(costs[j] for j in set(node.operands))
        costs.append(min(cost, 100) if any(size > 1 for size in node.shape[1:]) else 0)
        for opening, closing, inner in (
            ("enter", "ruled", in_rule),
            ("carried", "loop", in_loop),
        ):
            if node.op == opening or (node.op != closing and not inner.isdisjoint(node.operands)):
                inner.add(k)
    inner = in_rule | in_loop
    holders: dict[int, list[int]] = {}

    def can_store(k: int) -> bool:
        return k in holders and k not in known and costs[k] > _WORTH_STORING and k not in inner

    def follows_cheaply(k: int) -> bool:
        """From one value, which is better stored in its place, as others may follow from it too."""
        large = [j for j in set(nodes[k].operands) if costs[j]]
        if len(large) != 1 or weight(nodes[k].op) > 1 or nodes[large[0]].shape != nodes[k].shape:
            return False
        return large[0] in known or can_store(large[0])

    def needs(k: int) -> Sequence[int]:
        if can_store(k) and not follows_cheaply(k):
            holders[k].append(k)
            known.add(k)
        return () if k in known else nodes[k].operands

    for space, members in groups:
        body = reachable(needs, members)
        givens.append(known.intersection(body))
        holders = {k: members for k in body if _space(axes[k]) == space} | holders
        known.update(members)
    return givens


def _with_drops(tasks: Sequence[Task], outputs: Sequence[int]) -> list[Task]:
    last = {k: place for place, task in enumerate(tasks) for k in task.takes if k not in outputs}
    return [
        task._replace(drops=tuple({k for k in task.takes if last.get(k) == place}))
        for place, task in enumerate(tasks)
    ]
