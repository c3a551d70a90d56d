"""The products on a graph's edges that NLTV's smooth penalties need.

On the edges, the space is (B, C, K, 1, N).
"""

from collections.abc import Sequence

from torch import Tensor

from proxtorch.kernels._fused import Add
from proxtorch.kernels.cuda._arrivals import Arrivals
from proxtorch.kernels.cuda._language import Value
from proxtorch.kernels.cuda._launch import Replay
from proxtorch.kernels.cuda._stencil import Far, Space


class Edges:
    def __init__(self, neighbours: Tensor, weights: Tensor, image: Tensor) -> None:
        self._arrivals, self._weights = Arrivals(neighbours), weights.detach().flatten(2)
        self._ends = self._arrivals.neighbours.flatten(2)[:, None, :, None]
        shape = *image.shape[:2], self._weights.shape[1], 1, image.shape[2:].numel()
        self._over_edges, self._over_channels = (Space("NLTV", shape, (axis,)) for axis in (2, 1))
        self._exchanges, self._products = Replay(), Replay()

    def exchange(self, sent: Tensor) -> Tensor:
        received = sent.new_empty(sent.shape)
        self._exchanges.run(self._exchange, (sent, received))
        return received

    def _exchange(self, given: Sequence[Tensor]) -> None:
        (sent, received), weights = given, self._weights[:, None, :, None]
        for j in range(sent.shape[1]):
            sources = weights, Far(_on_edges(sent[1, j]), self._ends)
            self._over_edges.run(_product, sources, (_on_edges(received[0, j]),))
            self._arrivals.gather(sent[0, j, :, :, None], self._weights, received[1, j])

    def weight_gradient(self, sent: Tensor, pulled: Tensor) -> Tensor:
        out = self._weights.new_zeros(sent.shape[2], *self._weights.shape[1:])
        self._products.run(self._add_products, (sent, pulled, out))
        return out

    def _add_products(self, given: Sequence[Tensor]) -> None:
        sent, pulled, out = given
        for j in range(pulled.shape[1]):
            own = (_on_edges(planes[0, j]) for planes in (pulled, sent))
            far = (Far(_on_edges(planes[1, j]), self._ends) for planes in (sent, pulled))
            self._over_channels.run(_two_products, (*own, *far), (Add(out[:, None, :, None]),))


def _on_edges(plane: Tensor) -> Tensor:
    return plane[:, :, None, None]


def _product(a: Value, b: Value) -> Value:
    return a * b


def _two_products(a: Value, b: Value, far_a: Value, far_b: Value) -> Value:
    return a * far_a + b * far_b
