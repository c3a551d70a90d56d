"""The products on a graph's edges that `_graph_descent` asks for."""

from typing import Any

from torch import Tensor

from proxtorch.kernels._formula import Formula
from proxtorch.kernels._graph_descent import SeparatedEdges
from proxtorch.kernels.cpu._bands import PHASES, band_at, band_count, bands_for
from proxtorch.kernels.cpu._layout import as_rows, new_output
from proxtorch.kernels.cpu._simd import Fixed, Kernel, Prepared, View, part, share, task_count
from proxtorch.kernels.cpu.pixelwise import apply

# Planes that are a multiple of 4 kB apart make each load wait for a store to another.
_SKEW = 272


class Edges(SeparatedEdges):
    """It keeps each pixel's edges together."""

    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor, penalty: Any) -> None:
        by_pixel = [
            as_rows(x.flatten(2).mT, (len(image), -1, -1)) for x in (neighbours.int(), weights)
        ]
        self._graph, self._weights = Prepared((*by_pixel, bands_for(neighbours))), by_pixel[1]
        self._tasks = task_count(image.numel() * weights.shape[1])
        super().__init__(image, penalty)

    def new_planes(self) -> Tensor:
        count, size = 1 + self.penalty.size, self.shape.numel()
        planes = new_output(self._weights, (2, count, size + _SKEW))[..., :size]
        return planes.unflatten(2, (*self.shape[:2], -1))

    def spread(self, x: Tensor) -> Tensor:
        return as_rows(x, self.shape)

    def apply(self, samples: Tensor, formula: Formula, sources: Any, targets: Any) -> None:
        apply(self._tasks, samples, formula, sources, targets)

    def exchange(self, samples: Tensor, sent: Tensor, received: Tensor) -> None:
        received[1].zero_()
        arguments = Prepared((samples, sent, received, Fixed(self._weights.shape[2])))
        for phase in PHASES:
            _exchange(self._tasks, phase, self._graph, arguments)

    def new_weight_sums(self) -> Tensor:
        return self._weights.new_zeros(self._weights.shape).mT.unflatten(2, self.shape[2:])

    def add_weight_gradient(self, pulled: Tensor, out: Tensor) -> None:
        _pull_weights(self._tasks, self._graph, self.features, pulled, out.flatten(2).mT)


@Kernel
def _exchange(task: int, tasks: int, phase: int, graph: Any, arguments: Any) -> None:
    (neighbours, weights, bands), (samples, sent, received, count) = graph, arguments
    for job in range(*share(task, tasks, samples.shape[0] * band_count(bands, phase))):
        position, start, stop = band_at(bands, phase, job)
        b = samples[position]
        for j in range(sent.shape[1]):
            for ch in range(sent.shape[3]):
                for n in range(start, stop):
                    ends, strengths = part(part(neighbours, b), n), part(part(weights, b), n)
                    own = sent[0, j, b, ch, n]
                    total = other = strengths[0] - strengths[0]  # two, so that neither waits
                    for k in range(count.value):
                        far, weight = ends[k], strengths[k]
                        total, other = other, total + weight * sent[1, j, b, ch, far]
                        received[1, j, b, ch, far] += weight * own
                    received[0, j, b, ch, n] = total + other


@Kernel
def _pull_weights(task: int, tasks: int, graph: Any, sent: View, pulled: View, out: View) -> None:
    neighbours, (_, count, batch, channels, pixels) = graph[0], sent.shape
    for b in range(batch):
        for j in range(count):
            for ch in range(channels):
                for n in range(*share(task, tasks, pixels)):
                    own, grad = sent[0, j, b, ch, n], pulled[0, j, b, ch, n]
                    for k in range(neighbours.shape[2]):
                        far = neighbours[b, n, k]
                        out[b, n, k] += (
                            grad * sent[1, j, b, ch, far] + pulled[1, j, b, ch, far] * own
                        )
