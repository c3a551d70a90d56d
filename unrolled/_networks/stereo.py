"""`Disparity` with learned matching features, edge weights and trust in matches."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, normalize

from proxtorch import Disparity
from proxtorch._checks import check_count
from proxtorch._learned_numbers import widen_stored
from proxtorch._library import one_operation
from proxtorch.linops._stencils import gradient
from proxtorch.models.stereo import DisparityResult, MatchingCost
from proxtorch.models.stereo._default_cost import BlendedCost, standardised
from proxtorch.models.stereo._pipelines import HasPipeline
from proxtorch.solvers._driver import Callback
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.inputs import checked_image, in_colour

_LAM = 0.03
# The log-odds from which a match that both views agree on is kept. Tuned on the training scenes.
_SURE = -0.5
# About the noise in a standardised image, which must not be raised to the level of texture.
_FLAT = 0.01


class LearnedDisparity(HasPipeline):
    """`Disparity` for grey or RGB pairs, with a learned cost, map of `lam` and test of matches.

    Args:
        width: The channels of the feature network.
        features: How many it gives for each pixel.
        iterations: The labelling's steps.
        pipeline: As for `Disparity`.

    Example:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> unrolled.load("stereo")(left, right, max_disparity=7).median().round().item()
        3.0
    """

    def __init__(
        self,
        *,
        width: int = 24,
        features: int = 16,
        iterations: int = 80,
        pipeline: str = "slanted",
    ) -> None:
        super().__init__(pipeline)
        for name, size in (("width", width), ("features", features)):
            check_count(name, size, 1)
        check_count("iterations", iterations, 0)
        self.width, self.features, self.iterations = width, features, iterations
        self.cost = _LearnedCost(width, features)
        self.edges = silenced(dilated_stack(3, 12, 1, (1, 2, 1)))
        self.judge = _Judge()

    @one_operation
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

    @one_operation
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
        layer = _Judged(
            high,
            min_disparity=low,
            cost=self.cost,
            iterations=self.iterations,
            pipeline=self.pipeline,
        )
        layer.judge = self.judge
        return layer

    def _lam(self, left: Tensor) -> Tensor:
        image = standardised(checked_image("left", in_colour(left), 3, self.cost.balance))
        return _LAM * (3 * (self.edges(4 * image) / 3).tanh()).exp()


class _Judge(nn.Module):
    """The log-odds that each pixel's best label is right. It starts as the check between views."""

    def __init__(self) -> None:
        super().__init__()
        self.network = silenced(dilated_stack(7, 16, 1, (1, 2, 4, 8, 1)))

    def forward(self, image: Tensor, cost: Tensor, best: Tensor, agreed: Tensor) -> Tensor:
        image, cost, vote = image.detach(), cost.detach(), 2 * agreed.to(cost) - 1
        near = (best + torch.arange(-1, 2, device=best.device)[:, None, None]).clamp(
            0, cost.shape[1] - 1
        )
        least, rival = cost.gather(1, best), cost.scatter(1, near, 2.0).amin(1, keepdim=True)
        jumps, contrast = gradient(best.to(cost))[:, 0], gradient(image).abs().amax(1)
        clues = (
            vote,
            5 * least - 1,
            (10 * (rival - least)).tanh(),
            (jumps / 4).tanh(),
            (10 * contrast).tanh(),
        )
        inputs = torch.cat(clues, 1).to(
            next(self.parameters()).dtype, memory_format=torch.channels_last
        )
        return 2 * vote + self.network(inputs)


class _Judged(Disparity):
    judge: _Judge
    _leeway = 0

    @torch.no_grad()
    def _trusted(self, image: Tensor, cost: Tensor, best: Tensor, agreed: Tensor) -> Tensor:
        return agreed & (self.judge(image, cost, best, agreed) > _SURE)


class _LearnedCost(MatchingCost):
    """A mean of 1 minus the features' cosine and `Disparity`'s own cost, which has no gradient."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.count, self.classical = count, BlendedCost()
        self.network = dilated_stack(6, width, count, (1, 1, 2, 1))
        self.balance = nn.Parameter(torch.zeros(1))

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **options: Any
    ) -> None:
        widen_stored(self, state_dict, f"{prefix}balance")
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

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
