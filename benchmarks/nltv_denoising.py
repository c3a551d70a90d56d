"""`NLTV.for_noise` with the KL penalty: its quality on Set12, its speed, and how its cost grows."""

from functools import partial

import torch
from _images import dataset, with_noise
from _memory import peak_megabytes
from _timing import median_seconds, print_table
from skimage import data
from torch import Tensor

import proxtorch
from proxtorch import NLTV, TotalVariation
from proxtorch.metrics import psnr

SIGMA = 25 / 255


def quality() -> None:
    pairs = [(with_noise(x, SIGMA, seed), x) for seed, x in enumerate(dataset("set12"))]

    def mean_psnr(layer: torch.nn.Module) -> float:
        return torch.cat([psnr(layer(z), clean) for z, clean in pairs]).mean().item()

    tv = max(mean_psnr(TotalVariation(0.055 + 0.005 * k)) for k in range(7))
    scores = {p: mean_psnr(NLTV.for_noise(SIGMA, penalty=p)) for p in ("kl", "squared", "l2")}
    print_table(["best single-weight TV", *scores], [[f"{x:.2f}" for x in (tv, *scores.values())]])


def photograph(size: int) -> Tensor:
    tile = torch.from_numpy(data.camera()[::2, ::2]) / 255
    return with_noise(tile.repeat(1, 1, size // 256, size // 256), SIGMA)


def denoise(z: Tensor, backend: str = "auto") -> None:
    with proxtorch.backend(backend):
        NLTV.for_noise(SIGMA)(z)


def speed() -> None:
    z = photograph(256)
    times = median_seconds({name: partial(denoise, z, name) for name in ("torch", "auto")}, 5)
    cells = [
        f"{times['torch']:.2f}",
        f"{times['auto']:.3f}",
        f"{times['torch'] / times['auto']:.1f}×",
    ]
    print_table(["plain PyTorch, s", "fused, s", "speed-up"], [cells])
    rows = []
    for size in (256, 512, 1024, 2048):
        work = partial(denoise, photograph(size))
        seconds, peak = median_seconds({"": work}, 3)[""], peak_megabytes(partial(denoise, z), work)
        per_pixel = f"{1e6 * seconds / size**2:.1f}", f"{2**20 * peak / size**2:.0f}"
        rows.append([f"{size}×{size}", f"{seconds:.2f}", f"{peak:.0f}", *per_pixel])
    print_table(["size", "s", "peak MB", "µs a pixel", "bytes a pixel"], rows)


if __name__ == "__main__":
    quality()
    speed()
