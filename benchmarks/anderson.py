"""Runs to the default tolerance, with and without Anderson acceleration."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from _images import gaussian_kernel, photograph, with_noise
from _options import chosen
from _tables import publish
from _timing import median_seconds
from torch import Tensor, nn

from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

MEMORY = 5


class Case(NamedTuple):
    solver: Callable[..., nn.Module]
    objective: T.Term
    z: Tensor


def cases() -> dict[str, Case]:
    torch.manual_seed(0)
    fit, matrix = T.SquaredError(T.INPUT), torch.randn(200, 400) / 200**0.5
    measured = with_noise((torch.randn(16, 400) * (torch.rand(16, 400) < 0.1)) @ matrix.T, 0.01)
    lasso = fit @ L.Matrix(matrix) + T.L1(0.03)
    low, sparse = L.Unknown("low"), L.Unknown("sparse")
    corrupted = torch.randn(2, 80, 4) @ torch.randn(2, 4, 80) + 5 * (torch.rand(2, 80, 80) < 0.1)
    image, blur = (
        photograph("camera")[..., 100:228, 200:328],
        L.Convolution(gaussian_kernel(7, 1.2)),
    )
    gradient = L.Differences()
    blurred = with_noise(blur(image), 0.01)
    return {
        "lasso, `ForwardBackward`": Case(S.ForwardBackward, lasso, measured),
        "lasso, `FISTA`": Case(S.FISTA, lasso, measured),
        "lasso in a ball, `DavisYin`": Case(S.DavisYin, lasso + T.L2Ball(4.0), measured),
        "robust PCA, `ForwardBackward`": Case(
            S.ForwardBackward,
            fit @ (low + sparse) + T.Nuclear(1.0) @ low + T.L1(0.1) @ sparse,
            corrupted,
        ),
        "TV denoising, `ChambollePock`": Case(
            S.ChambollePock, fit + T.GroupL2(0.1, dim=2) @ gradient, with_noise(image, 0.1)
        ),
        "Huber deblurring, `ForwardBackward`": Case(
            S.ForwardBackward, fit @ blur + T.Huber(0.02, 0.05) @ gradient, blurred
        ),
    }


def row(name: str, case: Case) -> list[object]:
    layers = {
        "plain": case.solver(case.objective),
        "anderson": case.solver(case.objective, anderson=MEMORY),
    }
    steps = [int(layer.solve(case.z).iterations.max()) for layer in layers.values()]
    seconds = median_seconds({key: partial(layer, case.z) for key, layer in layers.items()}, 3)
    return [name, *steps, f"{seconds['plain'] / seconds['anderson']:.1f}×"]


if __name__ == "__main__":
    every = cases()
    header = "problem", "steps", f"with `anderson={MEMORY}`", "speed-up"
    publish("anderson", header, [row(name, every[name]) for name in chosen(list(every))])
