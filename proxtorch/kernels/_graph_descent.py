"""The fused step of scaled gradient descent on a smooth function of a graph's edges.

That function separates into features of an edge's two ends. So all that happens on the edges is a
product with the weights and one with their transpose, and the logarithms are taken once a pixel.
Each back end supplies those products.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from proxtorch._gate import ordinary
from proxtorch.kernels._formula import Formula, trace, trace_pullback
from proxtorch.kernels._fused import SKIP, Add, State, Transpose

Function = Callable[..., Any]


class SeparatedEdges(ABC):
    """A weighted graph and a penalty in the form of `models._nltv.separated.Separated`.

    Planes are (2, 1 + size, B, C, N): those of the own ends and of the far ends, of which the
    first is for the constant feature 1.
    """

    def __init__(self, image: Tensor, penalty: Any) -> None:
        self.penalty, self.shape = penalty, image.shape
        self.all = torch.arange(len(image), device=image.device)
        self.features, self.sums = self.new_planes(), self.new_planes()
        self.features[:, 0] = 1
        self.exchange(self.all, self.features[:, :1], self.sums[:, :1])
        self._wanted, self._sums = self.each(self.features[:, 1:]), self.each(self.sums)

    @abstractmethod
    def new_planes(self) -> Tensor: ...

    @abstractmethod
    def spread(self, x: Tensor) -> Tensor:
        """What broadcasts to the image, as `apply` takes it."""

    @abstractmethod
    def apply(self, samples: Tensor, formula: Formula, sources: Any, targets: Any) -> None:
        """Evaluate a formula at each pixel."""

    @abstractmethod
    def exchange(self, samples: Tensor, sent: Tensor, received: Tensor) -> None:
        """Each end of an edge receives what the other sends, times the weight."""

    @abstractmethod
    def new_weight_sums(self) -> Tensor:
        """Zeros of shape (B, K, H, W)."""

    @abstractmethod
    def add_weight_gradient(self, pulled: Tensor, out: Tensor) -> None:
        """For `pulled`, the cotangent of the sums."""

    def each(self, planes: Tensor) -> State:
        return tuple(plane.view(self.shape) for end in planes for plane in end)

    def sums_at(self, y: Tensor, samples: Tensor) -> State:
        self.apply(samples, trace(self.penalty.features, 1), (y,), self._wanted)
        self.exchange(samples, self.features[:, 1:], self.sums[:, 1:])
        return self._sums

    def pull_back(self, y: Tensor, pulled: Tensor, scratch: Tensor, out: Tensor) -> None:
        """Add to `out` the part of y's cotangent that comes from `pulled`, that of its sums."""
        self.exchange(self.all, pulled[:, 1:], scratch[:, 1:])
        formula = trace_pullback(self.penalty.features, 1)
        self.apply(self.all, formula, (y, *self.each(scratch[:, 1:])), (Add(out),))

    def slope(self, u: Tensor) -> Tensor:
        y = ordinary(u).contiguous()
        sources, out = (y, *self.sums_at(y, self.all)), torch.empty_like(y)
        self.apply(self.all, trace(self.penalty.combine, len(sources)), sources, (out,))
        return out

    def step(self, inputs: State, known: Tensor, pixel: Function, numbers: Function) -> "Step":
        return Step(self, inputs, known, pixel, numbers)


class Step:
    """A `FusedStep` on (u, y), whose inputs are z and the weights that `edges` has.

    `pixel(u, y, z, known, slope, curvature, *numbers(k))` gives the next u and y.
    """

    def __init__(
        self,
        edges: SeparatedEdges,
        inputs: State,
        known: Tensor,
        pixel: Function,
        numbers: Function,
    ) -> None:
        self.inputs, self._edges, self._numbers = inputs, edges, numbers
        self._data = tuple(edges.spread(x) for x in (inputs[0], known))
        self._rule = _on_sums(pixel, edges.penalty)

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        sources = self._sources(state, samples, k)
        self._edges.apply(samples, trace(self._rule, len(sources)), sources, out)

    def new_sums(self) -> State:
        return self.inputs[0].new_zeros(self._edges.shape), self._edges.new_weight_sums()

    def transpose(self, sums: State | None) -> Transpose:
        edges = self._edges
        pulled, scratch = edges.new_planes(), edges.new_planes()
        others = Add(sums[0]) if sums else SKIP, SKIP, *edges.each(pulled)

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            sources = self._sources(state, edges.all, k)
            formula, targets = trace_pullback(self._rule, len(sources)), out
            edges.apply(edges.all, formula, sources + grad, targets + others)
            edges.pull_back(sources[1], pulled, scratch, targets[1])
            if sums:
                edges.add_weight_gradient(pulled, sums[1])

        return run

    def _sources(self, state: State, samples: Tensor, k: int) -> tuple[Any, ...]:
        u, y = state
        return u, y, *self._data, *self._edges.sums_at(y, samples), *self._numbers(k)


@cache
def _on_sums(pixel: Function, penalty: Any) -> Function:
    count = 2 * (1 + penalty.size)

    def rule(u: Any, y: Any, z: Any, known: Any, *rest: Any) -> Any:
        return pixel(u, y, z, known, *penalty.combine(y, *rest[:count]), *rest[count:])

    return rule
