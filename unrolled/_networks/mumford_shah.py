"""Mumford-Shah with maps of λ and β from a network."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from proxtorch import MumfordShah
from proxtorch._checks import check_count
from proxtorch.models import MumfordShahResult
from proxtorch.models._units import data_unit
from proxtorch.solvers._driver import Callback, State
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.inputs import checked_image, in_colour

_LAM, _BETA = 0.02, 2.0
# The maps stay within e^this of those.
_FURTHEST = 6.0
# Passes of a 3×3 mean before each contrast, and the contrast that counts as none.
_SCALES, _FAINT = (0, 1, 3), 0.01


class LearnedMumfordShah(nn.Module):
    """`MumfordShah` on grey or RGB images, with λ and β at each pixel from a small network.

    `width` is the network's channels. The default penalty gives every edge a gradient.

    Args:
        width: The network's channels.
        penalty: As for `MumfordShah`.
        iterations: The layer's steps.

    Example:
        >>> unrolled.LearnedMumfordShah(iterations=5).solve(torch.rand(2, 3, 16, 16)).edges.shape
        torch.Size([2, 1, 2, 16, 16])
    """

    def __init__(
        self, *, width: int = 16, penalty: str = "ambrosio_tortorelli", iterations: int = 20
    ) -> None:
        super().__init__()
        check_count("width", width, 1)
        self.width = width
        self.layer = MumfordShah(_LAM, _BETA, penalty, iterations=iterations)
        self.network = silenced(dilated_stack(3 * len(_SCALES), width, 2, (1, 1, 2, 4, 1)))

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
        coarse = self.network(_contrasts(avg_pool2d(image / unit, 2, ceil_mode=True)))
        logs = interpolate(coarse, image.shape[2:], mode="bilinear")
        lam, beta = (_FURTHEST * (logs / _FURTHEST).tanh()).exp().chunk(2, 1)
        return lam * unit.square() * self.layer._weight("lam"), beta * self.layer._weight("beta")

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
