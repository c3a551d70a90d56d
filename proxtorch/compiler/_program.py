"""What a back end is given: stages of scalar arithmetic at each place of a grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from proxtorch.compiler._graph import Move

#: The grid's three axes, along which values may be shifted. Any further axes only repeat the work.
FRONT, MIDDLE, LANES = GRID = range(3)


class Line(NamedTuple):
    op: str
    #: The positions of earlier lines.
    operands: tuple[int, ...]
    #: What the operation needs besides, such as an `Access` for a "read".
    setting: Any
    dtype: torch.dtype


class Operand(NamedTuple):
    dtype: torch.dtype
    #: The sizes of its short axes.
    planes: tuple[int, ...]
    #: Whether it varies along each axis of the grid. A target sums along those where it does not.
    grid: tuple[bool, ...] = (True, True, True)
    #: Whether its neighbours along the lanes lie apart in memory.
    is_strided: bool = False


class Access(NamedTuple):
    operand: int
    #: A place on each of its short axes.
    plane: tuple[int, ...]
    moves: tuple[Move, ...] = ()


class Store(NamedTuple):
    access: Access
    line: int
    #: Whether it adds to what is there.
    adds: bool = False


class Stage(NamedTuple):
    """It reads only sources, and the temporaries of earlier stages."""

    lines: tuple[Line, ...]
    stores: tuple[Store, ...]

    @property
    def reads(self) -> list[Access]:
        return [line.setting for line in self.lines if line.op == "read"]


class Program(NamedTuple):
    #: The sources, the targets, and then the temporaries between stages.
    operands: tuple[Operand, ...]
    stages: tuple[Stage, ...]
    has_middle: bool


def weight(op: str) -> int:
    """About what an operation costs, in additions."""
    return _WEIGHTS.get(op, 1)


def line_weight(lines: Sequence[Line], k: int) -> int:
    """A border's rule costs nothing away from the border, and a sign joins the next operation."""
    op, operands, _, _ = lines[k]
    return 0 if op == "neg" or (op == "where" and lines[operands[0]].op == "inside") else weight(op)


_WEIGHTS = dict.fromkeys(("literal", "inside", "view", "expand", "detach", "enter", "alias"), 0)
_WEIGHTS |= dict.fromkeys(("div", "sqrt", "rsqrt"), 8)
_WEIGHTS |= dict.fromkeys(("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "loop"), 30)
