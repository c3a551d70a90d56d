"""A step that is one kernel from end to end, so that several steps can share one pass."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead
from proxtorch.compiler._axes import name_axes
from proxtorch.compiler._graph import Graph, Node
from proxtorch.compiler._interpret import interpret
from proxtorch.compiler._kernel import Chain, Kernel, Launch, Link, backend_for
from proxtorch.compiler._region import Region
from proxtorch.compiler._shaping import is_eager
from proxtorch.compiler._trace import Traced

State = tuple[Tensor, ...]


class _Slots(NamedTuple):
    """Where a chain keeps what. It has one more state, and cotangent, than it has steps."""

    states: list[range]
    cotangents: list[range]
    #: The result of the one step that a settled pass transposes again and again.
    following: range
    numbers: range
    inputs: range
    sums: range
    bound: int


def _slots(size: int, inputs: int, depth: int, is_forward: bool) -> _Slots:
    used = 0

    def take(count: int) -> range:
        nonlocal used
        return range(used, used := used + count)

    first, ends = take(size), [take(size) for _ in range(1 if is_forward else 2)]
    following = take(0 if is_forward else size)
    numbers, given, sums, bound = take(depth), take(inputs), take(inputs), used
    states = [first, *(take(size) for _ in range(depth - is_forward))]
    if is_forward:
        return _Slots([*states, ends[0]], [], following, numbers, given, sums, bound)
    cotangents = [ends[0], *(take(size) for _ in range(depth - 1)), ends[1]]
    return _Slots(states, cotangents, following, numbers, given, sums, bound)


class _Way(NamedTuple):
    """Which pass a chain makes."""

    #: The inputs whose gradients are summed, or None for the forward pass.
    summed: tuple[int, ...] | None = None
    #: Whether every step is transposed at one state.
    is_settled: bool = False


class _Body:
    """All that loops of one graph share. `places` says which argument each input of it is.

    The arguments are the state, the step's number, and then the tensors that the step uses.
    """

    def __init__(self, region: Region, places: Sequence[int], size: int) -> None:
        assert isinstance(region.kernel, Kernel)
        self.region, self.kernel, self.places, self.size = region, region.kernel, places, size
        self.chain, self.depth = cache(self._chain), cache(self._depth)
        self.transposed = cache(self._transposed)

    def _transposed(self, summed: tuple[int, ...]) -> tuple[Kernel | str, list[int], list[int]]:
        """The kernel, the arguments that it takes, and those that it pulls back.

        The next state and its cotangent count as the last arguments.
        """
        state = tuple(map(self.places.index, range(self.size)))
        others = tuple(self.places.index(self.size + 1 + k) for k in summed)
        back = self.region.transposed(state + others, tuple(range(self.size)), others, state)
        places = [*self.places, *range(-2 * self.size, 0)]
        return back.region.kernel, [places[k] for k in back.takes], [places[k] for k in back.gives]

    def _chain(self, depth: int, way: _Way) -> tuple[Chain, _Slots]:
        count = sum(place > self.size for place in self.places)
        slots = _slots(self.size, count, depth, way.summed is None)

        def arguments(step: int) -> list[int]:
            state = slots.states[0 if way.is_settled else step]
            return [*state, slots.numbers[step], *slots.inputs]

        links = []
        for step in range(0 if way.is_settled else len(slots.states) - 1):
            sources = [arguments(step)[place] for place in self.places]
            links.append(Link(self.kernel, (*sources, *slots.states[step + 1])))
        if way.summed is not None:
            kernel, takes, gives = self.transposed(way.summed)
            assert isinstance(kernel, Kernel)
            for step in reversed(range(depth)):
                following = slots.following if way.is_settled else slots.states[step + 1]
                sources = [*arguments(step), *following, *slots.cotangents[step + 1]]
                targets = [*slots.cotangents[step], -1, *slots.sums]
                links.append(
                    Link(kernel, (*(sources[k] for k in takes), *(targets[k] for k in gives)))
                )
        return Chain(tuple(links), slots.bound), slots

    def _depth(self, way: _Way) -> int:
        return self.kernel.backend.depth(lambda depth: self._chain(depth, way)[0])


@lru_cache(maxsize=256)
def _body(
    graph: Graph, places: tuple[int, ...], size: int, device: torch.device, backend: object
) -> _Body | None:
    nodes, outputs = list(graph.nodes), graph.outputs
    if any(is_eager(node, nodes) for node in nodes):
        return None
    # A part of the state that the step ignores still has a place in a chain.
    for part in sorted(set(range(size)).difference(places)):
        nodes.append(Node("input", (), len(places), *nodes[outputs[part]][-2:]))
        places += (part,)
    inputs = [k for k, node in enumerate(nodes) if node.op == "input"]
    twins = [(inputs[places.index(part)], k) for part, k in enumerate(outputs)]
    if any(nodes[a][-2:] != nodes[b][-2:] or nodes[a].dtype == torch.bool for a, b in twins):
        return None
    graph = Graph(tuple(nodes), outputs)
    axes = name_axes(graph, twins)
    spaces = [set(own) - {None} for own in axes]
    is_summed = any(
        n.op == "total" and spaces[k] != spaces[n.operands[0]] for k, n in enumerate(nodes)
    )
    if is_summed or any(spaces[k] != spaces[outputs[0]] for k in outputs):
        return None
    region = Region(graph, axes, device)
    return _Body(region, places, size) if isinstance(region.kernel, Kernel) else None


class Loop:
    """Steps and their transposes, on buffers that the caller owns."""

    in_place = needs_following = False

    def __init__(self, body: _Body, inputs: State) -> None:
        self._body, self._device = body, body.kernel.device
        #: The tensors, other than the state, that gradients reach.
        self.inputs = inputs
        self._summed = tuple(k for k, x in enumerate(inputs) if x.requires_grad)
        self._addresses: list[int] = []
        self._launches: dict[tuple[int, _Way], tuple[Launch, _Slots, Tensor | None]] = {}

    @classmethod
    def of(cls, step: Traced, state: State) -> "Loop | None":
        """For a trace of the state's parts and then the step's number, if it is one kernel."""
        size, inputs = len(state), tuple(x for x in step.sources if isinstance(x, Tensor))
        numbers = iter(range(size + 1, size + 1 + len(inputs)))
        places = tuple(x if isinstance(x, int) else next(numbers) for x in step.sources)
        if len(step.graph.outputs) != size:
            return None
        body = _body(step.graph, places, size, step.device, backend_for(step.device))
        if body is None:
            return None
        loop = cls(body, inputs)
        if body.region.hindrance(loop._arguments(state, inputs, 0)):
            return None
        return loop

    def can_pull_back(self, is_implicit: bool = False) -> bool:
        size, arguments = self._body.size, dict(enumerate(self.inputs))
        for summed in {self._summed, ()} if is_implicit else {self._summed}:
            kernel, takes, _ = self._body.transposed(summed)
            given = [arguments.get(place - size - 1) for place in takes]
            if not (isinstance(kernel, Kernel) and kernel.backend.trusts(kernel, given)):
                return False
        return True

    def depth(self, backward: bool = False) -> int:
        """The most steps that are best given at once."""
        return self._body.depth(_Way(self._summed if backward else None))

    def advance(self, state: State, out: State, samples: Tensor | None, steps: range) -> None:
        """Write the state after these steps into `out`, for the listed samples or else for all."""
        launch, slots = self._launch(steps, _Way())
        for slot, x in zip((*slots.states[0], *slots.states[-1]), (*state, *out), strict=True):
            launch.bind(slot, x)
        can_skip = self._body.kernel.space.has_samples
        launch.run(samples if can_skip else None)
        if samples is not None and not can_skip:
            moves = samples.new_zeros(len(out[0]), dtype=torch.bool).index_fill_(0, samples, True)
            for old, new in zip(state, out, strict=True):
                torch.where(lead(moves, new), new, old, out=new)

    def new_sums(self) -> State:
        kernel, size = self._backward(), self._body.size
        return tuple(target.empty(self._device).zero_() for target in kernel.targets[size:])

    def pull_back(
        self,
        state: State,
        following: State | None,
        grad: State,
        out: State,
        steps: range,
        sums: State | None,
        is_settled: bool = False,
    ) -> None:
        """Pull the cotangent of the state after these steps back into `out`, and add to the sums.

        If the state `is_settled`, each step is the one from `state` to `following`.
        """
        summed = () if sums is None else self._summed
        launch, slots = self._launch(steps, _Way(summed, is_settled))
        places = *slots.states[0], *slots.cotangents[-1], *slots.cotangents[0]
        for slot, x in zip(places, (*state, *grad, *out), strict=True):
            launch.bind(slot, x)
        if is_settled and following is not None:
            for slot, x in zip(slots.following, following, strict=True):
                launch.bind(slot, x)
        for k, x in zip(self._reached() if sums else (), sums or (), strict=True):
            launch.bind(slots.sums[k], x)
        launch.run()

    def gradients(self, sums: State) -> list[Tensor | None]:
        """Those of the inputs. One that only moves a threshold gets zeros, as in plain PyTorch."""
        kernel, size = self._backward(), self._body.size
        pairs = enumerate(zip(self._reached(), sums, strict=True))
        found = {place: kernel.finish(size + k, x) for k, (place, x) in pairs}
        found |= {k: torch.zeros_like(self.inputs[k]) for k in self._summed if k not in found}
        return [found.get(k) for k in range(len(self.inputs))]

    def plain(self, state: State, inputs: Sequence[Tensor], k: int) -> State:
        """One step in plain PyTorch, with other tensors in the place of `inputs`."""
        given = self._arguments(state, inputs, k)
        return tuple(interpret(self._body.region.graph, given, self._device))

    def _arguments(self, state: State, inputs: Sequence[Tensor], k: int) -> list[Tensor]:
        arguments = *state, state[0].new_full((), k), *inputs
        return [arguments[place] for place in self._body.places]

    def _backward(self) -> Kernel:
        kernel = self._body.transposed(self._summed)[0]
        assert isinstance(kernel, Kernel)
        return kernel

    def _reached(self) -> list[int]:
        size = self._body.size
        return [place - size - 1 for place in self._body.transposed(self._summed)[2][size:]]

    def _launch(self, steps: range, way: _Way) -> tuple[Launch, _Slots]:
        key, body = (len(steps), way), self._body
        # A sharded weight is freed after the forward pass, and comes back at another address.
        if (addresses := list(map(Tensor.data_ptr, self.inputs))) != self._addresses:
            self._addresses, self._launches = addresses, {}
        if key not in self._launches:
            chain, slots = body.chain(*key)
            launch, numbers = body.kernel.backend.prepare(chain, self._device), None
            for slot, x in zip(slots.inputs, self.inputs, strict=True):
                launch.bind(slot, x)
            if body.size in body.places:
                dtype = body.kernel.sources[body.places.index(body.size)].dtype
                numbers = torch.empty(len(steps), dtype=dtype, device=self._device)
                for slot, x in zip(slots.numbers, numbers, strict=True):
                    launch.bind(slot, x)
            self._launches[key] = launch, slots, numbers
        launch, slots, numbers = self._launches[key]
        if numbers is not None:
            torch.arange(steps.start, steps.stop, out=numbers, device=self._device)
        return launch, slots
