"""The shipped models against their classical peers, and with parts of them removed."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import torch
from _images import dataset, with_noise
from _stereo import EVALUATION, scene, sgbm
from _timing import print_table
from torch import Tensor, nn

from proxtorch import Disparity, TotalVariation
from proxtorch.metrics import bad_pixels, psnr
from unrolled import LearnedDenoiser, load


def with_steps(model: nn.Module, iterations: int) -> nn.Module:
    changed = deepcopy(model)
    changed.iterations = iterations
    return changed


def denoisers(name: str, folder: str) -> None:
    images, model = dataset(folder), load(name)
    rivals: dict[str, Callable[[Tensor, float], Tensor]] = {
        "`TotalVariation.for_noise`": lambda z, sigma: TotalVariation.for_noise(sigma)(z),
        f'`"{name}"`': model,
        "with one solver step a stage": with_steps(model, 1),
        "with the solver removed": with_steps(model, 0),
        "untrained": LearnedDenoiser(model.channels, patch=model.patch),
    }

    def quality(denoise: Callable[[Tensor, float], Tensor], level: int) -> str:
        pairs = ((with_noise(x, level / 255, seed), x) for seed, x in enumerate(images))
        return f"{torch.cat([psnr(denoise(z, level / 255), x) for z, x in pairs]).mean():.2f}"

    levels = (5, 25, 50)
    print_table(
        [f"PSNR on {folder}, dB", *(f"σ = {level}" for level in levels)],
        ([label, *map(partial(quality, f), levels)] for label, f in rivals.items()),
    )


def stereo() -> None:
    model = load("stereo")
    rivals = {
        "SGBM": sgbm,
        "`Disparity`": lambda left, right, largest: Disparity(largest)(left, right),
        '`"stereo"`': model,
        "with the labelling removed": with_steps(model, 0),
    }
    rows = []
    for label, match in rivals.items():
        scenes = map(scene, EVALUATION)
        bad = torch.cat([bad_pixels(match(*s[:2], s.max_disparity), s.truth) for s in scenes])
        rows.append([label, *(f"{x:.2f}" for x in (*bad, bad.mean()))])
    print_table(["bad-2, %", *EVALUATION, "mean"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        denoisers("denoiser-gray", "set12")
        denoisers("denoiser-color", "cbsd68")
        stereo()
