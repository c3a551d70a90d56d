"""Choose the constants of plug and play's default schedule one by one, on training images only."""

from statistics import mean

import torch
from _images import dataset
from _tasks import tasks

import unrolled
from proxtorch.metrics import psnr
from proxtorch.solvers._splitting import annealing

SIZE = 80


@torch.no_grad()
def fit() -> None:
    clean = torch.cat(dataset("train400")[3::100])[..., 50 : 50 + SIZE, 50 : 50 + SIZE]
    denoiser = unrolled.load("denoiser-gray")

    def score(recipe: annealing.Recipe) -> float:
        annealing.RECIPE = recipe
        restored = (t.plug_and_play(denoiser)(t.observe(clean)) for t in tasks(SIZE, 1).values())
        each = [round(psnr(u, clean).mean().item(), 2) for u in restored]
        print(recipe, each, flush=True)
        return mean(each)

    best = annealing.RECIPE
    scores = {best: score(best)}
    for name in best._fields:
        for recipe in [best._replace(**{name: getattr(best, name) * f}) for f in (0.75, 1.33)]:
            scores[recipe] = score(recipe)
        best = max(scores, key=scores.__getitem__)
    print(f"{best}: {scores[best]:.2f} dB")


if __name__ == "__main__":
    fit()
