"""Averaging costs over the region of like colour around each pixel."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._backend import current_backend, resumed
from proxtorch._gate import resolved
from proxtorch.kernels import find_kernels


def aggregate(cost: Tensor, image: Tensor, reach: float, contrast: float) -> Tensor:
    """An average along rows and then columns. Gradients reach the costs only.

    Its weights fall by e over `reach` pixels, or over changes of colour that add up to `contrast`.
    """
    links = Links.of(image, reach, contrast)
    return links.spread(cost).div_(links.spread(torch.ones_like(image[:, :1])))


class Links(NamedTuple):
    """How much of a value passes to the next pixel, along the rows and down the columns."""

    across: Tensor
    down: Tensor

    @classmethod
    def of(cls, image: Tensor, reach: float, contrast: float) -> "Links":
        changes = (image.detach().diff(dim=d).abs().amax(1, keepdim=True) for d in (3, 2))
        return cls(*((-1 / reach - change / contrast).exp() for change in changes))

    def spread(self, x: Tensor) -> Tensor:
        """The weighted sum around each pixel."""
        return _Spread.apply(_Spread.apply(x, self.across.to(x), 3), self.down.to(x), 2)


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
