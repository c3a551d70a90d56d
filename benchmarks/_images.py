"""Images for the benchmarks."""

import os
from pathlib import Path

import numpy as np
import torch
from _options import DEVICE
from skimage import data
from torch import Tensor

from proxtorch.io import read_image


def folder(name: str) -> Path:
    path = Path(os.environ.get("PROXTORCH_DATA", "data")) / name
    if not path.is_dir():
        raise SystemExit(f"there is no folder {path}: set PROXTORCH_DATA (see docs/benchmarks.md)")
    return path


def dataset(name: str, pattern: str = "*.png") -> list[Tensor]:
    """The (1, C, H, W) images in the folder `$PROXTORCH_DATA/name`."""
    return [read_image(path)[None].to(DEVICE) for path in sorted(folder(name).glob(pattern))]


def camera_pairs(maker: str) -> list[tuple[Tensor, Tensor]]:
    """PolyU's photographs from this maker's cameras, each with the mean of many shots."""
    noisy, clean = (dataset("polyu", f"{maker}*_{kind}.JPG") for kind in ("real", "mean"))
    return list(zip(noisy, clean, strict=True))


def photograph(name: str) -> Tensor:
    """One of scikit-image's, as (1, C, H, W)."""
    return read_image(Path(data.__file__).with_name(f"{name}.png"))[None].to(DEVICE)


def training_views() -> list[Tensor]:
    """Colour images to tune on: the left views of the stereo training scenes."""
    scenes = ("art", "dolls", "aloe", "baby1", "cloth1", "wood1")
    return [dataset(f"stereo/{scene}", "left.png")[0] for scene in scenes]


def with_noise(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    return clean + sigma * noise.to(clean.device)


def shaded_discs(size: int = 256) -> tuple[Tensor, Tensor]:
    """A piecewise-smooth image, and its true edges as (1, 1, 2, H, W) booleans."""
    y, x = torch.meshgrid(*[torch.linspace(0, 1, size)] * 2, indexing="ij")
    inside = torch.zeros(size, size, dtype=torch.bool)
    for k in range(16):
        row, column = divmod(k, 4)
        inside |= torch.hypot(x - (column + 0.5) / 4, y - (row + 0.5) / 4) < 0.03 + 0.005 * k
    image = torch.where(inside, 0.9 + 0.1 * torch.sin(5 * x + 3 * y), 0.05 + 0.1 * (x + y))
    edges = torch.zeros(2, size, size, dtype=torch.bool)
    edges[0, :, :-1] = inside[:, 1:] != inside[:, :-1]
    edges[1, :-1] = inside[1:] != inside[:-1]
    return image[None, None], edges[None, None]


def gaussian_kernel(size: int, deviation: float) -> Tensor:
    line = (-((torch.arange(size) - size // 2) / deviation).square() / 2).exp()
    return torch.outer(line, line) / line.sum() ** 2


def shake_kernel(number: int) -> Tensor:
    """One of Levin and others' measured camera shakes."""
    return torch.tensor(np.load(folder("levin") / f"{number}.npy"), dtype=torch.float32)
