"""Repeating a step of several tasks without gradients, on buffers that stay where they are.

Every launch is bound once, so a step costs no checks and no allocations. On small tensors, and on
a GPU, those take longer than the step's own work.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from proxtorch._runtime.gate import refuse_traced_launch
from proxtorch.compiler._interpret import evaluate
from proxtorch.compiler._kernel import Kernel
from proxtorch.compiler._trace import Traced

State = tuple[Tensor, ...]
Action = Callable[[], object]

# A larger state would not repay the memory, as a relay keeps every value between two tasks.
_MOST_ON_CPU = 1 << 17


class Relay:
    """The state passes back and forth between two buffers, so there are two lists of actions."""

    def __init__(self, step: Traced, state: State) -> None:
        self._step, self._number = step, state[0].new_zeros(())
        self._states = [tuple(x.new_empty(x.shape) for x in state) for _ in range(2)]
        self._between: dict[int, Tensor] = {}
        self._actions: list[list[Action]] = []

    @classmethod
    def of(cls, step: Traced, state: State) -> "Relay | None":
        """For a trace of the state's parts and then the step's number, if it can be repeated so."""
        nodes, outputs = step.graph
        if [nodes[k][-2:] for k in outputs] != [(x.shape, x.dtype) for x in state]:
            return None
        if not step.is_pure or (state[0].is_cpu and state[0].numel() > _MOST_ON_CPU):
            return None
        relay = cls(step, state)
        return relay if relay._prepare(state) else None

    def advance(self, state: State, steps: range) -> State:
        """The state after these steps, in new tensors."""
        refuse_traced_launch()
        _copy(self._states[0], state)
        is_numbered = self._step.uses(len(state))
        for turn, k in enumerate(steps):
            if is_numbered:
                self._number.fill_(k)
            for action in self._actions[turn % 2]:
                action()
        return tuple(x.clone() for x in self._states[len(steps) % 2])

    def _prepare(self, state: State) -> bool:
        """It takes one step as it goes, since a kernel's trial needs real values."""
        _copy(self._states[0], state)
        for old, new in self._states, self._states[::-1]:
            values, actions = self._step.given(*old, self._number), list[Action]()
            homes = dict(zip(self._step.graph.outputs, new, strict=True))
            for region, takes, gives, _ in self._step.tasks:
                inputs = [values[k] for k in takes]
                results = [homes[k] if k in homes else self._buffer(k) for k in gives]
                if region is None:
                    own = list(self._by_torch(gives[0], inputs, results))
                elif not self._actions and region.hindrance(inputs):
                    return False
                else:
                    assert isinstance(region.kernel, Kernel)
                    own = list(_by_kernel(region.kernel, inputs, results))
                for action in () if self._actions else own:
                    action()
                actions += own
                values.update(zip(gives, results, strict=True))
            pairs = zip(new, self._step.graph.outputs, strict=True)
            actions += [partial(x.copy_, values[k]) for x, k in pairs if values[k] is not x]
            self._actions.append(actions)
        return True

    def _buffer(self, position: int) -> Tensor:
        if position not in self._between:
            node = self._step.graph.nodes[position]
            self._between[position] = self._number.new_empty(node.shape, dtype=node.dtype)
        return self._between[position]

    def _by_torch(
        self, position: int, inputs: list[Tensor], results: list[Tensor]
    ) -> Iterator[Action]:
        """A contiguous view needs no action, and takes the place of the buffer in `results`."""
        node, device, (out,) = self._step.graph.nodes[position], self._step.device, results
        if node.op == "opaque":
            call = self._step.calls[node.setting]
            if call.function is torch.matmul:
                yield partial(torch.matmul, *call.arguments(inputs), out=out)
            else:
                yield lambda: out.copy_(call.run(*inputs))
            return
        found = evaluate(node, inputs, device)
        if inputs and found.untyped_storage() is not inputs[0].untyped_storage():
            yield lambda: out.copy_(evaluate(node, inputs, device))
        elif found.is_contiguous():
            results[0] = found
        else:
            yield partial(out.copy_, found)


def _by_kernel(kernel: Kernel, inputs: list[Tensor], results: list[Tensor]) -> Iterator[Action]:
    launch = kernel.new_launch()
    layouts = zip(kernel.targets, kernel.results, results, strict=True)
    buffers = [x if target is own else target.empty(kernel.device) for target, own, x in layouts]
    for slot, x in enumerate((*inputs, *buffers)):
        launch.bind(slot, x)
    yield launch.starter()
    for k, (buffer, x) in enumerate(zip(buffers, results, strict=True)):
        if buffer is not x:
            yield from kernel.finishers(k, buffer, x)


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
