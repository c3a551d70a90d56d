"""One stage of a program, as the source of a Triton kernel.

Each of the kernel's programs takes a block of one grid's places. It reads only what no program of
the launch writes, and there are no atomics: a sum is stored for each block. All tensors are
contiguous, so the sizes are the only numbers that a launch passes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from proxtorch.compiler._graph import Move, halves, loop_inputs, reachable
from proxtorch.compiler._kernel import Kernel, Layout
from proxtorch.compiler._program import GRID, Access, Line, Stage, Store

BLOCK = 256
_NO_RACE = "A program reads only what no launch of this kernel writes, and its own places."

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_SYMBOLS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_TEMPLATES = {op: f"{{0}} {symbol} {{1}}" for op, symbol in _SYMBOLS.items()}
_TEMPLATES |= {op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "exp", "log", "sin", "cos", "floor")}
_TEMPLATES |= {
    "neg": "{0} * -1",
    "not": "{0} == 0",
    "where": "tl.where({0}, {1}, {2})",
    "minimum": "tl.where(({0} != {0}) | ({0} < {1}), {0}, {1})",
    "maximum": "tl.where(({0} != {0}) | ({0} > {1}), {0}, {1})",
}
_TYPES = {torch.float32: "tl.float32", torch.float64: "tl.float64", torch.bool: "tl.int1"}


class Source(NamedTuple):
    text: str
    #: The program's operands that the kernel takes, between the samples and the sizes.
    operands: tuple[int, ...]


def layouts_of(kernel: Kernel) -> list[Layout]:
    """Of all the program's operands."""
    given = [*kernel.sources, *kernel.targets]
    grid = kernel.space.sizes[: len(GRID)]
    temporaries = kernel.program.operands[len(given) :]
    return given + [kernel.whole(x.planes, grid, x.dtype) for x in temporaries]


def write_stage(kernel: Kernel, stage: Stage, has_samples: bool) -> Source:
    writer, rank = _Writer(kernel, stage), len(kernel.space.sizes)
    writer.locate(rank, has_samples)
    for store in stage.stores:
        writer.store(store)
    operands = sorted(
        {x.operand for x in (*stage.reads, *(store.access for store in stage.stores))}
    )
    parameters = ["samples"] * has_samples + [f"x{k}" for k in operands]
    parameters += [f"n{axis}: tl.int32" for axis in range(rank)]
    return Source(
        "\n".join([f"def stage({', '.join(parameters)}):", *writer.body, ""]), tuple(operands)
    )


class _Writer:
    def __init__(self, kernel: Kernel, stage: Stage) -> None:
        self.operands, self.layouts, self.lines = (
            kernel.program.operands,
            layouts_of(kernel),
            stage.lines,
        )
        self.body = [f'    """{_NO_RACE}"""']
        self._indent = "    "
        self._names: dict[str, str] = {}
        self._values: dict[int, str] = {}

    def _say(self, *lines: str) -> None:
        self.body += [self._indent + line for line in lines]

    def _let(self, expression: str) -> str:
        if expression not in self._names:
            self._names[expression] = f"v{len(self.body)}"
            self._say(f"{self._names[expression]} = {expression}")
        return self._names[expression]

    def _full(self, number: float, dtype: torch.dtype) -> str:
        if dtype == torch.bool:
            return self._let(f"tl.full([1], {int(number)}, tl.int32) != 0")
        return self._let(f'tl.full([1], float("{number!r}"), {_TYPES[dtype]})')

    def locate(self, rank: int, has_samples: bool) -> None:
        """Sets i0, i1, … to the place along each axis. Within a grid, 32 bits are enough."""
        self._say(
            "places = n0 * n1 * n2",
            f"blocks = (places + {BLOCK - 1}) // {BLOCK}",
            "block = tl.program_id(0) % blocks",
            "grid = tl.program_id(0) // blocks",
            f"place = block * {BLOCK} + tl.arange(0, {BLOCK})",
            "valid = place < places",
            "i2 = place % n2",
            "i1 = place // n2 % n1",
            "i0 = place // n2 // n1",
        )
        for axis in reversed(range(len(GRID) + 1, rank)):
            self._say(f"i{axis} = grid % n{axis}", f"grid = grid // n{axis}")
        self._say(f"i{len(GRID)} = {'tl.load(samples + grid)' if has_samples else 'grid'}")

    def _inside(self, move: Move) -> str:
        place = f"i{move.axis} + {move.by}"
        return self._let(f"{place} >= 0" if move.by < 0 else f"{place} < n{move.axis}")

    def _pointer(self, access: Access, is_sum: bool = False) -> str:
        layout, moves = self.layouts[access.operand], {move.axis: move for move in access.moves}
        terms = {
            d: (str(k), str(layout.shape[d]))
            for d, k in zip(layout.planes, access.plane, strict=True)
        }
        for axis, dim in enumerate(layout.along):
            place, size = f"i{axis}", f"n{axis}"
            if is_sum and axis in GRID:
                place, size = ("block", "blocks") if axis == GRID[-1] else ("0", "1")
            elif axis in moves:
                place = self._let(f"i{axis} + {moves[axis].by}")
                if moves[axis].wraps:
                    other = f"{place} {'+' if moves[axis].by < 0 else '-'} {size}"
                    place = self._let(f"tl.where({self._inside(moves[axis])}, {place}, {other})")
            if dim is not None:
                terms[dim] = place, size
        offset = self._let("tl.full([], 0, tl.int64)")
        for _, (place, size) in sorted(terms.items()):
            offset = self._let(f"{offset} * {size} + {place}")
        return self._let(f"x{access.operand} + {offset}")

    def _load(self, access: Access) -> str:
        pointer = self._pointer(access)
        if not any(self.operands[access.operand].grid):
            return self._let(f"tl.load({pointer} + tl.arange(0, 1))")
        tests = [self._inside(move) for move in access.moves if not move.wraps]
        return self._let(f"tl.load({pointer}, mask={' & '.join(['valid', *tests])}, other=0)")

    def store(self, store: Store) -> None:
        operand = self.operands[store.access.operand]
        value, is_sum = self._value(store.line), not any(operand.grid)
        pointer, mask = self._pointer(store.access, is_sum), "" if is_sum else ", mask=valid"
        if is_sum:
            zero = self._full(0, self.lines[store.line].dtype)
            value = f"tl.sum(tl.where(valid, {value}, {zero}).to(tl.float64), 0)"
        value = f"({value}).to({_TYPES[operand.dtype]})"
        if store.adds:
            value += f" + tl.load({pointer}{mask})"
        self._say(f"tl.store({pointer}, {value}{mask})")

    def _value(self, root: int) -> str:
        def needs(k: int) -> Sequence[int]:
            line = self.lines[k]
            return loop_inputs(self.lines, k) if line.op == "loop" else line.operands

        for k in reachable(needs, [root], self._values):
            if k not in self._values:
                self._values[k] = self._compute(self.lines[k])
        return self._values[root]

    def _compute(self, line: Line) -> str:
        op, operands, setting, dtype = line
        match op:
            case "literal":
                return self._full(float.fromhex(setting), dtype)
            case "read":
                return self._load(setting)
            case "inside":
                return self._inside(setting)
            case "loop":
                return self._loop(operands, setting)
        x, *others = (self._values[k] for k in operands)
        let = self._let
        match op:
            case "cast":
                return let(f"{x}.to({_TYPES[dtype]})")
            case "rsqrt":
                return let(f"1 / {self._compute(line._replace(op='sqrt'))}")
            case "sqrt" if dtype == torch.float32:
                # A GPU's root of a subnormal is 0, which would slip past a test of the square.
                tiny = self._full(2.0**-126, dtype)
                return let(f"tl.sqrt(tl.where(({x} > 0) & ({x} < {tiny}), {tiny}, {x}))")
            case "log1p":  # This and the next cancel the rounding of 1 + x, as Kahan showed.
                u = let(f"1 + {x}")
                return let(
                    f"tl.where({u} == 1, {x}, tl.log({u}) * tl.where({u} > 2, 1, {x} / ({u} - 1)))"
                )
            case "expm1":
                u = let(f"tl.exp({x})")
                factor = let(f"tl.where(tl.abs({x}) > 1, 1, {x} / tl.log({u}))")
                return let(f"tl.where({u} == 1, {x}, ({u} - 1) * {factor})")
            case "pow":
                p, nan = others[0], self._full(torch.nan, dtype)
                size = let(f"tl.where({p} == 0, 1, tl.exp({p} * tl.log(tl.abs({x}))))")
                odd = let(f"tl.where(tl.floor({p}) == {p}, -{size}, {nan})")
                return let(f"tl.where(({x} < 0) & (tl.floor({p} / 2) != {p} / 2), {odd}, {size})")
        return let(_TEMPLATES[op].format(x, *others))

    def _loop(self, operands: Sequence[int], most: int) -> str:
        carried, following = halves(operands)
        names, rounds = [f"c{len(self.body)}_{k}" for k in carried], f"rounds{len(self.body)}"

        def assign(values: Sequence[str]) -> None:
            whole = (f"tl.broadcast_to({value}, [{BLOCK}])" for value in values)
            self._say(f"{', '.join(names)} = {', '.join(whole)}")

        assign([self._values[self.lines[k].operands[0]] for k in carried])
        goes_on = f"tl.max(({names[0]} & valid).to(tl.int32)) > 0"
        self._say(
            f"{rounds} = tl.full([], 0, tl.int32)", f"while ({rounds} < {most}) & ({goes_on}):"
        )
        outside = self._indent, self._names.copy(), self._values.copy()
        self._indent += "    "
        self._values |= dict(zip(carried, names, strict=True))
        assign([self._value(k) for k in following])
        self._say(f"{rounds} += 1")
        self._indent, self._names, self._values = outside
        return names[1]
