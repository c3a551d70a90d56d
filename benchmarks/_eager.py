"""What a user would write by hand in PyTorch, to time the library against."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Chambolle-Pock's primal and dual step for TV denoising.
STEP = 0.35


def differences(u: Tensor) -> Tensor:
    across, down = u[..., 1:] - u[..., :-1], u[..., 1:, :] - u[..., :-1, :]
    return torch.stack([pad(across, (0, 1)), pad(down, (0, 0, 0, 1))], dim=2)


def divergence(p: Tensor) -> Tensor:
    across, down = p.unbind(2)
    return across - pad(across[..., :-1], (1, 0)) + down - pad(down[..., :-1, :], (0, 0, 1, 0))


def tv_step(u: Tensor, p: Tensor, z: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    new = (u + STEP * (divergence(p) + z)) / (1 + STEP)
    p = p + STEP * differences(2 * new - u)
    return new, p * (lam / (p * p).sum(2, keepdim=True).clamp(min=lam * lam).sqrt())


def with_backward(solve: Callable[..., Tensor], *inputs: Tensor) -> None:
    solve(*(x.clone().requires_grad_() for x in inputs)).square().sum().backward()
