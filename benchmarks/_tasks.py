"""Inverse problems on grey images."""

from typing import NamedTuple

import torch
from _images import gaussian_kernel, shake_kernel, with_noise
from _options import DEVICE
from torch import Tensor, nn

from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T


class Task(NamedTuple):
    operator: L.LinearOperator
    sigma: float

    def observe(self, clean: Tensor) -> Tensor:
        exact = self.operator(clean)
        return with_noise(exact, self.sigma) * (exact != 0)

    def plug_and_play(self, denoiser: nn.Module, solver: type = S.ADMM) -> nn.Module:
        return solver(T.SquaredError(T.INPUT) @ self.operator + T.Denoiser(denoiser, self.sigma))


def tasks(size: int, shake: int) -> dict[str, Task]:
    """For square images of this size, with the measured kernel of this number."""
    kernel = _shake(shake)
    known = with_noise(torch.zeros(size, size), 1.0, seed=1) > 0.25
    return {
        "Gaussian blur, 1 % noise": Task(L.Convolution(gaussian_kernel(9, 1.6)), 0.01),
        "camera shake, 1 % noise": Task(kernel, 0.01),
        "camera shake, 4 % noise": Task(kernel, 0.04),
        "60 % of the pixels missing": Task(L.Diagonal(known), 0.01),
        "10 % noise": Task(L.Identity(), 0.1),
    }


def restorations(size: tuple[int, ...], shakes: list[int]) -> dict[str, Task]:
    """For images of this height and width. Each has 1 % noise."""
    known = torch.rand(size, generator=torch.Generator().manual_seed(1), device="cpu") > 0.7
    return {
        **{f"camera shake {number}": Task(_shake(number), 0.01) for number in shakes},
        "70 % of the pixels missing": Task(L.Diagonal(known.to(DEVICE)), 0.01),
        "2× super-resolution": Task(L.Decimation(2) @ L.Convolution(gaussian_kernel(7, 1.0)), 0.01),
    }


def _shake(number: int) -> L.Convolution:
    return L.Convolution(shake_kernel(number))
