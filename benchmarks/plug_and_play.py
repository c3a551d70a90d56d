"""Plug and play with its defaults, beside TV at its best weight."""

from statistics import mean

import torch
from _images import dataset
from _tables import publish
from _tasks import Task, tasks
from torch import Tensor

import unrolled
from proxtorch import TotalVariation, solvers
from proxtorch.metrics import psnr

SIZE = 256
SOLVERS = solvers.ADMM, solvers.ForwardBackward


def row(task: Task, clean: Tensor) -> list[str]:
    z, denoiser = task.observe(clean), unrolled.load("denoiser-gray")

    def score(layer: torch.nn.Module) -> float:
        return mean(psnr(layer(z), clean).tolist())

    weights = [task.sigma * share for share in (0.05, 0.1, 0.2, 0.4, 0.7)]
    tv = max(score(TotalVariation(lam, operator=task.operator, iterations=300)) for lam in weights)
    return [f"{x:.2f}" for x in (tv, *(score(task.plug_and_play(denoiser, s)) for s in SOLVERS))]


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    images = torch.cat([x for x in dataset("set12") if x.shape[2:] == (SIZE, SIZE)][:4])
    rows = [[name, *row(task, images)] for name, task in tasks(SIZE, 5).items()]
    publish("plug-and-play", ["task", "best TV", *(f"`{s.__name__}`" for s in SOLVERS)], rows)
