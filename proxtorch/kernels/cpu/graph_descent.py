"""The products on a graph's edges that NLTV's smooth penalties need."""

from typing import Any

from torch import Tensor

from proxtorch.compiler import Pool
from proxtorch.kernels.cpu._bands import PHASES, band_at, band_count, bands_for
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._simd import Fixed, Kernel, Prepared, View, part, share, task_count

# Planes that are a multiple of 4 kB apart make each load wait for a store to another.
_SKEW = 272


class Edges:
    """It keeps each pixel's edges together."""

    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor) -> None:
        by_pixel = [
            as_rows(x.flatten(2).mT, (len(image), -1, -1)) for x in (neighbours.int(), weights)
        ]
        self._graph, self._shape = Prepared((*by_pixel, bands_for(neighbours))), by_pixel[1].shape
        self._tasks, self._pool = task_count(image.numel() * weights.shape[1]), Pool()

    def exchange(self, sent: Tensor) -> Tensor:
        skewed = (*sent.shape[:2], sent.shape[2:].numel() + _SKEW)
        received = self._pool.empty(skewed, sent.dtype, sent.device)[..., _SKEW:].view(sent.shape)
        received[1].zero_()
        arguments = Prepared((sent, received, Fixed(self._shape[2])))
        for phase in PHASES:
            _exchange(self._tasks, phase, self._graph, arguments)
        return received

    def weight_gradient(self, sent: Tensor, pulled: Tensor) -> Tensor:
        out = self._pool.empty(self._shape, sent.dtype, sent.device).zero_()
        _pull_weights(self._tasks, self._graph, sent, pulled, out)
        return out.mT


@Kernel
def _exchange(task: int, tasks: int, phase: int, graph: Any, arguments: Any) -> None:
    (neighbours, weights, bands), (sent, received, count) = graph, arguments
    for job in range(*share(task, tasks, sent.shape[2] * band_count(bands, phase))):
        b, start, stop = band_at(bands, phase, job)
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
