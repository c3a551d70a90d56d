"""TGV beside TV: quality on piecewise-linear and natural images, and the time of a step."""

from functools import partial
from statistics import mean

import torch
from _images import dataset, with_noise
from _options import run_parts
from _tables import publish
from _timing import median_seconds
from torch import Tensor, nn

from proxtorch import TGV, TotalVariation
from proxtorch.metrics import psnr

STEPS = 300


def facets(count: int = 4, size: int = 192) -> Tensor:
    """Images of eight random cells, each a plane."""
    places = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, size)] * 2, indexing="ij"))
    offsets = places - torch.rand(count, 8, 2, 1, 1)
    planes = torch.rand(count, 8, 1, 1) + (torch.randn(count, 8, 2, 1, 1) * offsets).sum(2)
    image = planes.gather(1, offsets.norm(dim=2).argmin(1, keepdim=True))
    low, high = image.amin((2, 3), keepdim=True), image.amax((2, 3), keepdim=True)
    return (image - low) / (high - low)


def scores(clean: Tensor, sigma: float) -> list[str]:
    z = with_noise(clean, sigma)

    def score(layer: nn.Module) -> float:
        return mean(psnr(layer(z), clean).tolist())

    weights = [sigma * 1.2**k for k in range(-4, 5)]
    tv = max(score(TotalVariation(lam, iterations=STEPS)) for lam in weights)
    pairs = (0.7, 1.5), (1.0, 2.5), (1.0, 4.0), (1.25, 2.5), (1.25, 4.0)
    tgv = max(score(TGV(lam * sigma, beta * sigma, iterations=STEPS)) for lam, beta in pairs)
    return [f"{x:.2f}" for x in (tv, tgv, score(TGV.for_noise(sigma, iterations=STEPS)))]


@torch.no_grad()
def quality() -> None:
    photographs = torch.cat([x for x in dataset("set12") if x.shape[2:] == (256, 256)])
    images = {"piecewise linear": facets(), "Set12, 256×256": photographs}
    rows = [[name, s, *scores(x, s)] for name, x in images.items() for s in (0.03, 0.1)]
    publish("tgv-quality", ["images", "σ", "best TV", "best TGV", "`TGV.for_noise(σ)`"], rows)


def speed() -> None:
    def run(layer: nn.Module, z: Tensor) -> None:
        u = layer(z)
        if z.requires_grad:
            torch.autograd.grad(u.sum(), z)

    rows, steps = [], 100
    layers = {"tv": TotalVariation(0.1, iterations=steps), "tgv": TGV(0.1, 0.2, iterations=steps)}
    for channels in (1, 3):
        for backward in (False, True):
            z = torch.rand(1, channels, 512, 512, requires_grad=backward)
            times = median_seconds({name: partial(run, x, z) for name, x in layers.items()})
            each = [f"{1e3 * seconds / steps:.2f}" for seconds in times.values()]
            passes = "both" if backward else "forward"
            rows.append(
                [f"{channels}×512×512", passes, *each, f"{times['tgv'] / times['tv']:.1f}×"]
            )
    publish("tgv-speed", ["size", "passes", "TV, ms", "TGV, ms", "ratio"], rows)


if __name__ == "__main__":
    run_parts(quality, speed)
