"""Building a kernel's stages, trying them, and launching them."""

import hashlib
import inspect
import linecache
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from operator import itemgetter
from typing import NamedTuple, Protocol

import torch
import triton
import triton.language as tl
from torch import Tensor

from proxtorch._runtime.gate import address, refuse_traced_launch
from proxtorch.compiler._interpret import interpret
from proxtorch.compiler._kernel import Chain, Kernel, Layout
from proxtorch.compiler._program import GRID, Operand
from proxtorch.compiler._trial import on_device, passes_trial, sampler
from proxtorch.compiler.triton._source import BLOCK, Source, layouts_of, write_stage

_MOST_PLACES = 2**31 - BLOCK


def _blocks(sizes: Sequence[int]) -> int:
    return -(-math.prod(sizes[: len(GRID)]) // BLOCK)


def partial_grid(sizes: Sequence[int], target: Operand) -> tuple[int, ...]:
    return tuple(sizes) if any(target.grid) else (1, 1, _blocks(sizes))


def depth(chain_of: Callable[[int], Chain]) -> int:
    return 1


@lru_cache(maxsize=1024)
def sources_of(kernel: Kernel, has_samples: bool) -> tuple[Source, ...]:
    return tuple(write_stage(kernel, stage, has_samples) for stage in kernel.program.stages)


@cache
def build(text: str) -> triton.JITFunction:
    # Triton reads a kernel's source, and Python looks for that here.
    path = f"<proxtorch stage {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    scope = {"tl": tl, "__name__": __name__}
    exec(compile(text, path, "exec"), scope)
    names = list(inspect.signature(scope["stage"]).parameters)
    # One binary then serves every size, so that the one that was tried is the one that runs.
    return triton.jit(scope["stage"], do_not_specialize=names, do_not_specialize_on_alignment=names)


class Binary(Protocol):
    def __getitem__(self, grid: tuple[int, int, int]) -> Callable[..., None]: ...


def binary_of(
    function: triton.JITFunction, arguments: Sequence[Tensor | float], **options: int
) -> Binary:
    """It takes arguments like these, without Triton's work of choosing a binary at each launch."""
    binary = function.warmup(*arguments, grid=(1, 1, 1), **options)
    return function if binary is None else binary  # the interpreter makes no binary


def trusts(kernel: Kernel, inputs: Sequence[Tensor | None]) -> bool:
    if math.prod(kernel.space.sizes[: len(GRID)]) > _MOST_PLACES:
        return False

    def trial() -> tuple[list[Tensor], list[Tensor]]:
        given = []
        for x, layout in zip(inputs, kernel.sources, strict=True):
            # Zeros, such as a dual variable starts with, would leave most of a kernel untried.
            if x is None or (x.is_floating_point() and not x.any()):
                x = sampler(torch.empty(0, dtype=layout.dtype, device=kernel.device))(*layout.shape)
            given.append(x.detach())
        both = kernel(given), interpret(kernel.graph, given, kernel.device)
        found, expected = ([x if x.is_floating_point() else x.float() for x in xs] for xs in both)
        return found, expected

    return passes_trial("compiled", _variant(kernel), _example(kernel.device), trial)


@cache
def _example(device: torch.device) -> Tensor:
    return torch.empty(0, dtype=torch.float32, device=device)


@lru_cache(maxsize=1024)
def _variant(kernel: Kernel) -> str:
    """All that a binary depends on. A string remembers its hash."""
    return repr((sources_of(kernel, False), [x.dtype for x in kernel.program.operands]))


class _Stage(NamedTuple):
    start: Callable[..., None]
    #: It picks the stage's arguments from a link's values.
    arguments: Callable[[list[Tensor | int | None]], Sequence[Tensor | int]]


@lru_cache(maxsize=1024)
def _prepared(kernel: Kernel) -> dict[int | None, list[_Stage]]:
    """The stages for each number of samples, as they are met."""
    return {}


class _Link(NamedTuple):
    kernel: Kernel
    stages: dict[int | None, list[_Stage]]
    #: The program's operands, the sizes, and last the samples.
    values: list[Tensor | int | None]


class _Checked(NamedTuple):
    twin: Tensor
    address: int
    #: It drops this entry when the tensor dies.
    watch: weakref.ref[Tensor]


class _Slot(NamedTuple):
    layout: Layout
    #: Each link's values that hold it, with its position there.
    places: list[tuple[list[Tensor | int | None], int]]
    #: By a tensor's `id`. The driver binds the same few buffers again and again.
    checked: dict[int, _Checked]

    def admit(self, x: Tensor, device: torch.device) -> Tensor:
        """x, detached and contiguous. It raises if x does not fit."""
        place, checked, key = address(x), self.checked, id(x)
        self.layout.check(x, device)
        twin = x.detach()
        if not x.is_contiguous():
            return twin.contiguous()
        checked[key] = _Checked(twin, place, weakref.ref(x, lambda _: checked.pop(key, None)))
        return twin


class _Launch:
    """A chain's kernels one after another, without those whose results nothing reads."""

    def __init__(self, chain: Chain, device: torch.device) -> None:
        self._device, self._links, self._slots = device, list[_Link](), dict[int, _Slot]()
        for kernel, slots in reversed(chain.links):
            if all(k >= chain.bound and k not in self._slots for k in slots[len(kernel.sources) :]):
                continue
            layouts = _layouts(kernel)
            temporaries = [layout.empty(device) for layout in layouts[len(slots) :]]
            values: list[Tensor | int | None] = [None] * len(slots)
            values += *temporaries, *kernel.space.sizes, None
            self._links.insert(0, _Link(kernel, _prepared(kernel), values))
            for k, slot in enumerate(slots):
                self._slots.setdefault(slot, _Slot(layouts[k], [], {})).places.append((values, k))
        for slot, (layout, _, _) in self._slots.items():
            if slot >= chain.bound:
                self.bind(slot, layout.empty(device), is_own=True)

    def bind(self, slot: int, x: Tensor, is_own: bool = False) -> None:
        if (own := self._slots.get(slot)) is None:
            return
        known = own.checked.get(id(x))
        if known is not None and known.address == x.data_ptr():
            x = known.twin
        else:
            # Autograd's graph holds a launch, so a launch that held a result would never be freed.
            x = x.detach() if is_own else own.admit(x, self._device)
        for values, k in own.places:
            values[k] = x

    def run(self, samples: Tensor | None = None) -> None:
        refuse_traced_launch()
        count = None if samples is None else samples.shape[0]
        with on_device(self._device):
            for kernel, stages, values in self._links:
                values[-1] = samples
                if count not in stages:
                    stages[count] = list(_prepare(kernel, values, count))
                for start, arguments in stages[count]:
                    start(*arguments(values))

    def starter(self) -> Callable[[], object]:
        return self.run


def _prepare(
    kernel: Kernel, values: list[Tensor | int | None], samples: int | None
) -> Iterator[_Stage]:
    sizes, first = kernel.space.sizes, [] if samples is None else [samples]
    programs = math.prod([*first, *sizes[len(GRID) + len(first) :]]) * _blocks(sizes)
    for text, operands in sources_of(kernel, bool(first)):
        arguments = itemgetter(*[-1] * len(first), *operands, *range(-1 - len(sizes), -1))
        # A product that is used twice must be the same number both times, as in x − clamp(x).
        binary = binary_of(build(text), arguments(values), enable_fp_fusion=False)
        yield _Stage(binary[programs, 1, 1], arguments)


_layouts = lru_cache(maxsize=1024)(layouts_of)
prepare = _Launch
