"""Residual blocks at several resolutions."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate


class Hourglass(nn.Module):
    """It keeps a map's size and its `widths[0]` channels.

    Each further width is that of a level at half the resolution. A level has `depth` blocks on the
    way down, and all but the coarsest have as many on the way up.
    """

    def __init__(self, widths: Sequence[int], depth: int) -> None:
        super().__init__()
        width, *coarser = widths
        self.down = nn.Sequential(*(_Block(width) for _ in range(depth)))
        self.inner: nn.Module | None = None
        if coarser:
            self.inner = Hourglass(coarser, depth)
            if coarser[0] != width:
                widen, narrow = nn.Conv2d(width, coarser[0], 1), nn.Conv2d(coarser[0], width, 1)
                self.inner = nn.Sequential(widen, self.inner, narrow)
            self.up = nn.Sequential(*(_Block(width) for _ in range(depth)))

    def forward(self, x: Tensor) -> Tensor:
        x = self.down(x)
        if self.inner is None:
            return x
        coarse = interpolate(self.inner(avg_pool2d(x, 2, ceil_mode=True)), scale_factor=2)
        return self.up(x + coarse[..., : x.shape[2], : x.shape[3]])


class _Block(nn.Module):
    """It starts as the identity. Half its features gate the others, which learns fastest."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = max(2 * width // 3, 1)
        self.first = nn.Conv2d(width, 2 * hidden, 3, padding=1)
        self.second = nn.Conv2d(hidden, width, 3, padding=1, bias=False)
        nn.init.kaiming_normal_(self.first.weight, nonlinearity="linear")
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        values, gates = self.first(x).chunk(2, 1)
        return self.second((gates * (2 / 3)).add_(1).clamp_(0, 2).mul_(values)).add_(x)
