"""A part of a trace that runs as one kernel, and whose transpose runs as another."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, refuse_unfused, resumed
from proxtorch._runtime.context import is_forward_mode, is_transformed
from proxtorch._runtime.gate import gathered, obstacle, resolved
from proxtorch._tensors.autodiff import Context
from proxtorch.compiler._axes import Axes, name_axes
from proxtorch.compiler._derivatives import transpose
from proxtorch.compiler._graph import Graph, Untraceable, excerpt
from proxtorch.compiler._interpret import interpret
from proxtorch.compiler._kernel import Kernel, Launch, Space, arrange
from proxtorch.compiler._pool import Pool
from proxtorch.compiler._symbol import Symbol, Tape


class Workspace(NamedTuple):
    """What one run keeps from step to step."""

    pool: Pool
    launches: dict["Region", Launch]


class Transpose(NamedTuple):
    region: "Region"
    #: Its inputs, as positions among the forward inputs, the outputs, and their cotangents.
    takes: tuple[int, ...]
    #: The forward inputs whose gradients it gives.
    gives: tuple[int, ...]


class Region:
    """`space` is given for a transpose, and is otherwise that of the first output's axes."""

    def __init__(
        self,
        graph: Graph,
        axes: Sequence[Axes],
        device: torch.device,
        space: Space | None = None,
        adding: Sequence[int] = (),
    ) -> None:
        self.graph, self.axes, self.device = graph, axes, device
        self.inputs = [k for k, node in enumerate(graph.nodes) if node.op == "input"]
        self._space, self._adding = space, adding
        self._transposes: dict[object, Transpose] = {}

    @cached_property
    def kernel(self) -> Kernel | str:
        """The kernel, or why there is none."""
        first = self.graph.outputs[0]
        node = self.graph.nodes[first]
        try:
            widest = node.operands[0] if node.op == "total" else first
            space = self._space or arrange(self.graph, self.axes, widest)
            return Kernel(self.graph, self.axes, space, self.device, self._adding)
        except Untraceable as reason:
            return str(reason)

    def hindrance(self, inputs: Sequence[Tensor]) -> str | None:
        if isinstance(self.kernel, str):
            return f"a step in which {self.kernel}"
        for x, layout in zip(inputs, self.kernel.sources, strict=True):
            if x.shape != layout.shape or x.dtype != layout.dtype or x.device != self.device:
                return "a value whose shape, type or device is not what the first step had"
        if (cause := obstacle(*inputs)) is None and not self.kernel.backend.trusts(
            self.kernel, inputs
        ):
            return f"a step whose kernel failed its trial on {self.device}"
        return cause

    def __call__(self, inputs: Sequence[Tensor], workspace: Workspace) -> Sequence[Tensor]:
        launch = self._bound(inputs, workspace)
        if launch is None:
            return interpret(self.graph, inputs, self.device)
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            return _Launched.apply(self, launch, workspace, *inputs)
        assert isinstance(self.kernel, Kernel)
        return self.kernel.run(launch, workspace.pool)

    def _bound(self, inputs: Sequence[Tensor], workspace: Workspace) -> Launch | None:
        """After the first call, binding is the only look at the tensors, as it checks them too."""
        launch = workspace.launches.get(self)
        if launch is not None and not (is_transformed() or is_forward_mode()):
            with suppress(NotImplementedError, ValueError):
                for slot, x in enumerate(inputs):
                    launch.bind(slot, x)
                return launch
        if cause := self.hindrance(inputs):
            refuse_unfused(cause)
            return None
        assert isinstance(self.kernel, Kernel)
        launch = workspace.launches[self] = self.kernel.new_launch()
        for slot, x in enumerate(inputs):
            launch.bind(slot, x)
        return launch

    def transposed(
        self,
        wanted: tuple[int, ...],
        seeded: tuple[int, ...],
        summed: tuple[int, ...] = (),
        state: tuple[int, ...] = (),
    ) -> Transpose:
        """For the `wanted` inputs, from the `seeded` outputs' cotangents.

        The gradients of the `summed` inputs add up over launches. Those of a loop's `state` are
        written even if they are zero, and a loop's outputs are read, not computed again.
        """
        key = wanted, seeded, summed, state
        if key not in self._transposes:
            with torch.no_grad():
                self._transposes[key] = self._transpose(*key)
        return self._transposes[key]

    def _transpose(
        self,
        wanted: Sequence[int],
        seeded: Sequence[int],
        summed: Sequence[int],
        state: Sequence[int],
    ) -> Transpose:
        assert isinstance(self.kernel, Kernel)
        nodes, outputs = self.graph
        tape = Tape(self.device, nodes)
        tape.in_formula = True
        seeds = {k: tape.input(nodes[outputs[k]].shape, nodes[outputs[k]].dtype) for k in seeded}
        ends = [self.inputs[k] for k in wanted]
        found = transpose(tape, [(outputs[k], g) for k, g in seeds.items()], ends, in_kernel=True)
        for end in {self.inputs[k] for k in state}.difference(found.cotangents):
            found.cotangents[end] = zeros = tape.lift(torch.zeros_like(Symbol(tape, end)))
            found.twins.append((end, zeros.position))
        gives = tuple(k for k in wanted if self.inputs[k] in found.cotangents)
        results = tuple(found.cotangents[self.inputs[k]].position for k in gives)
        axes = name_axes(Graph(tuple(tape.nodes), results), found.twins, self.axes)
        numbers = {y: len(self.inputs) + k for k, y in enumerate(outputs) if state}
        numbers |= {position: k for k, position in enumerate(self.inputs)}
        numbers |= {g.position: len(self.inputs) + len(outputs) + k for k, g in seeds.items()}
        part = excerpt(tape.nodes, results, numbers)
        adding = [place for place, k in enumerate(gives) if k in summed]
        own = [axes[k] for k in part.origins]
        region = Region(part.graph, own, self.device, self.kernel.space, adding)
        return Transpose(region, tuple(numbers[k] for k in part.sources), gives)


def pull_back_plainly(
    outputs: Sequence[Tensor], grads: Sequence[Tensor | None], inputs: Sequence[Tensor]
) -> list[Tensor | None]:
    """The inputs' gradients by autograd, which can be differentiated again if gradients are on."""
    pairs = [
        (y, g) for y, g in zip(outputs, grads, strict=True) if y.requires_grad and g is not None
    ]
    wanted = [x for x in inputs if x.requires_grad]
    if not pairs or not wanted:
        return [None] * len(inputs)
    ends, seeds = zip(*pairs, strict=True)
    again = torch.is_grad_enabled()
    found = iter(torch.autograd.grad(ends, wanted, seeds, create_graph=again, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in inputs]


def apart(inputs: Sequence[Tensor]) -> list[Tensor]:
    """Nodes of their own, so that an input made from another does not count as depending on it."""
    return [x.view_as(x) for x in inputs]


class _Launched(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, region: Region, launch: Launch, workspace: Workspace, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        assert isinstance(region.kernel, Kernel)
        ctx.region, ctx.workspace, ctx.backend = region, workspace, current_backend()
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(region.kernel.run(launch, workspace.pool))

    @staticmethod
    def backward(ctx: Context, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        region: Region = ctx.region
        seeds = [None if g is None else resolved(gathered(g)) for g in grads]
        saved = ctx.saved_tensors
        if torch.is_grad_enabled() or obstacle(*seeds):
            with torch.enable_grad():
                inputs = apart(saved)
                outputs = interpret(region.graph, inputs, region.device)
            return None, None, None, *pull_back_plainly(outputs, seeds, inputs)
        wanted = tuple(k for k, is_needed in enumerate(ctx.needs_input_grad[3:]) if is_needed)
        seeded = tuple(k for k, g in enumerate(seeds) if g is not None)
        back, takes, gives = region.transposed(wanted, seeded)
        known: list[Any] = [*saved, *[None] * len(seeds), *seeds]
        with resumed(ctx.backend):
            results = back([known[k] for k in takes], ctx.workspace) if gives else ()
        found = dict(zip(gives, results, strict=True))
        if len(seeded) == len(seeds):  # an input that is left out then only moves a threshold
            found |= {k: torch.zeros_like(saved[k]) for k in wanted if k not in found}
        return None, None, None, *map(found.get, range(len(region.inputs)))
