"""The commands with no option but the model, on the noise and the borders of real files."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from _images import dataset, folder, with_noise
from _options import DEVICE, run_parts
from _tables import publish
from torch import Tensor
from torch.nn import functional as F

import unrolled
from proxtorch import NLTV, MumfordShah, TotalVariation
from proxtorch.cli import main
from proxtorch.io import read_image
from proxtorch.metrics import estimate_noise, psnr

COMMANDS = {
    "TV": ("restore", "--model", "tv"),
    "NLTV": ("restore", "--model", "nltv"),
    "Mumford–Shah": ("smooth",),
    "learned": ("restore", "--model", "learned"),
}
# The search for the best --sigma takes steps of this factor.
STEP = 2**0.5


class Outcome(NamedTuple):
    image: Tensor
    #: The level that the command said it found.
    sigma: float
    #: The share of the pixels that `smooth` marked as contours.
    contours: float


def run(source: Path | Tensor, command: str, *options: object) -> Outcome:
    with TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()) as said:
        output, edges = Path(name, "out.tif"), Path(name, "edges.png")
        if isinstance(source, Tensor):
            np.save(Path(name, "in.npy"), source[0].movedim(0, -1).cpu().numpy())
            source = Path(name, "in.npy")
        options += ("--edges", edges) if command == "smooth" else ()
        words = command, source, "-o", output, "--device", DEVICE, *options
        try:
            main([str(word) for word in words])
        except SystemExit as stop:
            if stop.code:
                raise
        found = re.search(r"sigma = ([\d.e-]+)", said.getvalue())
        share = (read_image(edges) > 0.5).float().mean().item() if edges.exists() else 0.0
        return Outcome(read_image(output)[None].to(DEVICE), float(found[1]) if found else 0, share)


def peak(score: Callable[[float], float], start: float) -> float:
    """Climbs a grid, and then tries the top of the parabola through its best three points."""
    at, k = cache(lambda k: score(min(start * STEP**k, 1))), 0
    for direction in (1, -1):
        while at(k + direction) > at(k):
            k += direction
    bend = 2 * at(k) - at(k - 1) - at(k + 1)
    return max(at(k), at(k + (at(k + 1) - at(k - 1)) / (2 * bend))) if bend > 0 else at(k)


def given_sigma(path: Path, clean: Tensor, words: tuple[str, ...], sigma: float) -> float:
    return psnr(run(path, *words, "--sigma", sigma).image, clean).item()


def pairs(name: str, pattern: str) -> list[tuple[Path, Tensor]]:
    """Each noisy file, with the mean of many shots."""
    paths = sorted(folder(name).glob(pattern))
    means = (path.with_name(path.name.replace("_real", "_mean")) for path in paths)
    return [(a, read_image(b)[None].to(DEVICE)) for a, b in zip(paths, means, strict=True)]


def camera_row(files: list[tuple[Path, Tensor]]) -> Iterator[str]:
    yield f"{fmean(psnr(read_image(a)[None].to(DEVICE), b).item() for a, b in files):.2f}"
    shares = []
    for words in COMMANDS.values():
        own, best = [], []
        for path, clean in files:
            found = run(path, *words)
            own.append(psnr(found.image, clean).item())
            best.append(peak(partial(given_sigma, path, clean, words), found.sigma))
            shares += [found.contours] * (words[0] == "smooth")
        yield f"{fmean(own):.2f} ({fmean(best):.2f})"
    yield f"{100 * fmean(shares):.1f}, {100 * max(shares):.1f}"


def cameras() -> None:
    sets = {
        "Nikon D800": pairs("polyu", "Nikon*_real.JPG")[::5],
        "Sony A7 II": pairs("polyu", "Sony*_real.JPG")[::5],
        "confocal": pairs("confocal", "*_real.tif"),
    }
    rows = [[name, len(files), *camera_row(files)] for name, files in sets.items()]
    publish("real-noise", ["PSNR, dB", "images", "input", *COMMANDS, "contours, %"], rows)


def white() -> None:
    layers = {
        "TV": lambda z, sigma: TotalVariation.for_noise(sigma)(z),
        "NLTV": lambda z, sigma: NLTV.for_noise(sigma)(z),
        "Mumford–Shah": lambda z, sigma: MumfordShah.for_noise(sigma, tol=1e-3)(z),
        "learned": unrolled.load("denoiser-gray"),
    }
    images, rows = [x for x in dataset("set12") if x.shape[-1] == 256], []
    for level in (5, 25, 50):
        noisy, row = [with_noise(x, level / 255, k) for k, x in enumerate(images)], []
        for name, words in COMMANDS.items():
            own = torch.cat([run(z, *words).image for z in noisy])
            with torch.no_grad():
                plain = torch.cat([layers[name](z, estimate_noise(z).item()) for z in noisy])
            row.append(
                "{:.2f} ({:.2f})".format(*(psnr(x, torch.cat(images)).mean() for x in (own, plain)))
            )
        rows.append([f"σ = {level}", *row])
    publish("real-noise-white", ["PSNR, dB", *COMMANDS], rows)


def clean() -> None:
    images = dataset("cbsd68")
    scores = torch.cat([psnr(run(x, "restore").image, x) for x in images])
    row = ["PSNR against the input, dB", f"{scores.median():.1f}", f"{scores.min():.1f}"]
    publish("real-noise-clean", ["", "median", "least"], [row])


def shake_scores(path: Path, sharp: Tensor, sigma: float = 0.01) -> list[float]:
    kernel = torch.from_numpy(np.load(path)).float().to(DEVICE)
    reach = len(kernel) // 2
    z = with_noise(F.conv2d(sharp, kernel.flip(0, 1)[None, None]), sigma)
    inside = ..., slice(reach, -reach), slice(reach, -reach)
    padded, known = F.pad(z, [reach] * 4), F.pad(torch.ones_like(z), [reach] * 4)
    results = [
        z,
        run(z, "restore", "--blur", path, "--boundary", "periodic").image,
        run(z, "restore", "--blur", path).image,
        TotalVariation.for_noise(sigma, blur=kernel)(padded, mask=known)[inside],
    ]
    return [psnr(x.clamp(0, 1), sharp[inside]).item() for x in results]


def shake() -> None:
    images, rows = [x for x in dataset("set12") if x.shape[-1] == 256][::2], []
    for number in range(5, 9):
        scores = [shake_scores(folder("levin") / f"{number}.npy", x) for x in images]
        rows.append([f"kernel {number}", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    header = ["PSNR, dB", "input", "`--boundary periodic`", "the default", "padded by hand"]
    publish("real-borders", header, rows)


if __name__ == "__main__":
    run_parts(cameras, white, clean, shake)
