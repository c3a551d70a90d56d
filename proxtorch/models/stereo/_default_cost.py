"""`Disparity`'s own matching cost, whose numbers were tuned on the training scenes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch.kernels import find_kernels
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops._stencils import gradient
from proxtorch.models.stereo._costs import CensusCost, MatchingCost

CONTRAST, _EDGE_CONTRAST = 0.17, 0.08
# Each part's share of the cost, and the value at which it is cut off.
_CENSUS, _COLOUR, _SLOPE = (0.435, 0.5), (0.13, 0.15), (0.435, 0.03)


def standardised(image: Tensor) -> Tensor:
    """Each channel with mean 0 and one contrast, which undoes a change of exposure."""
    centred = image - image.mean((2, 3), keepdim=True)
    return centred * (CONTRAST * nonzero(centred.square().mean((2, 3), keepdim=True)).rsqrt())


def edge_weights(image: Tensor, least: float) -> Tensor:
    """(B, 1, H, W): 1 where a standardised image is flat, falling to `least` across its edges."""
    return weakened(gradient(image).abs().amax((1, 2))[:, None], _EDGE_CONTRAST, least)


def weakened(change: Tensor, contrast: float, least: float) -> Tensor:
    """From 1 towards `least`, by a factor of e for each `contrast` that the image changes by."""
    return least + (1 - least) * (-change / contrast).exp()


class BlendedCost(MatchingCost):
    """Census, colour and slope differences, each cut off; from 0 to 1."""

    def __init__(self) -> None:
        super().__init__()
        self.census = CensusCost()

    def features(self, image: Tensor) -> Tensor:
        """The census word, which float32 holds exactly; then two slopes and the colours."""
        grey = pad(image.mean(1, keepdim=True), [1] * 4, mode="replicate")
        across, down = (
            grey[..., 1:-1, 2:] - grey[..., 1:-1, :-2],
            grey[..., 2:, 1:-1] - grey[..., :-2, 1:-1],
        )
        colours = image * (3 / image.shape[1])
        return torch.cat([self.census.features(image).to(image), across, down, colours], 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        change = (a[:, 1:] - b[:, 1:]).abs()
        parts = (
            (self.census.compare(a[:, :1].int(), b[:, :1].int()).to(a), _CENSUS),
            (change[:, :2].sum(1), _SLOPE),
            (change[:, 2:].sum(1), _COLOUR),
        )
        first, *others = (x.clamp_max(limit) * (share / limit) for x, (share, limit) in parts)
        return sum(others, first)

    def _whole_volume(self, own: Tensor, theirs: Tensor, shifts: Sequence[int]) -> Tensor | None:
        is_tracked = own.requires_grad or theirs.requires_grad
        if is_tracked or not (kernels := find_kernels("volumes", own, theirs)):
            return None
        in_bits = _CENSUS[0], _CENSUS[1] * (self.census.size**2 - 1)
        parts = tuple((limit, share / limit) for share, limit in (in_bits, _SLOPE, _COLOUR))
        return kernels.blended_costs(own, theirs, shifts, parts)
