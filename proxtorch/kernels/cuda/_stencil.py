"""Running a formula of each place and its neighbours, or its derivative, as one kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch.compiler._trial import sampler
from proxtorch.kernels._formula import Formula, trace, trace_pullback
from proxtorch.kernels._fused import Add
from proxtorch.kernels.cuda import _plain
from proxtorch.kernels.cuda._generate import Layout, Operand, Plan, build
from proxtorch.kernels.cuda._launch import launch, trusts

# The values in a program's tile, and the fewest pixels, which fill a 32-byte sector.
_TILE, _LEAST_BLOCK = 256, 8
# A thread takes one value, or two if that saves a loop. Its registers would not hold more.
_WARPS, _MOST_TILE = 8, 2 * _TILE


class Far(NamedTuple):
    """As a source: a contiguous image, read at the pixels whose numbers are in `neighbours`."""

    image: Tensor
    neighbours: Tensor


@dataclass(frozen=True)
class Space:
    """The places that a formula is evaluated at: (B, ..., H, W). Operands have that rank.

    A source is a tensor, a float or a `Far`, and is repeated along its axes of size 1. A target is
    a tensor, an `Add` or `SKIP`, and sums along its axes of size 1, which must be the tile's. No
    target may overlap another, or a source.
    """

    #: The kernels' name in a warning.
    name: str
    shape: tuple[int, ...]
    #: The axes that one program takes whole, so that it can sum along them.
    tile: tuple[int, ...] = ()
    #: An axis on which an operand may lack the last place. Only a stride of 0 repeats along it.
    uneven: int | None = None

    def run(
        self,
        function: Callable[..., Any],
        sources: Sequence[Any],
        targets: Sequence[Any],
        samples: Tensor | None = None,
    ) -> None:
        self.apply(trace(function, len(sources)), sources, targets, samples)

    def pull(
        self,
        function: Callable[..., Any],
        sources: Sequence[Any],
        cotangents: Sequence[Any],
        targets: Sequence[Any],
    ) -> None:
        """The targets get the sources' gradients; a `Far`'s stays on the edges."""
        self.apply(trace_pullback(function, len(sources)), (*sources, *cotangents), targets)

    def apply(
        self,
        formula: Formula,
        sources: Sequence[Any],
        targets: Sequence[Any],
        samples: Tensor | None = None,
    ) -> None:
        plan, owners = _planned(
            self, formula, _forms(sources), _forms(targets), samples is not None
        )
        operands = (*sources, *targets)

        def trial() -> Any:
            return self._try(plan, owners, sources, targets)

        if trusts(self.name, plan, _first(sources), trial):
            self._launch(plan, owners, operands, samples)
        else:
            self._apply_plainly(formula, sources, targets, samples)

    def repeated(self, x: Tensor) -> Tensor:
        """x of size 1 along the uneven axis, marked as constant along it."""
        strides = [0 if axis == self.uneven else stride for axis, stride in enumerate(x.stride())]
        return x.detach().as_strided(x.shape, strides)

    def _strides(self, x: Tensor) -> tuple[int, ...]:
        """Zero along the axes that x is repeated on."""
        return tuple(
            0 if size < self.shape[axis] and axis != self.uneven else stride
            for axis, (size, stride) in enumerate(zip(x.shape, x.stride(), strict=True))
        )

    def _is_short(self, x: Tensor) -> bool:
        axis = self.uneven
        return axis is not None and x.shape[axis] < self.shape[axis] and x.stride(axis) != 0

    def _plan(
        self, formula: Formula, sources: Sequence[Any], targets: Sequence[Any], has_samples: bool
    ) -> tuple[Plan, list[int]]:
        """Also which tensor first has each layout. Those that share one share its arithmetic."""
        rank, found, owners = len(self.shape), {}, []  # type: ignore[var-annotated]
        places = []
        for k, x in enumerate(_tensors((*sources, *targets))):
            key = self._strides(x), self._is_short(x)
            if key not in found:
                found[key] = len(owners)
                owners.append(k)
            places.append(found[key])
        layouts = []
        for strides, is_short in found:
            is_flat = not any(strides[-2:])
            constant = [a for a in self.tile if not strides[a]] + [rank - 2, rank - 1] * is_flat
            axes = tuple(axis for axis in range(rank) if axis not in constant)
            layouts.append(Layout(axes, self.uneven if is_short else None))
        remaining = iter(places)

        def describe(x: Any, plain: str, other: str) -> Operand:
            role = {Far: "far", Add: "add"}.get(type(x), plain if isinstance(x, Tensor) else other)
            return Operand(role, tuple(next(remaining) for _ in _tensors([x])))

        sides = {axis: 1 << (self.shape[axis] - 1).bit_length() for axis in self.tile}
        block = max(_TILE // math.prod(sides.values()), _LEAST_BLOCK)
        values, looped = block * math.prod(sides.values()), None
        if values > _MOST_TILE:
            looped = max(sides, key=sides.__getitem__)
            sides[looped] = max(sides[looped] * _TILE // values, 1)
        tile = tuple(sides.items())
        reads = tuple(describe(x, "read", "number") for x in sources)
        writes = tuple(describe(x, "write", "skip") for x in targets)
        dtype = str(_first(sources).dtype).removeprefix("torch.")
        return Plan(
            formula, rank, tile, looped, block, (*layouts,), reads, writes, has_samples, dtype
        ), owners

    def _launch(
        self, plan: Plan, owners: list[int], operands: Sequence[Any], samples: Tensor | None
    ) -> None:
        tensors = _tensors(operands)
        arguments: list[Any] = [] if samples is None else [samples]
        for x, (role, _) in zip(operands, plan.sources + plan.targets, strict=True):
            arguments += (
                [x if isinstance(x, float) else float(x)] if role == "number" else _tensors([x])
            )
        arguments += self.shape
        for owner, layout in zip(owners, plan.layouts, strict=True):
            strides = self._strides(tensors[owner])
            arguments += (strides[axis] for axis in layout.axes)
        outer = [n for axis, n in enumerate(self.shape[1:-2], 1) if axis not in self.tile]
        batch = self.shape[0] if samples is None else len(samples)
        programs = batch * math.prod(outer) * -(math.prod(self.shape[-2:]) // -plan.block)
        launch(build(plan), programs, *arguments, warps=_WARPS)

    def _apply_plainly(
        self, formula: Formula, sources: Sequence[Any], targets: Sequence[Any], samples: Any
    ) -> None:
        like = _first(sources)
        inputs = [self._read(x, like).to(like.dtype) for x in sources]
        for target, value in zip(
            targets, _plain.evaluate(formula, inputs, self.shape), strict=False
        ):
            for out in _tensors([target]):
                if self.uneven and self._is_short(out):
                    value = value.narrow(self.uneven, 0, out.shape[self.uneven])
                value = (value.sum_to_size(out.shape) + (out if isinstance(target, Add) else 0)).to(
                    out
                )
                if samples is None:
                    out.copy_(value)
                else:
                    out.index_copy_(0, samples, value.index_select(0, samples))

    def _read(self, x: Any, like: Tensor) -> Tensor:
        if isinstance(x, Far):
            image, ends = (part.detach().expand(self.shape).flatten(-2) for part in x)
            return image.gather(-1, ends.long()).view(self.shape)
        if not isinstance(x, Tensor):
            return like.new_full((), x)
        is_short = self.uneven and self._is_short(x)
        return _plain.padded(x.detach(), self.uneven or 0, 0, 1) if is_short else x.detach()

    def _try(
        self, plan: Plan, owners: list[int], sources: Sequence[Any], targets: Sequence[Any]
    ) -> tuple[list[Tensor], list[Tensor]]:
        outer = (n if axis in self.tile else min(n, 2) for axis, n in enumerate(self.shape[:-2]))
        image = 3, plan.block // 3 + 2  # a block and a part of one
        small, like = replace(self, shape=(*outer, *image)), _first(sources)
        draw = sampler(like)

        def stand_in(x: Tensor, layout: Layout) -> Tensor:
            strides = self._strides(x)
            shape = [
                (n - (axis == layout.short)) if strides[axis] else 1
                for axis, n in enumerate(small.shape)
            ]
            numbers = draw(*shape)
            kept = [a if b else 0 for a, b in zip(numbers.stride(), strides, strict=True)]
            numbers = numbers.as_strided(shape, kept)
            if not x.is_floating_point():
                return (1000 * numbers % math.prod(image)).to(x.dtype)
            return numbers

        def shrunk(x: Any, operand: Operand) -> Any:
            pairs = zip(_tensors([x]), operand.layouts, strict=True)
            parts = [stand_in(t, plan.layouts[k]) for t, k in pairs]
            return type(x)(*parts) if isinstance(x, tuple) else parts[0] if parts else x

        inputs = list(map(shrunk, sources, plan.sources))
        found, expected = (list(map(shrunk, targets, plan.targets)) for _ in range(2))
        for a, b in zip(_tensors(found), _tensors(expected), strict=True):
            a.copy_(b)
        last = torch.arange(small.shape[0], device=like.device)[-1:] if plan.has_samples else None
        small._launch(plan, owners, (*inputs, *found), last)
        small._apply_plainly(plan.formula, inputs, expected, last)
        return _tensors(found), _tensors(expected)


_planned = lru_cache(maxsize=1024)(Space._plan)


def _forms(operands: Sequence[object]) -> tuple[object, ...]:
    """All that a plan depends on: operands that are alike become the very same objects."""

    def form(x: object) -> Any:
        if isinstance(x, Tensor):
            return _hollow(x.shape, x.stride(), x.dtype)
        return type(x)(*map(form, x)) if isinstance(x, Far | Add) else None

    return tuple(map(form, operands))


@lru_cache(maxsize=4096)
def _hollow(shape: torch.Size, strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="meta")


def _tensors(operands: Sequence[Any]) -> list[Tensor]:
    parts = (part for x in operands for part in (x if isinstance(x, tuple) else [x]))
    return [part for part in parts if isinstance(part, Tensor)]


def _first(sources: Sequence[Any]) -> Tensor:
    return _tensors(sources[:1])[0]
