"""Tracing a function of tensors, and running the trace on kernels."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, not_forced, refuse_unfused
from proxtorch._runtime.context import stepping
from proxtorch._runtime.gate import obstacle
from proxtorch.compiler._graph import REAL_TYPES, Graph, Untraceable, excerpt
from proxtorch.compiler._interpret import evaluate
from proxtorch.compiler._kernel import Kernel, backend_for, has_backend
from proxtorch.compiler._language import is_traced
from proxtorch.compiler._plan import Task, plan
from proxtorch.compiler._pool import FRESH, Pool
from proxtorch.compiler._region import Workspace
from proxtorch.compiler._symbol import OpaqueCall, Tape

# Up to this size, computing an operator takes no longer than tracing it.
_SMALL = 1 << 15


@lru_cache(maxsize=256)
def _plan(graph: Graph, device: torch.device, backend: object) -> list[Task]:
    """Tracing is repeated at each call of a layer, and all that follows it is kept by the graph."""
    return plan(graph, device)


def can_fuse(*tensors: Tensor) -> bool:
    """Whether kernels are wanted here, exist for the tensors' device, and may take them."""
    if current_backend() == "torch" or torch.compiler.is_dynamo_compiling():
        return False
    is_real = all(x.dtype in REAL_TYPES and x.numel() for x in tensors)
    return is_real and not obstacle(*tensors) and has_backend(tensors[0].device)


class Signature(NamedTuple):
    """All that a trace knows of an argument."""

    shape: tuple[int, ...]
    dtype: torch.dtype


class Traced:
    """A function of tensors like those that it was traced on. It is differentiable, also twice."""

    def __init__(
        self,
        graph: Graph,
        sources: Sequence[int | Tensor],
        calls: Sequence[OpaqueCall],
        device: torch.device,
        is_shared: bool = False,
    ) -> None:
        self.graph, self.calls, self.device = graph, calls, device
        #: For each of the graph's inputs, the position of an argument or a tensor that it uses.
        self.sources = sources
        inputs = [k for k, node in enumerate(graph.nodes) if node.op == "input"]
        pairs = list(zip(inputs, sources, strict=True))
        self._arguments = {x: k for k, x in pairs if isinstance(x, int)}
        self._constants = {k: x for k, x in pairs if not isinstance(x, int)}
        # A trace that all callers share for good must keep none of their tensors.
        self._workspace = None if is_shared else Workspace(Pool(), {})

    @cached_property
    def tasks(self) -> list[Task]:
        return _plan(self.graph, self.device, backend_for(self.device))

    def uses(self, argument: int) -> bool:
        return argument in self._arguments

    @property
    def is_pure(self) -> bool:
        """Whether all that it depends on is known, and nothing keeps a value that it is given."""
        return all(call.is_pure for call in self.calls)

    @property
    def may_need_gradients(self) -> bool:
        """For anything other than its arguments."""
        used = *self.sources, *(x for call in self.calls for x in call.template)
        return not self.is_pure or any(isinstance(x, Tensor) and x.requires_grad for x in used)

    def detached(self) -> "Traced":
        sources = [x if isinstance(x, int) else x.detach() for x in self.sources]
        return Traced(self.graph, sources, self.calls, self.device)

    def given(self, *arguments: Tensor | None) -> dict[int, Tensor]:
        """The values of the graph's inputs, by their positions."""
        values = self._constants.copy()
        for place, k in self._arguments.items():
            values[k] = arguments[place]  # type: ignore[assignment]
        return values

    def __call__(self, *arguments: Tensor | None) -> tuple[Tensor, ...]:
        values, workspace = self.given(*arguments), self._workspace or Workspace(FRESH, {})
        for region, takes, gives, drops in self.tasks:
            inputs = [values[k] for k in takes]
            results = region(inputs, workspace) if region else [self._by_torch(gives[0], inputs)]
            values.update(zip(gives, results, strict=True))
            for k in drops:
                del values[k]
        return tuple([values[k] for k in self.graph.outputs])

    def _by_torch(self, position: int, inputs: Sequence[Tensor]) -> Tensor:
        node = self.graph.nodes[position]
        if node.op != "opaque":
            return evaluate(node, inputs, self.device)
        call = self.calls[node.setting]
        if current_backend() != "fused":
            return call.run(*inputs)
        if call.fault is not None:
            refuse_unfused(f"{call.name}, as {call.fault}")
        with not_forced():
            return call.run(*inputs)


def trace(
    function: Callable[..., Tensor | Sequence[Tensor]],
    arguments: Sequence[Tensor | Signature],
    device: torch.device,
    is_formula: bool = False,
) -> Traced:
    """Raises `Untraceable` if the function cannot be followed.

    Whatever the function computes without its arguments is computed now, once, with its gradients.
    The numbers in a function that `is_formula` become part of the kernel.
    """
    if any(x.dtype not in (*REAL_TYPES, torch.bool) or 0 in x.shape for x in arguments):
        raise Untraceable("its values are empty, or neither float32 nor float64")
    tape = Tape(device)
    tape.in_formula = is_formula
    symbols = [tape.input(x.shape, x.dtype) for x in arguments]
    try:
        with stepping(), not_forced():
            results = function(*symbols)
        outputs = [
            tape.lift(x).position for x in ([results] if isinstance(results, Tensor) else results)
        ]
    except Untraceable:
        raise
    except Exception as error:  # a true error is raised again by the plain path
        raise Untraceable(f"it raises {type(error).__name__}: {error}") from error
    finally:
        tape.is_finished = True
    part = excerpt(tape.nodes, outputs)
    sources = [tape.captured.get(k, k) for k in part.sources]
    return Traced(part.graph, sources, tape.calls, device, is_shared=is_formula)


def formula_kernel(
    function: Callable[..., Tensor | Sequence[Tensor]],
    tensors: Sequence[Tensor],
    *constants: Hashable,
) -> Traced:
    """The trace of `function(*tensors, *constants)`, which is kept, so it may use no others."""
    signatures = tuple([Signature(x.shape, x.dtype) for x in tensors])
    device = tensors[0].device
    return _formula(function, signatures, constants, device, backend_for(device))


@lru_cache(maxsize=1024)
def _formula(
    function: Callable[..., Tensor | Sequence[Tensor]],
    signatures: tuple[Signature, ...],
    constants: tuple[Hashable, ...],
    device: torch.device,
    backend: object,
) -> Traced:
    with torch.no_grad():
        return trace(
            lambda *given: function(*given, *constants), signatures, device, is_formula=True
        )


def run_flat(
    function: Callable[..., Tensor | Sequence[Tensor]], x: Tensor, numbers: Sequence[float]
) -> Tensor | None:
    """An elementwise function of x and numbers, without gradients and on this thread alone.

    It is None unless x is contiguous on the CPU, and may go to a kernel.
    """
    if obstacle(x) or not (x.is_cpu and x.dtype in REAL_TYPES and x.is_contiguous()):
        return None
    kernel = _flat(function, x.dtype, len(numbers))
    return kernel and kernel(x, numbers)


@cache
def _flat(
    function: Callable[..., Tensor | Sequence[Tensor]], dtype: torch.dtype, count: int
) -> Callable[[Tensor, Sequence[float]], Tensor] | None:
    device, row, number = torch.device("cpu"), (1, 1, _SMALL), (1, 1, 1)
    if not has_backend(device):
        return None
    from proxtorch.compiler.cpu._flat import Flat

    signatures = Signature(row, dtype), *[Signature(number, dtype)] * count
    traced = _formula(function, signatures, (), device, backend_for(device))
    ((region, takes, _, _),) = traced.tasks
    assert region is not None
    assert isinstance(region.kernel, Kernel)
    places = {k: place for place, k in traced._arguments.items()}
    return Flat(region.kernel, [places[k] for k in takes])


def shape_of(function: Callable[[Tensor], Tensor], x: Tensor) -> torch.Size:
    """That of `function(x)`, which is traced and not computed if x is large."""
    if is_traced(x):
        return function(x).shape
    with torch.no_grad():
        if not torch.compiler.is_dynamo_compiling() and not obstacle(x) and x.numel() > _SMALL:
            with suppress(Untraceable):
                nodes, (output,) = trace(function, [x], x.device).graph
                return torch.Size(nodes[output].shape)
        return function(x).shape
