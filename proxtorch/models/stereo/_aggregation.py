"""Averaging costs over the region of like colour around each pixel."""

from typing import Any

import torch
from torch import Tensor

from proxtorch._backend import current_backend, resumed
from proxtorch._gate import resolved
from proxtorch.kernels import find_kernels


def aggregate(cost: Tensor, image: Tensor, reach: float, contrast: float) -> Tensor:
    """An average along rows and then columns. Gradients reach the costs only.

    Its weights fall by e over `reach` pixels, or over changes of colour that add up to `contrast`.
    """
    image = image.detach()
    links = [
        (-1 / reach - image.diff(dim=d).abs().amax(1, keepdim=True) / contrast).exp()
        for d in (3, 2)
    ]

    def spread(x: Tensor) -> Tensor:
        return _Spread.apply(_Spread.apply(x, links[0], 3), links[1], 2)

    return spread(cost).div_(spread(torch.ones_like(image[:, :1])))


class _Spread(torch.autograd.Function):
    """Each entry's sum of all along `dim`, times the links between. It is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, links: Tensor, dim: int) -> Tensor:
        ctx.links, ctx.dim, ctx.backend = links, dim, current_backend()
        if x.shape[dim] > 1 and (kernels := find_kernels("aggregation", x, links)):
            return kernels.spread(x, links.to(x.dtype), dim)
        # With `dim` first, each step of the recursion is on one block of memory.
        total = x.movedim(dim, 0).clone(memory_format=torch.contiguous_format)
        # An exported program may track gradients here, and could not write to `unbind`'s views.
        lines, ties = [total[k] for k in range(len(total))], links.movedim(dim, 0).contiguous()
        for k, tie in enumerate(ties.unbind()):
            lines[k + 1].addcmul_(lines[k], tie)
        # The way back adds what lies beyond, less the echo of what the way there passed on.
        for k, (tie, rest) in reversed(list(enumerate(zip(ties, 1 - ties * ties, strict=True)))):
            lines[k].mul_(rest).addcmul_(lines[k + 1], tie)
        return total.movedim(0, dim).detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        with resumed(ctx.backend):
            return _Spread.apply(resolved(grads[0]), ctx.links, ctx.dim), None, None
