"""Mumford-Shah with maps of λ and β from a network."""

from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from proxtorch import MumfordShah
from proxtorch._checks import check_count
from proxtorch.models import MumfordShahResult
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.inputs import checked_image, in_colour

_LAM, _BETA = 0.02, 2.0
# The maps stay within e^this of those.
_FURTHEST = 6.0


class LearnedMumfordShah(nn.Module):
    """`MumfordShah` on grey or RGB images, with λ and β at each pixel from a small network.

    `width` is the network's channels. The default penalty gives every edge a gradient.
    """

    def __init__(
        self, *, width: int = 16, penalty: str = "ambrosio_tortorelli", iterations: int = 20
    ) -> None:
        super().__init__()
        check_count("width", width, 1)
        self.width = width
        self.layer = MumfordShah(_LAM, _BETA, penalty, iterations=iterations)
        self.network = silenced(dilated_stack(3, width, 2, (1, 1, 2, 4, 1)))

    @property
    def penalty(self) -> str:
        return self.layer.penalty

    @property
    def iterations(self) -> int | None:
        return self.layer.iterations

    def maps(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """λ and β, each (B, 1, H, W)."""
        image = checked_image("z", in_colour(z), 3, next(self.parameters()))
        coarse = self.network(4 * avg_pool2d(image, 2, ceil_mode=True) - 2)
        logs = interpolate(coarse, image.shape[2:], mode="bilinear")
        lam, beta = (_FURTHEST * (logs / _FURTHEST).tanh()).exp().chunk(2, 1)
        return self.layer.lam * lam, self.layer.beta * beta

    def forward(self, z: Tensor) -> Tensor:
        lam, beta = self.maps(z)
        return self.layer(z, lam=lam, beta=beta)

    def solve(self, z: Tensor) -> MumfordShahResult:
        """Like calling the model, with the edges and diagnostics."""
        lam, beta = self.maps(z)
        return self.layer.solve(z, lam=lam, beta=beta)
