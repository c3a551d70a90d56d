"""Building a non-local graph from the patches of a guide image."""

import math
from collections.abc import Iterable
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._checks.arguments import POSITIVE, Number, check_choice, check_count, check_finite
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import working_dtype
from proxtorch._weights.weighted import Weighted
from proxtorch.linops import Convolution, NonlocalGraph
from proxtorch.models._inputs import check_image, weight_map
from proxtorch.models._nltv.patches import Search, nearest

_ADJACENT = 4
# These were tuned on training images. The first leaves a pixel with no good match weakly tied.
_OWN_WEIGHT, _CENTRE_GAIN, _BLUR_A_RING = 2.5, 0.5, 0.3


class PatchSimilarity(Weighted):
    """From a (B, C, H, W) guide, with any number of channels, to a `NonlocalGraph`.

    Each pixel is joined to the `neighbours` pixels in its `window` whose patches are nearest. The
    weights fall with the RMS patch distance d, and have gradients in the guide and bandwidth.

    Args:
        bandwidth: One number, one a sample or a map. `NLTV` sets a missing one from the noise.
        neighbours: How many edges each pixel keeps.
        window: The side of the square that is searched, which is odd.
        patch: The side of a patch, which is odd.
        foveated: Whether a patch is blurred more and more towards its border.
        weighting: With t = d²/bandwidth², `"heavy_tailed"` is a = 1/(1 + t/2)² divided by 2.5 + Σa
            over the pixel's edges. `"gaussian"`, the papers' choice, is exp(−t) divided by its sum.
        adjacent: Whether the four adjacent pixels are among the neighbours, however they look.
        learn: `("bandwidth",)` makes it trainable.

    Examples:
        >>> proxtorch.PatchSimilarity(0.1, neighbours=8)(torch.rand(2, 3, 16, 16)).weights.shape
        torch.Size([2, 8, 16, 16])
    """

    bandwidth: Tensor

    def __init__(
        self,
        bandwidth: Number | None = None,
        *,
        neighbours: int = 14,
        window: int = 11,
        patch: int = 5,
        foveated: bool = False,
        weighting: str = "heavy_tailed",
        adjacent: bool = False,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__()
        for name, side, least in (("window", window, 3), ("patch", patch, 1)):
            check_count(name, side, least)
            if side % 2 == 0:
                raise ValueError(f"{name} must be odd, got {side}")
        check_count("neighbours", neighbours, _ADJACENT + 1 if adjacent else 1)
        if neighbours >= window**2:
            raise ValueError(f"neighbours must be below window² = {window**2}, got {neighbours}")
        check_choice("weighting", weighting, ("heavy_tailed", "gaussian"))
        if bandwidth is None and learn:
            raise ValueError("to learn bandwidth, give it a value to start from")
        self.neighbours, self.window, self.patch = neighbours, window, patch
        self.foveated, self.weighting, self.adjacent = foveated, weighting, adjacent
        if bandwidth is not None:
            self._add_weights(learn, bandwidth=(bandwidth, POSITIVE))

    @one_operation
    def forward(self, guide: Tensor, *, bandwidth: Number | None = None) -> NonlocalGraph:
        check_image("guide", guide)
        check_finite("guide", guide)
        guide = guide.to(working_dtype(guide.dtype))
        if bandwidth is None and "bandwidth" not in self._ranges:
            raise ValueError("bandwidth is missing; give it to PatchSimilarity, or at the call")
        bandwidth = self._weight("bandwidth") if bandwidth is None else bandwidth
        POSITIVE.check("bandwidth", bandwidth)
        margin = self.window // 2 + self.patch // 2
        planes = pad(self._rings(guide), [margin] * 4, mode="replicate")
        neighbours, distances = nearest(planes, self._search(guide.shape[1], margin))
        scale = weight_map("bandwidth", bandwidth, guide).square()
        if self.weighting == "gaussian":
            missing = distances.isinf()
            t = distances.masked_fill(missing, 0) / scale
            weights = (-t).masked_fill(missing, torch.finfo(t.dtype).min).softmax(1)
            return NonlocalGraph(neighbours, weights.masked_fill(missing, 0))
        # In this form a missing neighbour's infinite distance gives zero, and a zero gradient.
        weights = (2 * scale / (2 * scale + distances)).square()
        return NonlocalGraph(neighbours, weights / (_OWN_WEIGHT + weights.sum(1, keepdim=True)))

    def _rings(self, guide: Tensor) -> Tensor:
        """The guide as each square ring of a patch sees it, scaled so that distances are means."""
        rings = range(self.patch // 2 + 1)
        gains = [1 / ring if ring else _CENTRE_GAIN for ring in rings]
        area = guide.shape[1] * sum(max(8 * ring, 1) * gains[ring] ** 2 for ring in rings)
        views = (_blurred(guide, _BLUR_A_RING * ring * self.foveated) for ring in rings)
        return torch.cat([x * (gain / area**0.5) for x, gain in zip(views, gains, strict=True)], 1)

    def _search(self, channels: int, margin: int) -> Search:
        def square(side: int) -> list[tuple[int, int]]:
            places = product(range(-(side // 2), side // 2 + 1), repeat=2)
            return sorted(places, key=lambda place: math.hypot(*place))  # type: ignore[arg-type]

        taps = [
            (max(abs(row), abs(column)) * channels + channel, row, column)
            for channel in range(channels)
            for row, column in square(self.patch)
        ]
        shifts = square(self.window)[1:]
        return Search(margin, taps, shifts, self.neighbours, _ADJACENT * self.adjacent)

    def extra_repr(self) -> str:
        sizes = f"neighbours={self.neighbours}, window={self.window}, patch={self.patch}"
        return ", ".join(filter(None, [super().extra_repr(), sizes]))


def _blurred(image: Tensor, deviation: float) -> Tensor:
    if deviation == 0:
        return image
    reach = math.ceil(2 * deviation)
    places = torch.arange(-reach, reach + 1, dtype=image.dtype, device=image.device)
    line = (-(places / deviation).square() / 2).softmax(0)
    return Convolution(torch.outer(line, line), boundary="reflect")(image)
