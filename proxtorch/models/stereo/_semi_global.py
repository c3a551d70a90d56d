"""Hirschmüller's semi-global matching, which carries what texture says far into blank regions."""

from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._runtime.gate import obstacle, resolved
from proxtorch._tensors.autodiff import Context
from proxtorch.kernels import find_kernels


class Tolls(NamedTuple):
    """What a path pays between two pixels: in plane 0 for one label, and in plane 1 for more."""

    #: (B, 2, H, W − 1).
    across: Tensor
    #: (B, 2, H − 1, W).
    down: Tensor


def path_costs(cost: Tensor, tolls: Tolls) -> Tensor:
    """The cost of the best path to each pixel and label, averaged over four straight directions.

    Each step of a path takes off the least of the step before, which keeps the sums small.
    """
    across, down = (x.to(cost) for x in tolls)
    if min(cost.shape[2:]) > 1 and (kernels := find_kernels("semi_global", cost, across, down)):
        return _Fused.apply(cost, across, down, kernels)
    return _plain(cost, across, down)


def _plain(cost: Tensor, across: Tensor, down: Tensor) -> Tensor:
    return (_both_ways(cost, across, 3) + _both_ways(cost, down, 2)) / 4


def _both_ways(cost: Tensor, tolls: Tensor, dim: int) -> Tensor:
    """The way back runs as more samples, which halves the number of operations."""
    (first, *lines), links = (torch.cat([x, x.flip(dim)]).unbind(dim) for x in (cost, tolls))
    paths = [first]
    for line, link in zip(lines, links, strict=True):
        above = paths[-1] - paths[-1].amin(1, keepdim=True)
        wide = pad(above, (0, 0, 1, 1), value=torch.inf)
        beside = torch.minimum(wide[:, :-2], wide[:, 2:]) + link[:, :1]
        paths.append(line + above.minimum(link[:, 1:]).minimum(beside))
    there, back = torch.stack(paths, dim).unflatten(0, (2, len(cost)))
    return there + back.flip(dim)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, cost: Tensor, across: Tensor, down: Tensor, kernels: ModuleType
    ) -> Tensor:
        ctx.kernels = kernels
        ctx.save_for_backward(cost, across, down)
        return kernels.path_costs(cost, across, down)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        grad = resolved(grads[0])
        if not torch.is_grad_enabled() and obstacle(grad) is None:
            return *ctx.kernels.gradients(grad, *ctx.saved_tensors), None
        # The costs are piecewise linear, so only `grad` has a part in higher derivatives.
        inputs = [x.detach().requires_grad_() for x in ctx.saved_tensors]
        with torch.enable_grad():
            costs = _plain(*inputs)
        return *torch.autograd.grad(costs, inputs, grad, create_graph=torch.is_grad_enabled()), None
