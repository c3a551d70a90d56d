"""A smooth penalty's slope and curvature at each pixel, by kernels.

The penalty separates into features of an edge's two ends. So all that happens on the edges is a
product with the weights and one with their transpose, and the logarithms are taken once a pixel.
"""

from typing import Protocol

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.gate import ordinary
from proxtorch._tensors.autodiff import Context, first_order_only
from proxtorch.compiler import stage
from proxtorch.models._nltv.separated import Pair, Separated


class Edges(Protocol):
    """A back end's products. Planes are (2, F, B, C, H·W): the own ends', and the far ends'."""

    def exchange(self, sent: Tensor) -> Tensor:
        """Each end of an edge receives what the other sends, times the weight."""

    def weight_gradient(self, sent: Tensor, pulled: Tensor) -> Tensor:
        """(B, K, H·W), for `pulled`, the cotangent of what was received."""


class SeparatedSums:
    def __init__(self, edges: Edges, weights: Tensor, image: Tensor, penalty: Separated) -> None:
        self._edges, self._weights, self._penalty = edges, weights, penalty
        self._leaving, self._reaching = self._exchange(image.new_ones(2, *image.shape), weights)

    def __call__(self, y: Tensor) -> Pair:
        sent, size = torch.stack(self._penalty.features(y)), self._penalty.size
        sums = stage(
            self._exchange,
            sent,
            self._weights,
            like=sent,
            name="the graph",
            opaque=True,
            is_pure=True,
        ).unbind()
        return self._penalty.combine(y, self._leaving, *sums[:size], self._reaching, *sums[size:])

    def _exchange(self, features: Tensor, weights: Tensor) -> Tensor:
        planes = features.flatten(-2).unflatten(0, (2, -1))
        return _Exchange.apply(self._edges, planes, weights).reshape(features.shape)


class _Exchange(torch.autograd.Function):
    """It is its own transpose."""

    @staticmethod
    def forward(ctx: Context, edges: Edges, sent: Tensor, weights: Tensor) -> Tensor:
        ctx.edges, ctx.backend = edges, current_backend()
        ctx.save_for_backward(sent, weights)
        return edges.exchange(ordinary(sent).contiguous())

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        (sent, weights), by_sent, by_weights = ctx.saved_tensors, None, None
        with torch.no_grad(), resumed(ctx.backend):
            pulled = ordinary(grad).contiguous()
            if ctx.needs_input_grad[1]:
                by_sent = ctx.edges.exchange(pulled)
            if ctx.needs_input_grad[2]:
                flat = ctx.edges.weight_gradient(ordinary(sent).contiguous(), pulled)
                by_weights = flat.unflatten(2, weights.shape[2:]).sum_to_size(weights.shape)
        return None, *first_order_only([by_sent, by_weights], [grad, sent, weights])
