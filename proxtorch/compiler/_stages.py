"""Cutting scalar lines into stages. A stage ends where a computed value is shifted."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch

from proxtorch.compiler._graph import reachable
from proxtorch.compiler._program import LANES, Access, Line, Operand, Stage, Store, line_weight
from proxtorch.compiler._scalars import Scalars

# A later stage computes a value again, unless that costs more than this many additions.
_WORTH_STORING = 6


class _Cut(NamedTuple):
    #: The lines that each stage computes or reads.
    bodies: list[list[int]]
    #: The stage that stores each temporary value.
    homes: dict[int, int]


def cut_into_stages(
    scalars: Scalars, stores: Sequence[Store], first: int
) -> tuple[list[Stage], list[Operand]]:
    """The stages, and the temporaries between them, which are operands from number `first` on."""
    lines, levels = scalars.lines, _levels(scalars.lines)
    bodies, homes = _cut(scalars, levels, [store.line for store in stores])
    last_use = {}
    for level, body in enumerate(bodies):
        for k in body:
            last_use[lines[k].operands[0] if lines[k].op == "shift" else k] = level
    # Values that live equally long share an operand, and so the work of finding its rows.
    groups = defaultdict(list)
    for k, home in homes.items():
        groups[home, last_use[k], lines[k].dtype].append(k)
    places = {
        k: Access(first + number, (plane,))
        for number, members in enumerate(groups.values())
        for plane, k in enumerate(members)
    }
    stages = []
    for level, body in enumerate(bodies):
        numbers, written = {k: new for new, k in enumerate(body)}, []
        for k in body:
            line = lines[k]
            if homes.get(k, level) < level:
                line = Line("read", (), places[k], line.dtype)
            elif line.op == "shift":
                source = places.get(line.operands[0]) or lines[line.operands[0]].setting
                line = Line("read", (), source._replace(moves=line.setting), line.dtype)
            written.append(line._replace(operands=tuple(numbers[j] for j in line.operands)))
        own = [Store(places[k], k) for k, home in homes.items() if home == level]
        own += [store for store in stores if levels[store.line] == level]
        stages.append(Stage(tuple(written), tuple(s._replace(line=numbers[s.line]) for s in own)))
    return stages, [Operand(dtype, (len(members),)) for (*_, dtype), members in groups.items()]


def _levels(lines: Sequence[Line]) -> list[int]:
    """The first stage that can compute each line."""
    levels: list[int] = []
    for line in lines:
        ends_stage = line.op == "shift" and lines[line.operands[0]].op != "read"
        levels.append(max([levels[k] for k in line.operands], default=0) + ends_stage)
    return levels


def _cut(scalars: Scalars, levels: Sequence[int], results: Sequence[int]) -> _Cut:
    lines = scalars.lines
    live = reachable(lambda k: lines[k].operands, results)
    shifted = (lines[k].operands[0] for k in live if lines[k].op == "shift")
    homes = {k: levels[k] for k in shifted if lines[k].op != "read"}
    costs: dict[int, int] = {}
    in_loop: set[int] = set()
    for k in live:
        op, operands, _, _ = lines[k]
        is_read = op == "shift" or k in homes
        cost = 1 if is_read else line_weight(lines, k) + sum(costs[j] for j in set(operands))
        costs[k] = min(cost, 100) if LANES in scalars.varies[k] else 0
        if op == "carried" or (op != "loop" and not in_loop.isdisjoint(operands)):
            in_loop.add(k)
    bodies: list[list[int]] = []
    computed: dict[int, int] = {}

    def needs(k: int) -> Sequence[int]:
        is_dear = costs[k] > _WORTH_STORING and lines[k].dtype != torch.bool and k not in in_loop
        if k in computed and is_dear:
            homes.setdefault(k, computed[k])
        is_stored = homes.get(k, len(bodies)) < len(bodies)
        return () if is_stored or lines[k].op == "shift" else lines[k].operands

    for level in range(max(levels[k] for k in results) + 1):
        body = reachable(
            needs,
            [k for k in (*results, *homes) if levels[k] == level and homes.get(k, level) == level],
        )
        computed = dict.fromkeys(body, level) | computed
        bodies.append(body)
    return _Cut(bodies, homes)
