"""What the NLTV benchmarks share."""

from collections.abc import Callable

import torch
from _images import dataset
from torch import Tensor


def set12_crops(size: int) -> Tensor:
    """The middle of each image, with the large ones halved first so that all show a like scene."""
    images = [torch.nn.functional.avg_pool2d(x, x.shape[-1] // 256) for x in dataset("set12")]
    start = (256 - size) // 2
    return torch.cat(images)[..., start : start + size, start : start + size].contiguous()


def best_for_each(
    restore: Callable[[Tensor], Tensor], score: Callable[[Tensor], Tensor], guess: float, batch: int
) -> Tensor:
    """Each image's result at its own best weight, as in the papers, by parabolas in log weight."""
    centre, results = torch.full((batch,), guess).log(), []
    for width in (0.6, 0.3):
        results += [restore((centre + width * k).exp()) for k in (-1, 0, 1)]
        low, middle, high = map(score, results[-3:])
        bend = (2 * middle - low - high).clamp_min(1e-6)
        centre = centre + width * ((high - low) / (2 * bend)).clamp(-2, 2)
    results.append(restore(centre.exp()))
    best = torch.stack([score(x) for x in results]).argmax(0)
    return torch.stack(results)[best, torch.arange(batch)]
