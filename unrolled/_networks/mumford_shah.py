"""Mumford-Shah with maps of λ and β from a network."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from proxtorch import MumfordShah
from proxtorch._checks.arguments import check_count
from proxtorch.models import MumfordShahResult
from proxtorch.models._units import data_unit
from proxtorch.solvers._driver import Callback, State
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.hourglass import Hourglass
from unrolled._networks.inputs import checked_image, in_colour

_LAM, _BETA = 0.02, 2.0
# The maps stay within e^this of those.
_FURTHEST = 6.0
# With `levels`, β stays within e^this, so that training on contours alone leaves u smooth.
_FURTHEST_BETA = 1.5
# Passes of a 3×3 mean before each contrast, and the contrast that counts as none.
_SCALES, _FAINT = (0, 1, 3), 0.01


class LearnedMumfordShah(nn.Module):
    """`MumfordShah` on grey or RGB images, with λ and β at each pixel from a small network.

    The default penalty gives every edge a gradient. `unrolled.load("contours")` is one that was
    trained to draw the contours that people do.

    Args:
        width: The network's channels.
        levels: How many resolutions the network works at. More see further, and need more images
            to learn from. With 1 it sees contrasts only, and a handful will do.
        penalty: As for `MumfordShah`.
        iterations: The layer's steps.

    Examples:
        >>> unrolled.LearnedMumfordShah(iterations=5).solve(torch.rand(2, 3, 16, 16)).edges.shape
        torch.Size([2, 1, 2, 16, 16])
    """

    #: A model that format 1 pickled whole has none of its own.
    levels = 1

    def __init__(
        self,
        *,
        width: int = 16,
        levels: int = 1,
        penalty: str = "ambrosio_tortorelli",
        iterations: int = 20,
    ) -> None:
        super().__init__()
        check_count("width", width, 1)
        check_count("levels", levels, 1)
        self.width, self.levels = width, levels
        self.layer = MumfordShah(_LAM, _BETA, penalty, iterations=iterations)
        contrasts = 3 * len(_SCALES)
        if levels == 1:
            network = dilated_stack(contrasts, width, 2, (1, 1, 2, 4, 1))
        else:
            trunk = Hourglass([width * (4 + 3 * k) // 4 for k in range(levels)], depth=1)
            first = nn.Conv2d(contrasts + 3, width, 3, padding=1, padding_mode="replicate")
            network = nn.Sequential(first, trunk, nn.Conv2d(width, 2, 1))
        self.network = silenced(network)

    @property
    def penalty(self) -> str:
        return self.layer.penalty

    @property
    def iterations(self) -> int | None:
        return self.layer.iterations

    @iterations.setter
    def iterations(self, count: int | None) -> None:
        self.layer.iterations = count

    def maps(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """λ and β, each (B, 1, H, W)."""
        image = checked_image("z", in_colour(z), 3, next(self.parameters()))
        unit = data_unit(image)
        furthest = _FURTHEST, _FURTHEST if self.levels == 1 else _FURTHEST_BETA
        logs = self._logs(image / unit).chunk(2, 1)
        lam, beta = ((end * (x / end).tanh()).exp() for x, end in zip(logs, furthest, strict=True))
        return lam * unit.square() * self.layer._weight("lam"), beta * self.layer._weight("beta")

    def _logs(self, image: Tensor) -> Tensor:
        half = avg_pool2d(image, 2, ceil_mode=True)
        seen = _contrasts(half)
        if self.levels > 1:
            seen = torch.cat([seen, (4 * (half - half.mean((2, 3), keepdim=True))).asinh()], 1)
        return interpolate(self.network(seen), image.shape[2:], mode="bilinear")

    def forward(self, z: Tensor, *, init: State | None = None) -> Tensor:
        lam, beta = self.maps(z)
        return self.layer(z, lam=lam, beta=beta, init=init)

    def solve(
        self,
        z: Tensor,
        *,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> MumfordShahResult:
        """Like calling the model, with the edges and diagnostics."""
        lam, beta = self.maps(z)
        return self.layer.solve(
            z, lam=lam, beta=beta, init=init, history=history, callback=callback
        )


def _contrasts(image: Tensor) -> Tensor:
    """The slopes' sizes in brightness and in two colour differences, at a few scales.

    Unlike the pixels themselves, they let a network learn from a handful of images.
    """
    red, green, blue = image.split(1, 1)
    x = torch.cat([(red + green + blue) / 3, red - green, (red + green) / 2 - blue], 1)
    sizes = []
    for passes in _SCALES:
        for _ in range(passes):
            x = avg_pool2d(pad(x, [1] * 4, mode="replicate"), 3, 1)
        wide = pad(x, [1] * 4, mode="replicate")
        across, down = (
            wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2],
            wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1],
        )
        sizes.append(((across.square() + down.square()) / _FAINT**2).log1p() / 2 - 1)
    return torch.cat(sizes, 1)
