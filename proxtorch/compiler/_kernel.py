"""A graph over one space of long axes, as a program and the layout of the tensors that it takes."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from proxtorch._runtime.warnings import warn
from proxtorch.compiler._axes import Axes
from proxtorch.compiler._graph import Graph, Node, Untraceable
from proxtorch.compiler._inlining import inline_shifts
from proxtorch.compiler._pool import FRESH, Pool
from proxtorch.compiler._program import GRID, LANES, MIDDLE, Access, Operand, Program, Store
from proxtorch.compiler._scalars import write_out
from proxtorch.compiler._stages import cut_into_stages

#: The most short axes that an operand may have, and the most axes beyond the grid.
MOST_PLANE_DIMS, MOST_OUTER = 4, 5
_SMALL_PLANE = 64 * 64
#: The back end's folder for each type of device.
FOLDERS = {"cpu": "cpu", "cuda": "triton"}


class Layout(NamedTuple):
    """Which of a tensor's dimensions are its short axes, and which is each long one."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    planes: tuple[int, ...]
    along: tuple[int | None, ...]

    def empty(self, device: torch.device, pool: Pool = FRESH) -> Tensor:
        return pool.empty(self.shape, self.dtype, device)

    def check(self, x: Tensor, device: torch.device) -> None:
        """A kernel would read and write out of bounds in any other tensor."""
        if x.shape != self.shape or x.dtype != self.dtype or x.device != device:
            raise ValueError(
                f"a kernel for {self.dtype} of shape {self.shape} on {device} was given "
                f"{x.dtype} of shape {tuple(x.shape)} on {x.device}"
            )

    @property
    def lane_stride(self) -> int:
        """That of a contiguous tensor."""
        lanes = self.along[LANES]
        return 1 if lanes is None else math.prod(self.shape[lanes + 1 :])

    @property
    def operand(self) -> Operand:
        grid = tuple(self.along[axis] is not None for axis in GRID)
        planes = tuple(self.shape[d] for d in self.planes)
        return Operand(self.dtype, planes, grid, is_strided=self.lane_stride > 1)


class Link(NamedTuple):
    """A kernel in a chain, with the chain's slot for each of its sources and targets."""

    kernel: "Kernel"
    slots: tuple[int, ...]


class Chain(NamedTuple):
    """Kernels over one space that run as one launch. Slots from `bound` on only pass values on."""

    links: tuple[Link, ...]
    bound: int


class Launch(Protocol):
    def bind(self, slot: int, x: Tensor, is_own: bool = False) -> None:
        """Let x be this slot until another takes its place. No target may overlap another slot.

        It raises for a tensor that does not fit, unless x `is_own`: made from the slot's layout.
        """

    def run(self, samples: Tensor | None = None) -> None:
        """`samples` lists the places to compute along the first axis beyond the grid."""

    def starter(self) -> Callable[[], object]:
        """What does `run()` at least cost, on this thread and for as long as no tensor moves."""


class Backend(Hashable, Protocol):
    def prepare(self, chain: Chain, device: torch.device) -> Launch: ...

    def partial_grid(self, sizes: Sequence[int], target: Operand) -> tuple[int, ...]:
        """The grid's sizes in the buffer of a target that is a sum, as far as a launch takes it."""

    def depth(self, chain_of: Callable[[int], Chain]) -> int:
        """How many steps of a loop are best taken in one launch, given the chain for any number."""

    def trusts(self, kernel: "Kernel", inputs: Sequence[Tensor | None]) -> bool:
        """Whether the kernel works. It may be tried on these inputs, with any values for None."""

    def can_build(self, device: torch.device) -> bool: ...


@cache
def _backend(folder: str) -> Backend | None:
    try:
        return import_module(f"proxtorch.compiler.{folder}")
    except Exception as error:  # a broken install can raise anything
        if not (isinstance(error, ModuleNotFoundError) and error.name == "triton"):
            warn(f"proxtorch's {folder} kernels do not load, so it takes the plain path: {error}")
        return None


def has_backend(device: torch.device) -> bool:
    backend = _backend(FOLDERS[device.type]) if device.type in FOLDERS else None
    return backend is not None and backend.can_build(device)


def backend_for(device: torch.device) -> Backend:
    backend = _backend(FOLDERS[device.type])
    assert backend is not None
    return backend


class Space(NamedTuple):
    #: The names of the grid's axes, or None for one that is not needed; then of the others.
    axes: Axes
    sizes: tuple[int, ...]
    #: Whether the first axis beyond the grid is the batch.
    has_samples: bool


def arrange(graph: Graph, axes: Sequence[Axes], widest: int) -> Space:
    """Choose a grid among the axes of the `widest` node, which must have them all."""
    order = [axis for axis in axes[widest] if axis is not None]
    sizes = dict(zip(axes[widest], graph.nodes[widest].shape, strict=True)) | {None: 1}
    shifted = set()
    for node, own in zip(graph.nodes, axes, strict=True):
        named = [axis for axis in own if axis is not None]
        if len(set(named)) < len(named) or not set(named) <= set(order):
            raise Untraceable("it combines an axis with itself, or with one that it does not keep")
        moves = node.setting if node.op == "shift" else [node.setting] * (node.op == "inside")
        shifted |= {own[move.axis] for move in moves}
    batch = axes[widest][0] if axes[widest] else None
    lanes, rest = order[-1] if order else None, order[:-1]
    rows: list[int | None] = [axis for axis in rest if axis in shifted] or [
        a for a in rest[-1:] if a != batch
    ]
    if len(rows) == 1 and sizes[rows[0]] * sizes[lanes] <= _SMALL_PLANE:
        # A stage then takes a whole plane at once, as so short a row would not repay finding it.
        others = [axis for axis in rest if axis not in (rows[0], batch)]
        rows = [others[-1] if others else None, rows[0]]
    outer = [axis for axis in rest if axis not in rows]
    if len(rows) > 2 or len(outer) > MOST_OUTER:
        raise Untraceable("it works along more than three axes of a grid")
    names = *[*rows, None, None][:2], lanes, *outer
    return Space(names, tuple(sizes[axis] for axis in names), outer[:1] == [batch])


class Kernel:
    """The outputs listed in `adding` add to their buffers. One that lacks an axis is a sum."""

    def __init__(
        self,
        graph: Graph,
        axes: Sequence[Axes],
        space: Space,
        device: torch.device,
        adding: Sequence[int] = (),
    ) -> None:
        self.graph, self.space, self.device, self.adding = graph, space, device, adding
        self.backend = backend_for(device)
        numbers = {name: k for k, name in enumerate(space.axes) if name is not None}
        axes = [tuple(None if a is None else numbers[a] for a in own) for own in axes]
        inputs = [k for k, node in enumerate(graph.nodes) if node.op == "input"]
        self.sources, self.results = (
            [self._layout(graph.nodes[k], axes[k]) for k in nodes]
            for nodes in (inputs, graph.outputs)
        )
        #: The buffers that a launch writes, from which `finish` makes the results.
        self.targets = list(map(self._buffer, self.results))
        self._sums = list(map(_summation, self.results, self.targets))
        operands = [layout.operand for layout in self.sources]
        scalars, outputs = write_out(graph, axes, operands, space.sizes)
        stores = []
        for k, (result, target) in enumerate(zip(self.results, self.targets, strict=True)):
            places = zip(np.ndindex(result.operand.planes), outputs[k].flat, strict=True)
            stores += [
                Store(Access(len(operands), p), int(line), k in adding) for p, line in places
            ]
            is_strided = target is result and result.operand.is_strided
            operands.append(result.operand._replace(dtype=target.dtype, is_strided=is_strided))
        scalars, lines = inline_shifts(scalars, [store.line for store in stores])
        stores = [store._replace(line=line) for store, line in zip(stores, lines, strict=True)]
        stages, temporaries = cut_into_stages(scalars, stores, len(operands))
        has_middle = space.axes[MIDDLE] is not None
        self.program = Program((*operands, *temporaries), tuple(stages), has_middle)
        count = len(operands)
        self.alone = Chain((Link(self, tuple(range(count))),), count)

    def _layout(self, node: Node, axes: Axes) -> Layout:
        planes = tuple(d for d, n in enumerate(node.shape) if n > 1 and axes[d] is None)
        if len(planes) > MOST_PLANE_DIMS:
            raise Untraceable(f"it has a value with more than {MOST_PLANE_DIMS} short axes")
        along = (axes.index(k) if k in axes else None for k in range(len(self.space.axes)))
        return Layout(node.shape, node.dtype, planes, tuple(along))

    def _buffer(self, result: Layout) -> Layout:
        """A sum is kept apart for each row or block, so that no two threads add to one place."""
        sizes, planes = self.space.sizes, result.operand.planes
        if all(dim is not None or n == 1 for dim, n in zip(result.along, sizes, strict=True)):
            return result
        grid = self.backend.partial_grid(sizes[: len(GRID)], result.operand)
        dtype = result.dtype if grid == sizes[: len(GRID)] else torch.float64
        return self.whole(planes, grid, dtype)

    def whole(self, planes: Sequence[int], grid: Sequence[int], dtype: torch.dtype) -> Layout:
        """The layout of a buffer that has every axis: the short ones first, and the grid's last."""
        shape = *planes, *self.space.sizes[len(GRID) :], *grid
        dims = list(range(len(shape)))
        along = dims[-len(GRID) :] + dims[len(planes) : -len(GRID)]
        return Layout(shape, dtype, tuple(dims[: len(planes)]), tuple(along))

    def finish(self, k: int, buffer: Tensor) -> Tensor:
        result = self.results[k]
        if self.targets[k] is result:
            return buffer
        summed, order = self._sums[k]
        total = buffer.sum(summed)
        return (total.permute(order) if order else total).reshape(result.shape).to(result.dtype)

    def finishers(self, k: int, buffer: Tensor, result: Tensor) -> list[Callable[[], object]]:
        """The calls that write what `finish` gives for a sum into a contiguous `result`."""
        summed, order = self._sums[k]
        total = buffer.sum(summed)
        ordered = total.permute(order) if order else total
        return [
            partial(torch.sum, buffer, summed, out=total),
            partial(result.view(ordered.shape).copy_, ordered),
        ]

    def new_launch(self) -> Launch:
        return self.backend.prepare(self.alone, self.device)

    def run(self, launch: Launch, pool: Pool) -> list[Tensor]:
        """The results of a launch whose sources are bound."""
        buffers = [target.empty(self.device, pool) for target in self.targets]
        for k in self.adding:
            buffers[k].zero_()
        for slot, x in enumerate(buffers, len(self.sources)):
            launch.bind(slot, x, is_own=True)
        launch.run()
        return [self.finish(k, buffer) for k, buffer in enumerate(buffers)]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        launch = self.new_launch()
        for slot, x in enumerate(inputs):
            launch.bind(slot, x)
        return self.run(launch, FRESH)


def _summation(result: Layout, buffer: Layout) -> tuple[list[int], list[int]]:
    """The buffer's dimensions to sum along, and the order of the others if it must change."""
    held, own = (*buffer.planes, *buffer.along), (*result.planes, *result.along)
    places = dict(sorted(zip(held, own, strict=True), key=lambda pair: pair[0] or 0))
    kept = [dim for dim in places.values() if dim is not None]
    order = sorted(range(len(kept)), key=kept.__getitem__)
    summed = [dim for dim, place in places.items() if dim is not None and place is None]
    return summed, order if kept != sorted(kept) else []
