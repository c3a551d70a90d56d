"""A tight frame of learned filters."""

from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, fold, pixel_shuffle, unfold

from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.linalg import matrix_exp
from proxtorch.linops import LinearOperator
from proxtorch.linops._base import Shape
from proxtorch.models._nltv.cosines import cosines

STRIDE = 2


class PatchTransform(nn.Module):
    """An orthonormal transform of patches: the cosine transform, turned by a learned rotation."""

    cosines: Tensor

    def __init__(self, channels: int, patch: int) -> None:
        super().__init__()
        self.register_buffer("cosines", cosine_transform(channels, patch), persistent=False)
        self.turn = nn.Parameter(torch.zeros_like(self.cosines))

    def forward(self) -> Tensor:
        turn = self.turn.to(working_dtype(self.turn.dtype))
        return matrix_exp(turn - turn.T) @ self.cosines.to(turn)


def cosine_transform(channels: int, patch: int) -> Tensor:
    """Over a patch's channels, rows and columns."""
    across = cosines(patch)
    return torch.kron(cosines(channels), torch.kron(across, across))


class Synthesis(LinearOperator):
    """From the coefficients of overlapping patches to an image of even `size`.

    Its adjoint is the analysis. Away from the borders, synthesis undoes it.
    """

    def __init__(self, transform: Tensor, patch: int, size: Shape) -> None:
        super().__init__()
        self.filters, self.patch, self.size = transform * (STRIDE / patch), patch, tuple(size)
        self.grid = [(side - patch) // STRIDE + 1 for side in size]

    def forward(self, x: Tensor) -> Tensor:
        patches = self.filters.T.expand(len(x), -1, -1) @ x.flatten(2)
        if x.is_cpu and not torch.is_grad_enabled():
            return self._overlapped(patches)
        return fold(patches, self.size, self.patch, stride=STRIDE)

    def _overlapped(self, patches: Tensor) -> Tensor:
        """`fold`, with the even and odd pixels apart so that each sum is over whole rows."""
        steps, (rows, columns) = self.patch // STRIDE, self.grid
        parts = patches.unflatten(1, (-1, steps, STRIDE, steps, STRIDE)).unflatten(-1, self.grid)
        phases = parts.new_zeros(
            *parts.shape[:2], STRIDE, STRIDE, *(n // STRIDE for n in self.size)
        )
        for i, j in product(range(steps), repeat=2):
            phases[..., i : i + rows, j : j + columns].add_(parts[:, :, i, :, j])
        return pixel_shuffle(phases.flatten(1, 3), STRIDE)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        # Three times as fast, but slower in the backward pass, and on a GPU it may round to TF32.
        if y.is_cpu and not torch.is_grad_enabled():
            return conv2d(y, self.filters.unflatten(1, (-1, self.patch, self.patch)), stride=STRIDE)
        patches = unfold(y, self.patch, stride=STRIDE)
        return (self.filters.expand(len(y), -1, -1) @ patches).unflatten(2, self.grid)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.new_ones(1)
