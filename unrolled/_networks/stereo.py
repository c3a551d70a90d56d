"""`Disparity` with learned matching features and edge weights."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, normalize

from proxtorch import Disparity
from proxtorch._checks import check_count
from proxtorch.models.stereo import DisparityResult, MatchingCost
from proxtorch.models.stereo._default_cost import BlendedCost, standardised
from proxtorch.solvers._driver import Callback
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.inputs import checked_image, in_colour

_LAM = 0.03
# About the noise in a standardised image, which must not be raised to the level of texture.
_FLAT = 0.01


class LearnedDisparity(nn.Module):
    """`Disparity` for grey or RGB pairs, with a learned cost and a learned map of `lam`.

    Args:
        width: The channels of the feature network.
        features: How many it gives for each pixel.
        iterations: The labelling's steps.
    """

    def __init__(self, *, width: int = 24, features: int = 16, iterations: int = 40) -> None:
        super().__init__()
        for name, size in (("width", width), ("features", features)):
            check_count(name, size, 1)
        check_count("iterations", iterations, 0)
        self.width, self.features, self.iterations = width, features, iterations
        self.cost = _LearnedCost(width, features)
        self.edges = silenced(dilated_stack(3, 12, 1, (1, 2, 1)))

    def forward(
        self,
        left: Tensor,
        right: Tensor,
        max_disparity: int,
        *,
        min_disparity: int = 0,
        views: Mapping[float, Tensor] | None = None,
    ) -> Tensor:
        """The left view's disparity, (B, 1, H, W). The arguments are those of `Disparity`."""
        layer = self._layer(max_disparity, min_disparity)
        return layer(left, right, views=views, lam=self._lam(left))

    def solve(
        self,
        left: Tensor,
        right: Tensor,
        max_disparity: int,
        *,
        min_disparity: int = 0,
        views: Mapping[float, Tensor] | None = None,
        callback: Callback | None = None,
    ) -> DisparityResult:
        """Like calling the model, with the validity mask and diagnostics."""
        layer = self._layer(max_disparity, min_disparity)
        return layer.solve(left, right, views=views, lam=self._lam(left), callback=callback)

    def _layer(self, high: int, low: int) -> Disparity:
        return Disparity(high, min_disparity=low, cost=self.cost, iterations=self.iterations)

    def _lam(self, left: Tensor) -> Tensor:
        image = standardised(checked_image("left", in_colour(left), 3, self.cost.balance))
        return _LAM * (3 * (self.edges(4 * image) / 3).tanh()).exp()


class _LearnedCost(MatchingCost):
    """A mean of 1 minus the features' cosine and `Disparity`'s own cost, which has no gradient."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.count, self.classical = count, BlendedCost()
        self.network = dilated_stack(6, width, count, (1, 1, 2, 1))
        self.balance = nn.Parameter(torch.zeros(()))

    def features(self, image: Tensor) -> Tensor:
        colours = in_colour(image).to(self.balance.dtype)
        detail = colours - _nearby(colours)
        contrast = (_nearby(detail.square().mean(1, keepdim=True)) + _FLAT**2).sqrt()
        inputs = torch.cat([2 * colours, detail / contrast], 1)
        learned = self.network(inputs.contiguous(memory_format=torch.channels_last)).contiguous()
        return torch.cat([normalize(learned).to(image), self.classical.features(image.detach())], 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        classical = self.classical.compare(*(x[:, self.count :].detach() for x in (a, b)))
        learned = 1 - (a[:, : self.count] * b[:, : self.count]).sum(1)
        return torch.lerp(classical, learned, self.balance.sigmoid().to(learned))


def _nearby(x: Tensor) -> Tensor:
    return avg_pool2d(x, 5, 1, 2, count_include_pad=False)
