"""Fits how `measure_noise` tells correlated noise from texture; `--write` stores the fit.

It takes the Canon photographs, Berkeley's training images and the first four camera-shake kernels.
"""

import io
import json
import random
import string
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from _images import camera_pairs, dataset, folder
from _options import OPTIONS, run_parts
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional as F

from proxtorch.models._real_noise import texture
from proxtorch.models._real_noise.blocks import MIDDLE, SHADING, blocks_of
from proxtorch.models._real_noise.floors import TINY, mean
from proxtorch.models._real_noise.measure import survey

ROUNDS, HIDDEN, STEPS = 250, 20, 2500


class Example(NamedTuple):
    image: Tensor
    #: The image without its correlated noise, or None if it has none.
    clean: Tensor | None = None


@cache
def canon() -> list[Tensor]:
    """Each is a photograph and the mean of many, as a batch of two."""
    return [torch.cat(pair) for pair in camera_pairs("Canon")]


@cache
def berkeley() -> list[Tensor]:
    return dataset("bsds-train", "*.jpg")


def varied(images: Tensor, grey: float = 0.35) -> Tensor:
    """A crop of any size, which is grey with this chance."""
    side = random.choice([72, 112, 160, 200, 256, 320])
    top, left = (random.randrange(size - side + 1) for size in images.shape[2:])
    crop = images[..., top : top + side, left : left + side]
    return crop.mean(1, keepdim=True) if random.random() < grey else crop


def scene(grey: float = 0.35) -> Tensor:
    """Sharp and busy, or smooth as a camera's full resolution is, all but empty, or drawn."""
    if random.random() < 0.15:
        return varied(cartoon(), grey)
    source = random.choice(berkeley()) if random.random() < 0.5 else random.choice(canon())[1:]
    image = varied(source, grey)
    return image if random.random() < 0.9 else 0.4 + 0.1 * smoothed(image, 6, 6)


def cartoon() -> Tensor:
    tiles = random.randint(2, 12)
    return F.interpolate(0.1 + 0.8 * torch.rand(1, 3, tiles, tiles), 320)


def smoothed(image: Tensor, down: float, across: float) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(image.numpy(), (0, 0, down, across)))


def stored(image: Tensor, quality: int | None = None) -> Tensor:
    """In 8 bits, and as a JPEG if it has a quality."""
    pixels = (255 * image[0].clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    if quality is not None:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality)
        pixels = np.array(Image.open(file))
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)[None] / 255


def demosaiced(noise: Tensor) -> Tensor:
    """Through a Bayer filter, with more or less of the detail shared among the colours."""
    seen = torch.zeros_like(noise)
    seen[:, 0, ::2, ::2] = seen[:, 2, 1::2, 1::2] = 1
    seen[:, 1] = 1 - seen[:, 0] - seen[:, 2]
    colours = smoothed(seen * noise, 0.7, 0.7) / smoothed(seen, 0.7, 0.7)
    return colours + random.random() * (seen * (noise - colours)).sum(1, keepdim=True)


def with_correlated_noise(clean: Tensor) -> Tensor:
    white, kind, width = torch.randn_like(clean), random.randrange(4), 0.45 * 3.5 ** random.random()
    if random.random() < 0.12:  # JPEG alone correlates white noise
        return stored(clean + 0.015 * 4 ** random.random() * white, random.randint(60, 85))
    if kind < 2 and clean.shape[1] == 3:
        noise = demosaiced(white)
    elif kind == 2:
        blotches = smoothed(torch.randn_like(clean), 2 * width, 2 * width)
        noise = smoothed(white[:, :1], width, width) + random.random() * blotches
    else:
        noise = smoothed(white, width * random.choice([1, 1, 1, 0.3]), width)
    if random.random() < 0.25:  # cameras sharpen
        noise = noise + 2 * random.random() * (noise - smoothed(noise, 1.2, 1.2))
    shape = random.choice([1, 1, 1.3 - clean, (clean + 0.03).sqrt()])
    noise = 0.012 * 7 ** random.random() * shape * noise / (shape * noise).std()
    return stored(clean + noise, random.choice([None, None, None, 80, 90, 95]))


def degraded(clean: Tensor) -> Tensor:
    """Perhaps blurred, and with white or photon noise."""
    if (kind := random.randrange(6)) == 0:
        kernel = torch.from_numpy(np.load(folder("levin") / f"{random.randint(1, 4)}.npy"))
        planes = F.conv2d(clean.transpose(0, 1), kernel.float()[None, None], padding="valid")
        clean = planes.transpose(0, 1)
    elif kind == 1:
        clean = smoothed(clean, *[random.uniform(0.7, 2.5)] * 2)
    elif kind == 2:
        photons = 15 * 60 ** random.random()
        return torch.poisson(photons * clean ** random.randint(1, 3)) / photons
    return clean + 0.003 * (10 if kind < 2 else 60) ** random.random() * torch.randn_like(clean)


def fabric() -> Tensor:
    """Stripes or a weave, lit by a smooth scene."""
    light = smoothed(scene(), 4, 4)
    rows, columns = torch.meshgrid(*map(torch.arange, light.shape[2:]), indexing="ij")
    turn, pace = random.choice([0, random.uniform(0, np.pi)]), 0.4 * 7 ** random.random()
    angles = [turn, turn + np.pi / 2][: random.randint(1, 2)]
    waves = [(pace * (np.cos(a) * rows + np.sin(a) * columns)).sin() for a in angles]
    return 0.2 + 0.6 * light + 0.02 * 8 ** random.random() * torch.stack(waves).mean(0)


def printed_page() -> Tensor:
    page, size = Image.new("L", (160, 160), 230), random.randint(8, 20)
    for top in range(0, 160, size):
        line = "".join(random.choices(string.ascii_lowercase + "    ", k=50))
        ImageDraw.Draw(page).text((0, top), line, 20, ImageFont.load_default(size))
    return stored(torch.from_numpy(np.array(page))[None, None] / 255, random.choice([None, 90]))


def examples() -> Iterator[Example]:
    yield from (Example(*pair.split(1)) for pair in canon())
    yield from (Example(image) for image in berkeley() + dataset("train400"))
    yield from (Example(printed_page()) for _ in range(20))
    for _ in range(ROUNDS):
        for _ in range(2):
            noisy, clean = varied(random.choice(canon()), grey=0.25).split(1)
            yield Example(stored(noisy), clean)
            yield Example(stored(varied(random.choice(berkeley()))))
        yield Example(random.choice([stored, degraded])(fabric().clamp(0, 1)))
        for _ in range(3):
            yield Example(degraded(scene()))
        for clean in (scene() for _ in range(6)):
            yield Example(with_correlated_noise(clean), clean)


def measured(example: Example) -> tuple[Tensor, Tensor]:
    """The statistics, and the logarithms of the true noise over the floor, or NaN."""
    seen = survey(example.image, None)
    if example.clean is None:
        return seen.statistics[0], torch.full((SHADING,), torch.nan)
    noise = blocks_of((example.image - example.clean) / seen.unit, None)
    power = mean(noise.power.mean(1).mT, seen.blocks.usable[:, None]).clamp_min(TINY)
    return seen.statistics[0], (power / seen.usual.power)[0, :SHADING].log()


def fitted(statistics: Tensor, factors: Tensor) -> dict[str, Tensor]:
    is_noise = ~factors[:, 0].isnan()
    # Noise far below the texture can hardly be told, and little is gained by removing it.
    weights = torch.where(is_noise, factors[:, MIDDLE].exp().clamp_max(1), 1.0)
    centre, spread = statistics.mean(0), statistics.std(0)
    first, last = nn.Linear(len(centre), HIDDEN), nn.Linear(HIDDEN, 1 + SHADING)
    adam = torch.optim.Adam([*first.parameters(), *last.parameters()], 0.02, weight_decay=3e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, STEPS)
    for _ in range(STEPS):
        output = last(first((statistics - centre) / spread).tanh())
        loss = F.binary_cross_entropy_with_logits(output[:, 0], is_noise.float(), weights)
        loss = loss + F.smooth_l1_loss(output[is_noise, 1:], factors[is_noise], beta=0.5)
        adam.zero_grad()
        loss.backward()
        adam.step()
        schedule.step()
    wrong = weights * ((output[:, 0] > 0) != is_noise)
    print(f"{wrong.sum() / weights.sum():.1%} of {len(weights)} examples are misjudged")
    inner = first.weight / spread
    bias = first.bias - inner @ centre
    return {"in": inner, "in_bias": bias, "out": last.weight, "out_bias": last.bias}


def main() -> None:
    random.seed(0)
    statistics, factors = map(torch.stack, zip(*map(measured, examples()), strict=True))
    has_blocks = statistics[:, 0] > np.log(10 * TINY)
    fit = fitted(statistics[has_blocks], factors[has_blocks])
    numbers = {name: x.double().round(decimals=4).tolist() for name, x in fit.items()}
    if OPTIONS.write:
        texture.FIT.write_text(json.dumps(numbers).replace("], ", "],\n") + "\n", "utf-8")


if __name__ == "__main__":
    run_parts(main)
