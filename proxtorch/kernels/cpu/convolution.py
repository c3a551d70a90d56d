"""Periodic convolution with a small 2-D kernel, tap by tap."""

import torch
from torch import Tensor

from proxtorch.kernels.cpu._layout import new_output
from proxtorch.kernels.cpu._simd import LANES, Kernel, View, guarded_pair, share, task_count


def periodic(x: Tensor, kernel: Tensor, flip: bool) -> Tensor:
    """The kernel has x's rank, and is no wider than x."""
    (rows, taps), (height, width) = kernel.shape[-2:], x.shape[-2:]
    above, before = (n // 2 if flip else n - 1 - n // 2 for n in (rows, taps))
    padded = torch.cat([x[..., width - before :], x, x[..., : taps - 1 - before]], -1).contiguous()
    kernel = (kernel if flip else kernel.flip(-2, -1)).to(x).expand(*x.shape[:-2], rows, taps)
    out = new_output(x, x.shape)
    planes = padded.flatten(0, -3), kernel.flatten(0, -3).contiguous(), out.flatten(0, -3)
    _correlate(task_count(x.numel()), *planes, -above % height)
    return out


@Kernel
def _correlate(task: int, tasks: int, x: View, kernel: View, out: View, shift: int) -> None:
    planes, height, width = out.shape
    for row in range(*share(task, tasks, planes * height)):
        plane, i = divmod(row, height)
        top = (i + shift) % height
        # Two wide packs at once, as each sum waits for its own last term.
        for first in range(0, width, 4 * LANES):
            left, right = (
                guarded_pair(first, x.shape[2]),
                guarded_pair(first + 2 * LANES, x.shape[2]),
            )
            near = far = 0.0
            source = top
            for down in range(kernel.shape[1]):
                for across in range(kernel.shape[2]):
                    near += x[plane, source, left + across] * kernel[plane, down, across]
                    far += x[plane, source, right + across] * kernel[plane, down, across]
                source = source + 1 if source + 1 < height else 0
            out[plane, i, guarded_pair(first, width)] = near
            out[plane, i, guarded_pair(first + 2 * LANES, width)] = far
