"""The design with one level: learned matching features and trust in matches, on flat labels."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from proxtorch._weights.learned_numbers import widen_stored
from proxtorch.linops._stencils import gradient
from proxtorch.models.stereo import MatchingCost
from proxtorch.models.stereo._default_cost import BlendedCost
from proxtorch.models.stereo._matching import FlatMatcher
from unrolled._networks.blocks import dilated_stack, silenced
from unrolled._networks.stereo.inputs import colours_and_detail

# The log-odds from which a match that both views agree on is kept. Tuned on the training scenes.
_SURE = -0.5


class Judge(nn.Module):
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


class LearnedCost(MatchingCost):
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
        learned = self.network(colours_and_detail(image, self.balance)).contiguous()
        return torch.cat([normalize(learned).to(image), self.classical.features(image.detach())], 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        classical = self.classical.compare(*(x[:, self.count :].detach() for x in (a, b)))
        learned = 1 - (a[:, : self.count] * b[:, : self.count]).sum(1)
        return torch.lerp(classical, learned, self.balance.sigmoid().to(learned))


class JudgedMatcher(FlatMatcher):
    leeway = 0

    def __init__(
        self,
        image: Tensor,
        views: Mapping[float, Tensor],
        labels: range,
        cost: LearnedCost,
        judge: Judge,
    ) -> None:
        super().__init__(image, views, labels, cost)
        self.judge = judge

    @torch.no_grad()
    def trusted(self, cost: Tensor, best: Tensor, agreed: Tensor) -> Tensor:
        return agreed & (self.judge(self.image, cost, best, agreed) > _SURE)
