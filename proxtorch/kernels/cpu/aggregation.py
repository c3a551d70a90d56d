"""Recursive sums along the rows and then the columns of a volume, a plane at a time."""

from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output
from proxtorch.kernels.cpu._simd import (
    Columns,
    Kernel,
    Pack,
    View,
    full_like,
    inline,
    part,
    share,
    sweep,
    task_count,
)
from proxtorch.kernels.cpu._strips import (
    all_lines,
    load,
    new_buffers,
    store,
    strip_at,
    strip_count,
)

# The planes of a strip's buffer.
_LINKS, _VALUES, _GRADIENT, _VALUES_BEFORE, _GRADIENT_BEFORE, _TOTAL = range(6)


def spread(x: Tensor, links: Tensor, dim: int, may_overwrite: bool) -> Tensor:
    """Each entry's sum of all along `dim`, 2 or 3, times the (B, 1, ·, ·) links between."""
    x, tasks = x.detach().contiguous(), task_count(x.numel())
    out = x if may_overwrite else new_output(x, x.shape)
    if dim == 2:
        _spread_down(tasks, x, links.contiguous(), out)
    else:
        _spread_across(tasks, x, links.contiguous(), out, new_buffers(x, tasks, dim, 2))
    return out


def link_gradient(x: Tensor, grad: Tensor, links: Tensor, dim: int) -> Tensor:
    """That of ⟨grad, spread(x)⟩."""
    tasks, out = task_count(x.numel()), links.new_empty(links.shape)
    inputs = (t.detach().contiguous() for t in (x, grad, links))
    _link_gradient(tasks, *inputs, out, new_buffers(x, tasks, dim, 6), dim)
    return out


@inline
def _down(at: Columns, x: View, links: View, out: View, b: int, q: int, i: int) -> None:
    value = x[b, q, i, at]
    if i > 0:
        value += links[b, 0, i - 1, at] * out[b, q, i - 1, at]
    out[b, q, i, at] = value


@inline
def _back(own: Pack, tie: Pack, beyond: Pack) -> Pack:
    return own - tie * tie * own + tie * beyond


@inline
def _up(at: Columns, links: View, out: View, b: int, q: int, i: int) -> None:
    out[b, q, i, at] = _back(out[b, q, i, at], links[b, 0, i, at], out[b, q, i + 1, at])


@Kernel
def _spread_down(task: int, tasks: int, x: View, links: View, out: View) -> None:
    batch, count, height, width = x.shape
    for plane in range(*share(task, tasks, batch * count)):
        b, q = divmod(plane, count)
        for i in range(height):
            sweep(_down, width, x, links, out, b, q, i)
        for i in range(height - 2, -1, -1):
            sweep(_up, width, links, out, b, q, i)


@Kernel
def _spread_across(task: int, tasks: int, x: View, links: View, out: View, buffers: View) -> None:
    own, at = part(buffers, task), all_lines()
    for number in range(*share(task, tasks, strip_count(x, 3))):
        strip = strip_at(x, 3, number)
        load(links, 0, strip, own, _LINKS)
        for q in range(x.shape[1]):
            load(x, q, strip, own, _VALUES)
            total = own[0, _VALUES, at]
            for j in range(1, x.shape[3]):
                total = own[j, _VALUES, at] = own[j, _VALUES, at] + own[j - 1, _LINKS, at] * total
            for j in range(x.shape[3] - 2, -1, -1):
                total = own[j, _VALUES, at] = _back(own[j, _VALUES, at], own[j, _LINKS, at], total)
            store(own, _VALUES, strip, out, q, False)


@Kernel
def _link_gradient(
    task: int, tasks: int, x: View, grad: View, links: View, out: View, buffers: View, dim: int
) -> None:
    """A link carries the sum of x on one side to the sum of the gradient on the other."""
    own, at, last = part(buffers, task), all_lines(), x.shape[dim] - 1
    for number in range(*share(task, tasks, strip_count(x, dim))):
        strip = strip_at(x, dim, number)
        load(links, 0, strip, own, _LINKS)
        for j in range(last):
            own[j, _TOTAL, at] = full_like(own[j, _LINKS, at], 0)
        for q in range(x.shape[1]):
            load(x, q, strip, own, _VALUES)
            load(grad, q, strip, own, _GRADIENT)
            values, gradient = own[0, _VALUES, at], own[0, _GRADIENT, at]
            for j in range(last):
                own[j, _VALUES_BEFORE, at], own[j, _GRADIENT_BEFORE, at] = values, gradient
                values = own[j + 1, _VALUES, at] + own[j, _LINKS, at] * values
                gradient = own[j + 1, _GRADIENT, at] + own[j, _LINKS, at] * gradient
            values, gradient = own[last, _VALUES, at], own[last, _GRADIENT, at]
            for j in range(last - 1, -1, -1):
                own[j, _TOTAL, at] += (
                    own[j, _VALUES_BEFORE, at] * gradient + own[j, _GRADIENT_BEFORE, at] * values
                )
                values = own[j, _VALUES, at] + own[j, _LINKS, at] * values
                gradient = own[j, _GRADIENT, at] + own[j, _LINKS, at] * gradient
        store(own, _TOTAL, strip, out, 0, False)
