"""The shipped denoisers and priors against their classical peers, and trained without a layer."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from statistics import fmean

import torch
from _images import dataset, photograph, with_noise
from _learned import brief_label, briefly_trained
from _options import run_parts
from _tables import publish
from _tasks import Task, restorations
from _timing import median_seconds
from torch import Tensor, nn

from proxtorch import NLTV, TotalVariation
from proxtorch.metrics import psnr
from unrolled import load
from unrolled._training import priors

Denoise = Callable[[Tensor, float], Tensor]
LEVELS, GREY_DATA = (5, 25, 50), ("train400", "bsds-train")


def denoising_table(
    name: str, folder: str, rivals: dict[str, Denoise], task: type[priors.GreyPrior], *data: str
) -> None:
    images = dataset(folder)

    def row(label: str, denoise: Denoise) -> list[str]:
        def quality(sigma: float) -> float:
            pairs = ((with_noise(x, sigma, seed), x) for seed, x in enumerate(images))
            return fmean(psnr(denoise(z, sigma), x).item() for z, x in pairs)

        return [label, *(f"{quality(level / 255):.2f}" for level in LEVELS)]

    rows = [row(label, denoise) for label, denoise in rivals.items()]
    for has_layer in (True, False):
        with briefly_trained(task, has_layer, *data) as model:
            rows.append(row(brief_label(has_layer), model))
    publish(name, [f"PSNR on {folder}, dB", *(f"σ = {level}" for level in LEVELS)], rows)


def shipped(*names: str) -> dict[str, Denoise]:
    return {f'`"{name}"`': load(name) for name in names}


def by_variation() -> dict[str, Denoise]:
    return {"`TotalVariation.for_noise`": lambda z, sigma: TotalVariation.for_noise(sigma)(z)}


def grey() -> None:
    rivals = by_variation() | shipped("denoiser-gray-v1", "denoiser-gray")
    denoising_table("denoiser-gray", "set12", rivals, priors.GreyPrior, *GREY_DATA)


def colour() -> None:
    rivals = by_variation() | shipped("denoiser-color-v1", "denoiser-color")
    denoising_table("denoiser-color", "cbsd68", rivals, priors.ColourPrior, "bsds-train")


def graphs() -> None:
    rivals: dict[str, Denoise] = {
        '`NLTV.for_noise`, `prefilter="tv"`': lambda z, s: NLTV.for_noise(s, prefilter="tv")(z),
        "`NLTV.for_noise`": lambda z, s: NLTV.for_noise(s)(z),
    }
    rivals |= shipped("nltv-gray")
    denoising_table("nltv-gray", "set12", rivals, priors.NonlocalGraphs, *GREY_DATA)


def inverse_problems() -> None:
    clean = torch.cat([x for x in dataset("set12") if x.shape[-1] == 256][::2])
    tasks = restorations(clean.shape[2:], shakes=[5, 6, 7, 8])

    def scores(restore: Callable[[Tensor, Task], Tensor]) -> Iterator[float]:
        return (psnr(restore(t.observe(clean), t), clean).mean().item() for t in tasks.values())

    def by_prior(prior: nn.Module) -> Iterator[float]:
        return scores(lambda z, task: prior(z, task.sigma, operator=task.operator))

    def by_weight(lam: float) -> Iterator[float]:
        return scores(
            lambda z, task: TotalVariation(lam, operator=task.operator, iterations=500)(z)
        )

    weights = 0.0005, 0.0007, 0.001, 0.0014, 0.002, 0.003
    columns = {"best TV": list(map(max, *map(by_weight, weights)))}
    columns['`"prior-gray"`'] = list(by_prior(load("prior-gray")))
    for has_layer in (True, False):
        with briefly_trained(priors.GreyPrior, has_layer, *GREY_DATA) as prior:
            columns[brief_label(has_layer)] = list(by_prior(prior))
    rows = zip(tasks, *([f"{x:.2f}" for x in column] for column in columns.values()), strict=True)
    publish("prior-gray", ["PSNR, dB", *columns], rows)


def like_dncnn(channels: int) -> nn.Module:
    """17 convolutions of 64 channels, with the normalisations folded into them."""
    sizes = [channels, *[64] * 16, channels]
    layers = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(inplace=True)) for a, b in pairwise(sizes)]
    return nn.Sequential(*(layer for pair in layers for layer in pair))[:-1]


def speed() -> None:
    rows = []
    for kind, clean in (("gray", photograph("camera")), ("color", photograph("astronaut"))):
        z, task = with_noise(clean, 0.1), restorations(clean.shape[2:], [5])["camera shake 5"]
        rivals = {
            "ours": partial(load(f"denoiser-{kind}"), z, 0.1),
            "DnCNN": partial(like_dncnn(z.shape[1]), z),
        }
        ours, peer = median_seconds(rivals, 3).values()
        deblur = partial(
            load(f"prior-{kind}"), task.observe(clean), task.sigma, operator=task.operator
        )
        (deblurring,) = median_seconds({"prior": deblur}, 1).values()
        rows.append([kind, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}", f"{deblurring:.1f}"])
    header = ["512×512", "denoising, s", "DnCNN's shape, s", "ratio", "deblurring, s"]
    publish("learned-speed", header, rows)


if __name__ == "__main__":
    with torch.no_grad():
        run_parts(grey, inverse_problems, colour, graphs, speed)
