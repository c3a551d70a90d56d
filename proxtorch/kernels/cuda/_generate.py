"""Writing a traced formula as a Triton kernel.

A program takes a block of pixels, and all the places along the tile's axes. A value at a
neighbouring place is computed again from the sources, and is never taken from a target. A tile too
large for the registers is taken in parts, in a loop for each sum along it and for the stores.
"""

import hashlib
import linecache
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import triton
import triton.language as tl

from proxtorch.kernels._formula import Formula

Shift = tuple[int, ...]

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and_": "&", "or_": "|"}
_SYMBOLS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_TEMPLATES = {name: f"{{}} {symbol} {{}}" for name, symbol in _SYMBOLS.items()}
_TEMPLATES |= {name: f"tl.{name}({{}})" for name in ("abs", "sqrt")}
_TEMPLATES |= {"neg": "-{}", "invert": "~{}", "where": "tl.where({}, {}, {})"}
_NO_RACE = "A program reads only sources, which no launch writes, and its own places of targets."


class Layout(NamedTuple):
    #: The axes whose stride may not be zero.
    axes: tuple[int, ...]
    #: The axis, if any, on which it lacks the space's last place.
    short: int | None


class Operand(NamedTuple):
    #: "number", "read", "far", "write", "add" or "skip".
    role: str
    #: Positions in the plan's layouts: its own, and for "far" that of its neighbours.
    layouts: tuple[int, ...] = ()


class Plan(NamedTuple):
    """All that a kernel's text depends on."""

    formula: Formula
    rank: int
    #: Each of the tile's axes, with the power of two of its places that a program holds at once.
    tile: tuple[tuple[int, int], ...]
    #: The one of them, if any, that has more places than that, and is taken in parts.
    looped: int | None
    block: int
    layouts: tuple[Layout, ...]
    sources: tuple[Operand, ...]
    targets: tuple[Operand, ...]
    has_samples: bool
    #: The name of the type to compute in.
    dtype: str


@cache
def build(plan: Plan) -> Any:
    """It takes the samples, the sources and targets, the sizes, and each layout's strides."""
    writer = _Writer(plan)
    text = writer.text()
    # Triton reads a kernel's source, and Python looks for that here.
    path = f"<proxtorch stencil {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, path, "exec"), scope)
    # One binary then serves every size, so that the one that was tried is the one that runs.
    return triton.jit(scope["stencil"], do_not_specialize=list(writer.parameters))


class _Scope(NamedTuple):
    """A block of statements, with the names that they can use for expressions and for lines."""

    body: list[str]
    names: dict[str, str]
    values: dict[tuple[int, Shift], str]
    #: For a loop over the tile's parts, the scope around it.
    whole: "_Scope | None" = None


class _Writer:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.tile = plan, dict(plan.tile)
        self.shape = [*self.tile.values(), plan.block]
        self.here: Shift = (0,) * plan.rank
        self.scope, self.numbers = _Scope([], {}, {}), count()
        self.parameters = {"samples": ""} if plan.has_samples else {}
        for prefix, operands in (("x", plan.sources), ("y", plan.targets)):
            for k, (role, _) in enumerate(operands):
                if role != "skip":
                    self.parameters[f"{prefix}{k}"] = ": tl.float64" * (role == "number")
                if role == "far":
                    self.parameters[f"ends{k}"] = ""
        self.parameters |= {f"n{axis}": ": tl.int64" for axis in range(plan.rank)}
        for k, layout in enumerate(plan.layouts):
            self.parameters |= {f"s{k}_{axis}": ": tl.int64" for axis in layout.axes}

    def text(self) -> str:
        self._locate()
        pairs = enumerate(zip(self.plan.targets, self.plan.formula.outputs, strict=False))
        stores = [(f"y{k}", target, line) for k, (target, line) in pairs if target.role != "skip"]
        sums = []
        with self._over_parts():
            for name, target, position in stores:
                held = self.plan.layouts[target.layouts[0]].axes
                axes = [axis for axis in self.tile if axis not in held]
                value = self._sum(self._value(position, self.here), axes, self.here)
                if self.plan.looped in axes:
                    sums.append((name, target, value))
                else:
                    self._store(name, target, value)
        for store in sums:
            self._store(*store)
        signature = ", ".join(name + kind for name, kind in self.parameters.items())
        body = (f"    {line}" for line in (f'"""{_NO_RACE}"""', *self.scope.body))
        return "\n".join([f"def stencil({signature}):", *body, ""])

    def _say(self, *lines: str) -> None:
        self.scope.body.extend(lines)

    def _let(self, expression: str) -> str:
        if expression not in self.scope.names:
            self.scope.names[expression] = name = f"v{next(self.numbers)}"
            self._say(f"{name} = {expression}")
        return self.scope.names[expression]

    @contextmanager
    def _in(self, scope: _Scope) -> Iterator[None]:
        outer, self.scope = self.scope, scope
        yield
        self.scope = outer

    @contextmanager
    def _over_parts(self) -> Iterator[None]:
        """What is said inside is done for each part of the looped axis, if there is one."""
        if (axis := self.plan.looped) is None:
            yield
            return
        inner = _Scope([f"i{axis} = first + ramp"], {}, {}, self.scope)
        with self._in(inner):
            yield
        self._say(f"for first in range(0, n{axis}, {self.tile[axis]}):")
        self._say(*(f"    {line}" for line in inner.body), f"i{axis} = ramp")

    def _full(self, number: object, dtype: str | None = None) -> str:
        return self._let(
            f"tl.full({[1] * len(self.shape)}, {number}, tl.{dtype or self.plan.dtype})"
        )

    def _locate(self) -> None:
        """Sets i0, i1, … to the indices along each axis, all in 64 bits."""

        def ramp(dim: int) -> str:
            index = ", ".join(":" if d == dim else "None" for d in range(len(self.shape)))
            return f"tl.arange(0, {self.shape[dim]}).to(tl.int64)[{index}]"

        rows, columns, block = self.plan.rank - 2, self.plan.rank - 1, self.plan.block
        self._say(
            "job = tl.program_id(0).to(tl.int64)",
            f"blocks = (n{rows} * n{columns} + {block - 1}) // {block}",
            f"pixel = job % blocks * {block} + {ramp(len(self.tile))}",
            f"i{rows} = pixel // n{columns}",
            f"i{columns} = pixel - i{rows} * n{columns}",
            "job = job // blocks",
            *(f"i{axis} = {ramp(dim)}" for dim, axis in enumerate(self.tile)),
        )
        if self.plan.looped is not None:
            self._say(f"ramp = i{self.plan.looped}")
        zero = self._full(0, "int64")
        for axis in reversed(range(1, rows)):
            if axis not in self.tile:
                self._say(f"i{axis} = {zero} + job % n{axis}", f"job = job // n{axis}")
        self._say(f"i0 = {zero} + {'tl.load(samples + job)' if self.plan.has_samples else 'job'}")

    def _index(self, axis: int, shift: Shift) -> str:
        index = f"i{axis}"
        if self.scope.whole is not None:
            # A zero that LLVM cannot see keeps it from holding each load's address in registers.
            index = self._let(f"{index} ^ (first >> 62)")
        return self._let(f"{index} + {shift[axis]}") if shift[axis] else index

    def _inside(self, axis: int, shift: Shift, is_short: bool = False) -> str:
        index = self._index(axis, shift)
        below = f"({index} < n{axis}{' - 1' * is_short})"
        return self._let(f"({index} >= 0) & {below}" if shift[axis] < 0 else below)

    def _address(
        self, k: int, shift: Shift, axes: tuple[int, ...] | None = None
    ) -> tuple[str, str]:
        """The offset in a layout, and whether it exists."""
        layout = self.plan.layouts[k]
        axes = layout.axes if axes is None else axes
        can_exceed = {*self.tile, self.plan.rank - 2, layout.short}
        tests = [
            self._inside(axis, shift, axis == layout.short)
            for axis in axes
            if shift[axis] or axis in can_exceed
        ]
        offset = self._let(" + ".join(f"{self._index(a, self.here)} * s{k}_{a}" for a in axes))
        steps = [f"{shift[axis]} * s{k}_{axis}" for axis in axes if shift[axis]]
        offset = self._let(f"{offset} + ({' + '.join(steps)})") if steps else offset
        return offset, self._let(" & ".join(tests) or "i0 >= 0")

    def _load(self, k: int, shift: Shift) -> str:
        role, layouts = self.plan.sources[k]
        if role == "number":
            return self._full(f"x{k}")
        if role == "far":
            own, columns = layouts[0], self.plan.rank - 1
            place, exists = self._address(layouts[1], shift)
            end = self._let(f"tl.load(ends{k} + {place}, mask={exists}, other=0).to(tl.int64)")
            outer = tuple(axis for axis in self.plan.layouts[own].axes if axis < columns - 1)
            offset, mask = self._address(own, shift, outer)
            offset = f"{offset} + {end}"
        else:
            offset, mask = self._address(layouts[0], shift)
        return self._let(
            f"tl.load(x{k} + {offset}, mask={mask}, other=0.0).to(tl.{self.plan.dtype})"
        )

    def _store(self, name: str, target: Operand, value: str) -> None:
        offset, mask = self._address(target.layouts[0], self.here)
        if target.role == "add":
            value = f"{value} + tl.load({name} + {offset}, mask={mask}, other=0.0)"
        self._say(f"tl.store({name} + {offset}, {value}, mask={mask})")

    def _sum(self, value: str, axes: Any, shift: Shift) -> str:
        for axis in axes:
            terms = f"tl.where({self._inside(axis, shift)}, {value}, {self._full(0.0)})"
            value = self._let(f"tl.sum({terms}, {list(self.tile).index(axis)}, keep_dims=True)")
        if self.scope.whole is None or self.plan.looped not in axes:
            return value
        total = f"t{next(self.numbers)}"
        shape = [1 if axis in axes else n for axis, n in self.tile.items()] + [self.plan.block]
        self.scope.whole.body.append(f"{total} = tl.zeros({shape}, tl.{self.plan.dtype})")
        self._say(f"{total} += {value}")
        return total

    def _value(self, position: int, shift: Shift) -> str:
        values, whole = self.scope.values, self.scope.whole
        if (position, shift) not in values:
            if whole is not None and self._spans_parts(position):
                with self._in(whole):
                    values[position, shift] = self._value(position, shift)
            else:
                values[position, shift] = self._compute(position, shift)
        return values[position, shift]

    def _spans_parts(self, position: int) -> bool:
        """Whether a line is the same for all parts, and must be known before a loop over them."""
        match self.plan.formula.lines[position][0]:
            case "total", axes:
                return self.plan.looped in axes
            case "repeat" | "carried", _:
                return True
        return False

    def _compute(self, position: int, shift: Shift) -> str:
        name, *operands = self.plan.formula.lines[position]
        match name:
            case "input":
                return self._load(operands[0], shift)
            case "constant":
                return self._full(f'float("{operands[0]!r}")')
            case "moved", axis, by:
                there = (*shift[:axis], shift[axis] + by, *shift[axis + 1 :])
                value, exists = self._value(operands[0], there), self._inside(axis, there)
                return self._let(f"tl.where({exists}, {value}, {self._full(0.0)})")
            case "total", axes:
                with self._over_parts() if self.plan.looped in axes else nullcontext():
                    return self._sum(self._value(operands[0], shift), axes, shift)
            case "sqrt" if self.plan.dtype == "float32":
                # A GPU's root of a denormal is 0, which would slip past a test of the square.
                x, tiny = self._value(operands[0], shift), self._full(2.0**-126)
                return self._let(f"tl.sqrt(tl.where(({x} > 0) & ({x} < {tiny}), {tiny}, {x}))")
            case "repeat", most:
                return self._loop(operands, most, shift)
        return self._let(_TEMPLATES[name].format(*(self._value(k, shift) for k in operands)))

    def _loop(self, operands: list[int], most: int, shift: Shift) -> str:
        """What it carries must be constant along the tile's axes."""
        carried, following = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        starts = [self._value(self.plan.formula.lines[k][1], shift) for k in carried]
        real, number = self._inside(self.plan.rank - 2, shift), next(self.numbers)
        names, rounds = [f"c{number}_{k}" for k in carried], f"rounds{number}"
        shape = [*[1] * len(self.tile), self.plan.block]

        def assign(values: list[str]) -> None:
            whole = (f"tl.broadcast_to({value}, {shape})" for value in values)
            self._say(f"{', '.join(names)} = {', '.join(whole)}")

        assign(starts)
        known = {(k, shift): name for k, name in zip(carried, names, strict=True)}
        inner = _Scope([], self.scope.names.copy(), self.scope.values | known)
        with self._in(inner):
            assign([self._value(k, shift) for k in following])
        is_going = f"tl.max(({names[0]} & {real}).to(tl.int32)) > 0"
        self._say(
            f"{rounds} = tl.full([], 0, tl.int32)", f"while ({rounds} < {most}) & ({is_going}):"
        )
        self._say(*(f"    {line}" for line in inner.body), f"    {rounds} += 1")
        return names[1]
