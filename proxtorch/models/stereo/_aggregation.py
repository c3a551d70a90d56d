"""Averaging costs over the region of like colour around each pixel."""

from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._runtime.backend import current_backend, resumed
from proxtorch._runtime.gate import resolved
from proxtorch._tensors.autodiff import Context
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
        along_rows = _Spread.apply(x, self.across.to(x), 3)
        is_tracked = along_rows.requires_grad or self.down.requires_grad
        if x.shape[2] > 1 and not is_tracked:
            down = self.down.to(x)
            if kernels := find_kernels("aggregation", along_rows, down):
                return kernels.spread(along_rows, down, 2, may_overwrite=True)
        return _Spread.apply(along_rows, self.down.to(x), 2)


class _Spread(torch.autograd.Function):
    """Each entry's sum of all along `dim`, times the links between. It is its own adjoint."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, links: Tensor, dim: int) -> Tensor:
        ctx.links, ctx.dim, ctx.backend = links, dim, current_backend()
        ctx.save_for_backward(*[x] * ctx.needs_input_grad[1])
        # An exported program tracks gradients here too, and could not write in place.
        x, links = x.detach(), links.detach()
        if x.shape[dim] > 1 and (kernels := find_kernels("aggregation", x, links)):
            return kernels.spread(x, links, dim, may_overwrite=False)
        # With `dim` first, each step of the recursion is on one block of memory.
        total = x.movedim(dim, 0).clone(memory_format=torch.contiguous_format)
        lines, ties = [total[k] for k in range(len(total))], links.movedim(dim, 0).contiguous()
        for k, tie in enumerate(ties.unbind()):
            lines[k + 1].addcmul_(lines[k], tie)
        # The way back adds what lies beyond, less the echo of what the way there passed on.
        for k, (tie, rest) in reversed(list(enumerate(zip(ties, 1 - ties * ties, strict=True)))):
            lines[k].mul_(rest).addcmul_(lines[k + 1], tie)
        return total.movedim(0, dim).detach()

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor, Tensor | None, None]:
        grad, links, dim = resolved(grads[0]), ctx.links, ctx.dim
        with resumed(ctx.backend):
            in_links = [_link_gradient(x, grad, links, dim) for x in ctx.saved_tensors]
            return _Spread.apply(grad, links, dim), in_links[0] if in_links else None, None


def _link_gradient(x: Tensor, grad: Tensor, links: Tensor, dim: int) -> Tensor:
    """A link carries the sum of x on one side to the sum of the gradient on the other."""
    if x.shape[dim] == 1:
        return torch.zeros_like(links)
    if not torch.is_grad_enabled() and (kernels := find_kernels("aggregation", x, grad, links)):
        return kernels.link_gradient(x, grad, links, dim)

    def up_to_each_link(values: Tensor, ties: Tensor) -> Tensor:
        first, *others = values.unbind(dim)[:-1]
        sums = [first]
        for value, tie in zip(others, ties.unbind(dim), strict=False):
            sums.append(value + tie * sums[-1])
        return torch.stack(sums, dim)

    before = up_to_each_link(torch.cat([x, grad], 1), links)
    after = up_to_each_link(torch.cat([grad, x], 1).flip(dim), links.flip(dim)).flip(dim)
    return (before * after).sum(1, keepdim=True)
