"""Compares the learned prior's recipe with its neighbours, on crops of train400 and kernel 1."""

import torch
from _images import dataset
from _tasks import restorations

import unrolled
from proxtorch.metrics import psnr
from unrolled._prior import annealing

SIZE, FACTOR = 96, 1.5


def report(recipe: annealing.Recipe, clean: torch.Tensor) -> None:
    annealing.RECIPE, prior = recipe, unrolled.load("prior-gray")
    tasks = restorations((SIZE, SIZE), shakes=[1])
    scores = [
        psnr(prior(t.observe(clean), t.sigma, operator=t.operator), clean).mean()
        for t in tasks.values()
    ]
    print(recipe, *(f"{x:.2f}" for x in scores), flush=True)


if __name__ == "__main__":
    crops, usual = torch.cat(dataset("train400")[3::80])[..., :SIZE, :SIZE], annealing.RECIPE
    report(usual, crops)
    for name, value in usual._asdict().items():
        for factor in (1 / FACTOR, FACTOR):
            report(usual._replace(**{name: type(value)(value * factor)}), crops)
