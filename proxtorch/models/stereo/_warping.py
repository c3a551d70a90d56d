"""Resampling a view between its pixels, and the detail by which resampled views are compared."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch.kernels import find_kernels

# Detail is what differs from the mean of this square. Below this contrast it is taken for noise.
_SURROUNDINGS, _FAINT = 5, 0.003


def resampled(image: Tensor, shift: Tensor, dim: int) -> Tensor:
    """image[n + shift] along `dim`, 2 or 3. `shift` is (B, 1, H, W)."""
    is_tracked = torch.is_grad_enabled() and (image.requires_grad or shift.requires_grad)
    if not is_tracked and (kernels := find_kernels("warps", image, shift)):
        return kernels.resampled(image.detach(), shift.detach().to(image), dim)
    size, whole = image.shape[dim], shift.detach().floor()
    own = torch.arange(size, device=image.device)
    places, t = whole.long() + (own if dim == 3 else own[:, None]), shift - whole
    before, low, high, after = (
        image.gather(dim, (places + k).clamp_(0, size - 1).expand_as(image)) for k in (-1, 0, 1, 2)
    )
    return cubic(before, low, high, after, t)


def cubic(before: Tensor, low: Tensor, high: Tensor, after: Tensor, t: Tensor) -> Tensor:
    """Catmull and Rom's, from `low` at t = 0 to `high` at t = 1."""
    bend = (1 - t) * (2 * low - before - high) + t * (2 * high - low - after)
    return torch.lerp(low, high, t) + t * (1 - t) / 2 * bend


def local_mean(x: Tensor, side: int) -> Tensor:
    """Over a square of odd side, with the border repeated."""
    x = pad(x, [side // 2] * 4, mode="replicate")
    for dim in (2, 3):
        first, *others = (x.narrow(dim, k, x.shape[dim] - side + 1) for k in range(side))
        x = sum(others, first)
    return x / side**2


def local_maximum(x: Tensor, side: int) -> Tensor:
    x = pad(x, [side // 2] * 4, mode="replicate")
    for dim in (2, 3):
        largest, *others = (x.narrow(dim, k, x.shape[dim] - side + 1) for k in range(side))
        for other in others:
            largest = torch.maximum(largest, other)
        x = largest
    return x


def detail(image: Tensor) -> Tensor:
    """(B, 1, H, W): a standardised image's fine structure at one contrast, whatever the light."""
    grey = image.mean(1, keepdim=True)
    fine = grey - local_mean(grey, _SURROUNDINGS)
    return fine * (local_mean(fine.square(), _SURROUNDINGS) + _FAINT**2).rsqrt()


def slope(image: Tensor, dim: int) -> Tensor:
    """The central difference along `dim`, 2 or 3."""
    wide = pad(image, (1, 1, 0, 0) if dim == 3 else (0, 0, 1, 1), mode="replicate")
    return (wide.narrow(dim, 2, image.shape[dim]) - wide.narrow(dim, 0, image.shape[dim])) / 2


class Details:
    """The `detail` of a reference view and of the others, by which a map is judged."""

    def __init__(self, image: Tensor, views: Mapping[float, Tensor]) -> None:
        self._own, self._theirs = detail(image), {t: detail(view) for t, view in views.items()}

    def linearised(self, disparity: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each view: how fast its error falls as the disparity grows, and that error."""
        for position, matched in self._matched(disparity):
            yield position * slope(self._own + matched, 3) / 2, matched - self._own

    @torch.no_grad()
    def misfit(self, disparity: Tensor) -> Tensor:
        """From 0 to 1, in the view that matches best."""
        errors = [(matched - self._own).abs() for _, matched in self._matched(disparity)]
        return torch.stack(errors).amin(0).clamp_max(1)

    def _matched(self, disparity: Tensor) -> Iterator[tuple[float, Tensor]]:
        return ((t, resampled(view, -t * disparity, 3)) for t, view in self._theirs.items())
