"""`Disparity` with networks in its stages."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from proxtorch import Disparity
from proxtorch._checks.arguments import check_count
from proxtorch._library.operation import one_operation
from proxtorch.models.stereo import DisparityResult
from proxtorch.models.stereo._default_cost import standardised
from proxtorch.models.stereo._matching import FlatMatcher
from proxtorch.solvers._driver import Callback
from unrolled._networks.blocks import bounded, dilated_stack, silenced
from unrolled._networks.designs import take_other_design
from unrolled._networks.inputs import checked_image, in_colour
from unrolled._networks.stereo.deep import Encoder, LearnedMatcher
from unrolled._networks.stereo.refiner import Refiner
from unrolled._networks.stereo.shallow import Judge, JudgedMatcher, LearnedCost

_LAM = 0.03
#: The labelling's steps in the shipped models, with one level and with more.
SHALLOW_STEPS, DEEP_STEPS = 80, 4


class LearnedDisparity(nn.Module):
    """`Disparity` for grey or RGB pairs, with learned costs, penalties and refinement.

    Args:
        width: The networks' channels at full resolution.
        features: How many are matched for each pixel.
        iterations: The labelling's steps. With several levels, a few are enough.
        levels: How many resolutions the networks work at. With 1, it has the flat pipeline, and a
            few scenes can train it. With more, it has the slanted one, and also learns the tolls
            of the paths, the planes and the confidence.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> unrolled.load("stereo")(left, right, max_disparity=7).median().round().item()
        3.0
    """

    #: A model that format 1 pickled whole has none of its own.
    levels = 1

    def __init__(
        self,
        *,
        width: int = 24,
        features: int = 16,
        iterations: int = SHALLOW_STEPS,
        levels: int = 1,
    ) -> None:
        super().__init__()
        for name, size in (("width", width), ("features", features), ("levels", levels)):
            check_count(name, size, 1)
        check_count("iterations", iterations, 0)
        self.width, self.features, self.iterations = width, features, iterations
        self.levels = levels
        self._build()

    def _build(self) -> None:
        self._modules.clear()
        if self.levels == 1:
            self.cost = LearnedCost(self.width, self.features)
            self.edges = silenced(dilated_stack(3, 12, 1, (1, 2, 1)))
            self.judge = Judge()
        else:
            widths = [self.width * (4 + min(k, 2)) // 4 for k in range(self.levels)]
            self.encoder, self.refiner = Encoder(widths, self.features), Refiner(widths)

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

    def _matcher(self, image: Tensor, views: dict[float, Tensor], labels: range) -> FlatMatcher:
        if self.levels == 1:
            return JudgedMatcher(image, views, labels, self.cost, self.judge)
        return LearnedMatcher(image, views, labels, self.encoder, self.refiner)

    def _layer(self, high: int, low: int) -> Disparity:
        pipeline = "flat" if self.levels == 1 else "slanted"
        layer = _Learned(
            high, min_disparity=low, lam=_LAM, iterations=self.iterations, pipeline=pipeline
        )
        layer.new_matcher = self._matcher
        return layer

    def _lam(self, left: Tensor) -> Tensor | None:
        """With several levels, the encoder weighs the penalty instead."""
        image = checked_image("left", in_colour(left), 3, next(self.parameters()))
        if self.levels > 1:
            return None
        return _LAM * bounded(self.edges(4 * standardised(image)), 3).exp()

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **options: Any
    ) -> None:
        """The shipped model of format 1 had one level, so a state dict has either design."""
        own = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        if ("encoder.first.weight" if self.levels == 1 else "cost.balance") in own:
            take_other_design(self, partial(self._rebuild_for, own))
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def _rebuild_for(self, state: Mapping[str, Tensor]) -> None:
        if self.levels == 1:
            ends, usual = ("encoder.first", "encoder.features"), {SHALLOW_STEPS: DEEP_STEPS}
            self.levels = sum(name.endswith("down.0.first.bias") for name in state) // 2
        else:
            ends, usual = ("cost.network.0", "cost.network.6"), {DEEP_STEPS: SHALLOW_STEPS}
            self.levels = 1
        self.width, self.features = (len(state[f"{name}.weight"]) for name in ends)
        self.iterations = usual.get(self.iterations, self.iterations)
        self._build()


class _Learned(Disparity):
    new_matcher: Callable[[Tensor, dict[float, Tensor], range], FlatMatcher]

    def _matcher(
        self, image: Tensor, views: dict[float, Tensor], labels: range, is_slanted: bool
    ) -> FlatMatcher:
        return self.new_matcher(image, views, labels)
