"""Renders stereo scenes with exact disparities, as training data for `proxtorch train`.

A scene is a room of planes with objects before it: boxes, curved blobs, rods and lattices. Each has
a photograph as its texture, often so faint that it is almost blank, and some have a highlight that
moves between the views. Training adds the offsets between rows, and the changes of light.
"""

import argparse
import math
import random
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from proxtorch.io import read_image, write_disparity, write_image

HEIGHT, WIDTH, SAMPLES = 224, 352, 2
#: A function of the left view's x and y.
Field = Callable[[Tensor, Tensor], Tensor]


class Surface(NamedTuple):
    disparity: Field
    covers: Field
    #: It also takes how far the point has moved from the left view.
    colour: Callable[[Tensor, Tensor, Tensor], Tensor]
    rows: slice


class Palette(NamedTuple):
    photographs: list[Path]
    #: Many of a scene's surfaces are near this colour, so that their edges are faint.
    tint: Tensor


def random_tint() -> Tensor:
    return random.uniform(0.08, 0.8) * (log_uniform(0.02, 0.4) * torch.randn(3, 1, 1)).exp()


def log_uniform(low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def ramp(x0: float, y0: float, across: float, down: float) -> Field:
    return lambda x, y: across * (x - x0) + down * (y - y0)


def random_slant(x0: float, y0: float) -> Field:
    steepness = random.choice((0.02, 0.05, 0.12))
    across = max(min(random.gauss(0, steepness), 0.25), -0.25)
    return ramp(x0, y0, across, random.gauss(0, 1.5 * steepness))


def waves(length: float) -> Field:
    """Smooth noise of about unit size."""
    parts = [
        (ramp(0, 0, *(random.gauss(0, 1 / length) for _ in "xy")), random.uniform(0, math.tau))
        for _ in range(4)
    ]
    return lambda x, y: sum((phase(x, y) + start).sin() for phase, start in parts) / 1.4


def paint(
    palette: Palette, x0: float, y0: float, shade: Field, blankness: float
) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    photograph = read_image(random.choice(palette.photographs)).expand(3, -1, -1)
    if random.random() < 0.15:  # A repeated pattern has several matches.
        side = random.randint(6, 40)
        photograph = photograph[:, 100 : 100 + side, 100 : 100 + side]
    is_blank = random.random() < blankness
    contrast = log_uniform(0.003, 0.1) if is_blank else log_uniform(0.15, 1.0)
    mean = photograph.mean((1, 2), keepdim=True)
    tint = random_tint().lerp(palette.tint, random.choice((0.0, 0.0, 0.7, 0.9)))
    texture = (tint * (1 + 2 * contrast * (photograph - mean)))[None]
    zoom, angle = log_uniform(0.4, 2.0), random.choice((0, random.uniform(0, math.tau)))
    cos, sin = 2 * zoom * math.cos(angle), 2 * zoom * math.sin(angle)
    u, v = ramp(x0, y0, cos, sin), ramp(x0, y0, -sin, cos)
    light, shadow = waves(log_uniform(25, 150)), log_uniform(0.01, 0.15)
    gloss = random.choice((0, 0, 0, log_uniform(0.02, 0.3)))
    mirrored, lag = waves(log_uniform(6, 40)), random.uniform(0.1, 0.8)

    def colour(x: Tensor, y: Tensor, moved: Tensor) -> Tensor:
        places = u(x, y) / texture.shape[3], v(x, y) / texture.shape[2]
        grid = torch.stack(places, -1)[None]
        seen = grid_sample(texture, grid, padding_mode="reflection", align_corners=False)[0]
        seen = seen * (shadow * light(x, y) + shade(x, y)).exp()
        return seen + gloss * (mirrored(x - lag * moved, y) - 0.7).relu() ** 2 if gloss else seen

    return colour


def room(palette: Palette) -> list[Surface]:
    """A far wall, and maybe a floor and another wall, which cut into it."""
    x0, y0, far = WIDTH / 2, HEIGHT / 2, random.uniform(12, 30)
    slants = [ramp(x0, y0, random.gauss(0, 0.02), random.gauss(0, 0.01))]
    if random.random() < 0.7:
        horizon = random.uniform(0.3, 0.8) * HEIGHT
        slants.append(ramp(x0, horizon, random.gauss(0, 0.02), random.uniform(0.08, 0.45)))
    if random.random() < 0.5:
        side = random.choice((-1, 1))
        corner = x0 + side * random.uniform(0, 0.35) * WIDTH
        slants.append(ramp(corner, y0, side * random.uniform(0.04, 0.25), random.gauss(0, 0.01)))
    return [
        Surface(
            lambda x, y, slant=slant: far + slant(x, y),
            lambda x, y: torch.ones_like(x, dtype=torch.bool),
            paint(palette, x0, y0, ramp(0, 0, 0, 0), 0.6),
            slice(None),
        )
        for slant in slants
    ]


def thing(palette: Palette, scenery: list[Surface]) -> Surface:
    kind = random.choice(("box", "box", "box", "blob", "blob", "rod", "rod", "lattice"))
    x0, y0 = random.uniform(0, WIDTH), random.uniform(0, HEIGHT)
    long = log_uniform(25, 110) if kind in ("rod", "lattice") else log_uniform(7, 90)
    short = log_uniform(0.6, 4) if kind == "rod" else long * log_uniform(0.25, 1)
    upright = random.choice((0, math.pi / 2)) + random.gauss(0, 0.1)
    angle = random.choice((upright, random.uniform(0, math.pi)))
    cos, sin = math.cos(angle), math.sin(angle)
    along = ramp(x0, y0, cos / long, sin / long)
    athwart = ramp(x0, y0, -sin / short, cos / short)
    behind = max(float(s.disparity(torch.tensor(x0), torch.tensor(y0))) for s in scenery)
    depth, slant = behind + log_uniform(0.7, 28), random_slant(x0, y0)
    crease, dimming = random_slant(x0 + random.gauss(0, short / 2), y0), random.gauss(0, 0.25)
    outline, ripple = waves(short * log_uniform(0.2, 1)), waves(log_uniform(6, 25))
    bulge, roughness = random.uniform(0, 0.08) * short, random.choice((0, log_uniform(0.1, 0.8)))
    period, share = log_uniform(6, 30), random.uniform(0.15, 0.5)

    def radius(x: Tensor, y: Tensor) -> Tensor:
        return (along(x, y) ** 2 + athwart(x, y) ** 2).clamp_max(2)

    def disparity(x: Tensor, y: Tensor) -> Tensor:
        if kind == "blob":
            return depth + slant(x, y) + bulge * (1 - radius(x, y)) + roughness * ripple(x, y)
        return depth + slant(x, y) - (kind == "box") * crease(x, y).relu()

    def shade(x: Tensor, y: Tensor) -> Tensor:
        if kind == "blob":
            return -abs(dimming) * radius(x, y) + 0.2 * roughness * ripple(x + 3, y + 3)
        return (kind == "box") * dimming * (crease(x, y) > 0)

    def covers(x: Tensor, y: Tensor) -> Tensor:
        if kind == "blob":
            return radius(x, y) + 0.25 * outline(x, y) < 0.8
        u, v = along(x, y), athwart(x, y)
        inside = (u.abs() < 1) & (v.abs() < 1)
        if kind == "lattice":
            return inside & ((u * long / period % 1 < share) | (v * short / period % 1 < share))
        return inside

    reach = 1.25 * (long * abs(sin) + short * abs(cos)) + 1
    rows = slice(max(int(SAMPLES * (y0 - reach)), 0), int(SAMPLES * (y0 + reach)) + 1)
    return Surface(disparity, covers, paint(palette, x0, y0, shade, 0.45), rows)


def view(surfaces: list[Surface], position: int) -> tuple[Tensor, Tensor]:
    """The colours and the disparities at each of a pixel's samples. The nearest surface shows."""
    axes = ((torch.arange(SAMPLES * n) + 0.5) / SAMPLES for n in (HEIGHT, WIDTH))
    rows, columns = torch.meshgrid(*axes, indexing="ij")
    image, nearest = torch.zeros(3, *rows.shape), torch.full(rows.shape, -torch.inf)
    for surface in surfaces:
        y, seen_at = rows[surface.rows], columns[surface.rows]
        x = seen_at
        for _ in range(8 * position):  # This finds the point that the right view sees.
            x = seen_at + surface.disparity(x, y)
        disparity = surface.disparity(x, y)
        shows = surface.covers(x, y) & (disparity > nearest[surface.rows])
        colour = surface.colour(x, y, x - seen_at)
        image[:, surface.rows] = colour.where(shows, image[:, surface.rows])
        nearest[surface.rows] = disparity.where(shows, nearest[surface.rows])
    return image, nearest


def render(seed: int, folder: Path, photographs: list[Path]) -> None:
    random.seed(seed)
    torch.manual_seed(seed)
    palette = Palette(photographs, random_tint())
    scenery = room(palette)
    surfaces = scenery + [thing(palette, scenery) for _ in range(random.randint(5, 26))]
    (left, truth), (right, _) = view(surfaces, 0), view(surfaces, 1)
    folder.mkdir(parents=True, exist_ok=True)
    for name, image in (("left", left), ("right", right)):
        grain = 0.0015 * torch.randn(3, HEIGHT, WIDTH)
        write_image(folder / f"{name}.png", (avg_pool2d(image, SAMPLES) + grain).clamp(0, 1))
    samples = truth.unfold(0, SAMPLES, SAMPLES).unfold(1, SAMPLES, SAMPLES).flatten(2)
    on_edge = samples.amax(2) - samples.amin(2) > 1
    truth = torch.where(on_edge, samples.median(2).values, samples.mean(2))
    write_disparity(folder / "disp_left.pfm", truth[None])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of JPEG files")
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=480)
    options = parser.parse_args()
    for number in range(options.count):
        render(number, options.output / f"{number:03}", sorted(options.photographs.glob("*.jpg")))
