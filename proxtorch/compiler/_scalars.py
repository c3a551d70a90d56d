"""Writing a graph out along its short axes, as arithmetic on single numbers."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import torch
from numpy.typing import NDArray

from proxtorch.compiler._algebra import simplified
from proxtorch.compiler._axes import Axes
from proxtorch.compiler._graph import Graph, Move, Node, Untraceable
from proxtorch.compiler._program import GRID, Access, Line, Operand

#: The line of each place along a value's short axes. Its long axes have size 1.
Places = NDArray[np.int64]

# Beyond this, compiling takes several seconds.
_MOST_LINES = 12_000


class Scalars:
    """Lines in which a "shift" may move any value. `sizes` are those of the grid's axes."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.lines: list[Line] = []
        #: The grid's axes along which each line varies.
        self.varies: list[frozenset[int]] = []
        self._positions: dict[Line, int] = {}
        self.sizes = sizes

    def add(
        self,
        op: str,
        *operands: int,
        setting: object = None,
        dtype: torch.dtype | None = None,
        along: frozenset[int] = frozenset(),
    ) -> int:
        line = Line(op, operands, setting, dtype or self.lines[operands[-1]].dtype)
        if (position := self._positions.get(line)) is None:
            position = simplified(self, line)
            if position is None:
                position = len(self.lines)
                self.lines.append(line)
                self.varies.append(along.union(*[self.varies[k] for k in operands]))
            self._positions[line] = position
            if position > _MOST_LINES:
                raise Untraceable(f"it takes over {_MOST_LINES} operations at each place")
        return position

    def literal(self, value: float, dtype: torch.dtype) -> int:
        return self.add("literal", setting=float(value).hex(), dtype=dtype)

    def inside(self, move: Move) -> int:
        return self.add("inside", setting=move, dtype=torch.bool, along=frozenset([move.axis]))

    def shift(self, value: int, moves: Sequence[Move]) -> int:
        """Only what has to be read from memory is shifted, as that ends a stage."""
        line, needed = self.lines[value], [m for m in moves if m.axis in self.varies[value]]
        if len(needed) < len(moves):
            value = self.shift(value, needed)
            for move in moves:
                if move not in needed and not move.wraps:
                    value = self.add("where", self.inside(move), value, self.literal(0, line.dtype))
            return value
        if not moves:
            return value
        if line.dtype == torch.bool:
            moved = self.shift(self.add("cast", value, dtype=torch.float32), moves)
            return self.add("ne", moved, self.literal(0, torch.float32), dtype=torch.bool)
        if line.op == "shift" and (both := self._composed(line.setting, moves)) is not None:
            return self.shift(line.operands[0], both)
        test = self.lines[line.operands[0]] if line.op == "where" else line
        # Each place that is read has the reader as its neighbour, so this test holds there.
        if test.op == "inside" and test.setting._replace(by=-test.setting.by) in moves:
            return self.shift(line.operands[1], moves)
        if line.op == "neg":
            return self.add("neg", self.shift(line.operands[0], moves))
        if line.op == "mul":
            factor, other = sorted(line.operands, key=lambda k: len(self.varies[k]))
            if not self.varies[factor]:
                return self.add("mul", factor, self.shift(other, moves))
        return self.add("shift", value, setting=tuple(sorted(moves)))

    def _composed(self, first: Sequence[Move], second: Sequence[Move]) -> list[Move] | None:
        moves = {move.axis: move for move in first}
        for axis, by, wraps in second:
            earlier = moves.get(axis, Move(axis, 0, wraps))
            is_one_move = earlier.wraps == wraps and (wraps or earlier.by * by >= 0)
            if not is_one_move or abs(earlier.by + by) >= self.sizes[axis]:
                return None
            moves[axis] = Move(axis, earlier.by + by, wraps)
        return [move for move in moves.values() if move.by]


def write_out(
    graph: Graph, axes: Sequence[Axes], sources: Sequence[Operand], sizes: Sequence[int]
) -> tuple[Scalars, list[Places]]:
    """The lines, and those of the graph's outputs. Axes are named by their number in `sizes`."""
    scalars, values = Scalars(sizes), list[Places]()
    for node, own in zip(graph.nodes, axes, strict=True):
        shape = tuple(n if axis is None else 1 for n, axis in zip(node.shape, own, strict=True))
        if node.op == "input":
            source = sources[node.setting]
            along = frozenset(axis for axis in GRID if source.grid[axis])
            read = partial(scalars.add, "read", dtype=node.dtype, along=along)
            lines = [read(setting=Access(node.setting, k)) for k in np.ndindex(source.planes)]
            values.append(np.reshape(lines, shape))
        else:
            places = _write(scalars, node, own, shape, [values[k] for k in node.operands])
            values.append(np.broadcast_to(places, shape))
    return scalars, [values[k] for k in graph.outputs]


def _write(
    scalars: Scalars, node: Node, axes: Axes, shape: tuple[int, ...], operands: list[Places]
) -> Places:
    op, _, setting, _, dtype = node

    def each(op: str, *operands: Places, setting: object = None) -> Places:
        places = np.broadcast(*operands)
        lines = [scalars.add(op, *map(int, k), setting=setting, dtype=dtype) for k in places]
        return np.reshape(lines, places.shape)

    match op:
        case "literal":
            return np.array(scalars.literal(float.fromhex(setting), dtype))
        case "inside" if (axis := axes[setting.axis]) is not None:
            return np.array(scalars.inside(setting._replace(axis=axis)))
        case "inside":
            places = range(setting.by, setting.by + shape[setting.axis])
            return np.reshape([scalars.literal(0 <= k < len(places), dtype) for k in places], shape)
        case "expand" | "detach" | "enter" | "alias":
            return operands[0]
        case "ruled":
            return operands[setting.which]
        case "view":
            order = [dim for dim in setting if dim is not None]
            order += [dim for dim in range(operands[0].ndim) if dim not in order]
            return operands[0].transpose(order).reshape(shape)
        case "reshape":
            return operands[0].reshape(shape)
        case "narrow":
            return operands[0].take(
                range(setting.start, setting.start + shape[setting.dim]), setting.dim
            )
        case "cat":
            return np.concatenate(operands, setting)
        case "sum" | "total" | "max":
            # What is left to sum along the long axes, the store does.
            (value,), combine = operands, partial(each, "maximum" if op == "max" else "add")
            for dim in setting:
                value = reduce(combine, np.split(value, value.shape[dim], dim))
            return value
        case "shift":
            return _shifted(scalars, operands[0], setting, axes, dtype)
        case "carried":
            # Each place has a loop of its own, even where two start alike.
            starts = np.broadcast_to(operands[0], shape).flat
            carry = partial(scalars.add, op, along=frozenset(GRID))
            return np.reshape(
                [carry(int(x), setting=(*setting, k)) for k, x in enumerate(starts)], shape
            )
    return each(op, *operands, setting=setting)


def _shifted(
    scalars: Scalars, value: Places, moves: Sequence[Move], axes: Axes, dtype: torch.dtype
) -> Places:
    on_grid = []
    for dim, by, wraps in moves:
        if (axis := axes[dim]) is not None:
            on_grid.append(Move(axis, by, wraps))
            continue
        places = np.arange(value.shape[dim]) + by
        exists = (wraps | (places == places % len(places))).reshape(
            -1, *[1] * (value.ndim - dim - 1)
        )
        value = np.where(exists, value.take(places, dim, mode="wrap"), scalars.literal(0, dtype))
    return np.reshape([scalars.shift(int(k), on_grid) for k in value.flat], value.shape)
