"""Building a kernel's stages, trying them, and launching them."""

import hashlib
import inspect
import linecache
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from proxtorch._gate import address, refuse_traced_launch
from proxtorch.compiler._interpret import interpret
from proxtorch.compiler._kernel import Chain, Kernel, Link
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


def launcher(text: str, programs: int, arguments: Sequence[Tensor | int]) -> Callable[..., None]:
    """It takes arguments like these, without Triton's work of choosing a binary at each launch."""
    function, grid = build(text), (programs, 1, 1)
    # A product that is used twice must be the same number both times, as in x − clamp(x).
    binary = function.warmup(*arguments, grid=grid, enable_fp_fusion=False)
    return (function if binary is None else binary)[grid]  # the interpreter makes no binary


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
    launch: Callable[..., None]
    operands: tuple[int, ...]


@lru_cache(maxsize=1024)
def _prepared(kernel: Kernel) -> dict[int | None, list[_Stage]]:
    """The stages' launchers for each number of samples, as they are met."""
    return {}


class _Launch:
    """A chain's kernels one after another, without those whose results nothing reads."""

    def __init__(self, chain: Chain, device: torch.device) -> None:
        self._links: list[_LinkLaunch] = []
        passed: dict[int, Tensor] = {}
        for link in reversed(chain.links):
            if all(
                k >= chain.bound and k not in passed for k in link.slots[len(link.kernel.sources) :]
            ):
                continue
            self._links.insert(0, launch := _LinkLaunch(link, device))
            for slot, layout in zip(link.slots, _layouts(link.kernel), strict=False):
                if slot >= chain.bound:
                    if slot not in passed:
                        passed[slot] = layout.empty(device)
                    launch.bind(slot, passed[slot], is_own=True)

    def bind(self, slot: int, x: Tensor, is_own: bool = False) -> None:
        for link in self._links:
            link.bind(slot, x, is_own)

    def run(self, samples: Tensor | None = None) -> None:
        refuse_traced_launch()
        for link in self._links:
            link.run(samples)


class _LinkLaunch:
    def __init__(self, link: Link, device: torch.device) -> None:
        self._kernel, slots = link
        self._operands = {slot: k for k, slot in enumerate(slots)}
        self._layouts = _layouts(self._kernel)
        self._tensors = {
            k: x.empty(device) for k, x in enumerate(self._layouts[len(slots) :], len(slots))
        }
        self._given: dict[int, weakref.ref[Tensor]] = {}
        self._stages = _prepared(self._kernel)

    def bind(self, slot: int, x: Tensor, is_own: bool = False) -> None:
        k = self._operands.get(slot)
        if k is None or (k in self._given and self._given[k]() is x):
            return
        if not is_own:
            address(x)
            self._layouts[k].check(x, self._kernel.device)
        # Autograd's graph holds a launch, so a launch that held a result would never be freed.
        self._tensors[k] = x.detach().contiguous()
        self._given[k] = weakref.ref(x if x.is_contiguous() else self._tensors[k])

    def run(self, samples: Tensor | None) -> None:
        tensors, sizes = self._tensors, self._kernel.space.sizes
        first, count = ([], None) if samples is None else ([samples], len(samples))
        with on_device(self._kernel.device):
            if count not in self._stages:
                self._stages[count] = list(self._prepare(first))
            for launch, operands in self._stages[count]:
                launch(*first, *[tensors[k] for k in operands], *sizes)

    def _prepare(self, samples: Sequence[Tensor]) -> Iterator[_Stage]:
        sizes = self._kernel.space.sizes
        grids = math.prod([*map(len, samples), *sizes[len(GRID) + len(samples) :]])
        for text, operands in sources_of(self._kernel, bool(samples)):
            arguments: list[Tensor | int] = [
                *samples,
                *(self._tensors[k] for k in operands),
                *sizes,
            ]
            yield _Stage(launcher(text, grids * _blocks(sizes), arguments), operands)


_layouts = lru_cache(maxsize=1024)(layouts_of)
prepare = _Launch
