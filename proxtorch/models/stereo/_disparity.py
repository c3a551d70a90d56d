"""The recommended stereo pipeline."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import Number, check_choice
from proxtorch._checks.memory import check_fits
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import is_readable, working_dtype
from proxtorch._runtime.warnings import warn
from proxtorch._weights.marks import put_mark, take_mark
from proxtorch.models._multilabel.layer import MultiLabel
from proxtorch.models.stereo._costs import MatchingCost
from proxtorch.models.stereo._default_cost import BlendedCost, standardised
from proxtorch.models.stereo._matching import FlatMatcher, Map, SlantedMatcher
from proxtorch.models.stereo._pyramid import LEAST_SIDE, Pyramid, enlarged, reduced, reduction
from proxtorch.models.stereo._range import looks_swapped
from proxtorch.models.stereo._volume import (
    SHRINK,
    check_ends,
    check_range,
    checked_views,
    with_right,
)
from proxtorch.solvers._driver import Callback, Result, State

#: The labelling's steps in each pipeline. The slanted one starts it nearly at its end.
_STEPS = {"slanted": 4, "flat": 20}
_VOLUMES = 8
_FORWARDED = ("lam", "iterations", "tol", "max_iter")


@dataclass(frozen=True, kw_only=True)
class DisparityResult(Result):
    """Its diagnostics and its state are those of the labelling, which may be on reduced images.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> proxtorch.Disparity(7).solve(left, right).valid.shape
        torch.Size([1, 1, 24, 48])
    """

    #: (B, 1, H, W): false where the disparity is filled in, as at occlusions and mismatches.
    valid: Tensor
    #: (B, 1, H, W): about the chance that the disparity is right to within half a pixel.
    confidence: Tensor = field(default_factory=lambda: torch.ones(()), repr=False)
    #: (B, 1, H, W): the v for which right(x, y + v) shows the left view's row y.
    misalignment: Tensor = field(default_factory=lambda: torch.zeros(()), repr=False)


class _Estimate(NamedTuple):
    map: Map
    #: By position. It is empty if the views were not aligned.
    offsets: dict[float, Tensor]


#: From the costs and the labelling's other arguments to the probabilities.
_Label = Callable[..., Tensor]


class Disparity(nn.Module):
    """From a rectified pair to the left view's dense, sub-pixel disparity, (B, 1, H, W).

    left(x) matches right(x − d). It aligns the views' rows, averages matching costs over regions of
    like colour, drops those that the other view disagrees with, labels with `MultiLabel`, and
    refines the result along slanted surfaces. A large pair is labelled at a reduced size.

    Args:
        max_disparity: The largest disparity to look for.
        min_disparity: The least, which may be negative.
        lam: The weight of the linear penalty. Larger values give a smoother map.
        cost: A `MatchingCost`, with values from about 0 to 1. It sees standardised images.
        pipeline: `"slanted"`; or `"flat"`, which only labels, and always at full size.
        iterations: The labelling's steps, by default 4, or 20 if flat. Give `tol` instead to run
            it to that duality gap, for at most `max_iter` steps; but train with fixed steps.
        tol: The duality gap to run to.
        max_iter: The most steps of such a run.
        learn: `("lam",)` makes it trainable.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> proxtorch.Disparity(7)(left, right).median().round()
        tensor(3.)
    """

    # What was stored before there was a choice had the flat pipeline, and goes on having it.
    pipeline, _has_usual_steps = "flat", False
    _arguments_if_unstated: ClassVar[Mapping[str, object]] = {"pipeline": "flat"}

    def __init__(
        self,
        max_disparity: int,
        *,
        min_disparity: int = 0,
        lam: Number = 0.02,
        cost: MatchingCost | None = None,
        pipeline: str = "slanted",
        iterations: int | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__()
        check_choice("pipeline", pipeline, _STEPS)
        self.pipeline = pipeline
        check_ends(min_disparity, max_disparity)
        self.min_disparity, self.max_disparity = int(min_disparity), int(max_disparity)
        self.cost = BlendedCost() if cost is None else cost
        self._has_usual_steps = iterations is None and tol is None
        steps = _STEPS[pipeline] if self._has_usual_steps else iterations
        stop = {"iterations": steps, "tol": 1e-2 if tol is None else tol, "max_iter": max_iter}
        self.labelling = MultiLabel(lam, "linear", learn=learn, **stop)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.labelling, name) if name in _FORWARDED else super().__getattr__(name)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FORWARDED:
            setattr(self.labelling, name, value)
            self._has_usual_steps &= name != "iterations"
        else:
            super().__setattr__(name, value)  # type: ignore[arg-type]

    def _arguments_now(self) -> dict[str, object]:
        cost = None if type(self.cost) is BlendedCost else self.cost
        labelling = self.labelling
        return {"cost": cost, "lam": labelling._weight("lam"), "learn": labelling._learned_names()}

    @one_operation
    def forward(
        self,
        left: Tensor,
        right: Tensor,
        *,
        views: Mapping[float, Tensor] | None = None,
        lam: Number | None = None,
        init: State | None = None,
    ) -> Tensor:
        """`views` has more aligned views by position, where `left` is at 0 and `right` at 1.

        `lam` replaces the layer's: a scalar, (B,) or a (B, 1, H, W) map.
        """
        return self._disparity(left, self._with_right(left, right, views), lam, init)[0]

    @one_operation
    def solve(
        self,
        left: Tensor,
        right: Tensor,
        *,
        views: Mapping[float, Tensor] | None = None,
        lam: Number | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> DisparityResult:
        """Like calling the layer, with the validity mask and diagnostics."""
        fields: dict[str, Any] = {}

        def label(cost: Tensor, **hints: Any) -> Tensor:
            result = self.labelling.solve(
                cost, init=init, history=history, callback=callback, **hints
            )
            fields.update(vars(result))
            return fields.pop("x")

        found, offsets = self._estimate(left, self._with_right(left, right, views), lam, label)
        x = found.disparity.to(left.dtype)
        with torch.no_grad():
            sureness = found.confidence().to(x)
        offset = offsets.get(1, torch.zeros_like(x)).to(x)
        return DisparityResult(
            x=x, valid=found.valid, confidence=sureness, misalignment=offset, **fields
        )

    @one_operation
    def each_view(
        self, views: Sequence[Tensor], positions: Sequence[float] | None = None
    ) -> list[Tensor]:
        """A map for every view, from all the others, in pixels per unit of position.

        `positions` increase to the right, and are 0, 1, 2, … by default.
        """
        places = list(range(len(views))) if positions is None else list(positions)
        if len(views) < 2 or len(places) != len(views) or len(set(places)) != len(places):
            raise ValueError(
                "views must be two or more images, and positions a distinct one for each"
            )
        maps = []
        for own, reference in zip(places, views, strict=True):
            others = {t - own: view for t, view in zip(places, views, strict=True) if t != own}
            maps.append(self._disparity(reference, self._checked(reference, others))[0])
        return maps

    def _with_right(
        self, left: Tensor, right: Tensor, views: Mapping[float, Tensor] | None
    ) -> dict[float, Tensor]:
        others = self._checked(left, with_right(right, views))
        is_usual = self.min_disparity >= 0 and is_readable(left)
        if is_usual and looks_swapped(left, right, self.max_disparity):
            warn(
                "the pair looks swapped, as it matches far better at negative disparities; give "
                "the left view first, or set min_disparity below zero",
            )
        return others

    def _checked(self, reference: Tensor, views: Mapping[float, Tensor]) -> dict[float, Tensor]:
        others = checked_views(reference, views, "left")
        check_range(self.min_disparity, self.max_disparity, others, reference.shape[3])
        sizes = len(self._labels()), *reference.shape[2:]
        factor = reduction(reference, self._labels()) if self._is_slanted(reference) else 1
        shape = len(reference), *(-(size // -factor) for size in sizes)
        check_fits(
            shape, reference.new_empty(0, dtype=working_dtype(reference.dtype)), _VOLUMES, SHRINK
        )
        return others

    def _disparity(
        self,
        left: Tensor,
        views: dict[float, Tensor],
        lam: Number | None = None,
        init: State | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The map, and where it is valid."""
        found = self._estimate(left, views, lam, partial(self.labelling, init=init)).map
        return found.disparity.to(left.dtype), found.valid

    def _is_slanted(self, left: Tensor) -> bool:
        return self.pipeline == "slanted" and len(left) > 0 and min(left.shape[2:]) >= LEAST_SIDE

    def _estimate(
        self, left: Tensor, views: dict[float, Tensor], lam: Number | None, label: _Label
    ) -> _Estimate:
        if not self._is_slanted(left):
            image = standardised(left.to(working_dtype(left.dtype)))
            views = {t: standardised(view.to(image)) for t, view in views.items()}
            matcher = self._matcher(image, views, self._labels(), is_slanted=False)
            return _Estimate(_labelled(matcher, lam, label), {})
        pyramid = Pyramid(left, views, self._labels())
        factor = pyramid.factor
        if isinstance(lam, Tensor) and lam.shape[2:] == left.shape[2:]:
            lam = reduced(lam, factor)
        coarse = _labelled(self._matcher(*pyramid.at(factor), is_slanted=True), lam, label)
        disparity, valid = pyramid.refined(coarse.disparity, coarse.valid)
        whole = Map(disparity, valid, lambda: enlarged(coarse.confidence(), factor, disparity))
        return _Estimate(whole, pyramid.offsets)

    def _matcher(
        self, image: Tensor, views: dict[float, Tensor], labels: range, is_slanted: bool
    ) -> FlatMatcher:
        return (SlantedMatcher if is_slanted else FlatMatcher)(image, views, labels, self.cost)

    def _labels(self) -> range:
        return range(self.min_disparity, self.max_disparity + 1)

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.pipeline == "slanted":
            put_mark(destination, prefix, "slanted")

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **options: Any
    ) -> None:
        is_marked = take_mark(state_dict, prefix, "slanted", self.pipeline == "slanted")
        self.pipeline = "slanted" if is_marked else "flat"
        if self._has_usual_steps:
            self.labelling.iterations = _STEPS[self.pipeline]
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def extra_repr(self) -> str:
        return f"max_disparity={self.max_disparity}, min_disparity={self.min_disparity}"


def _labelled(matcher: FlatMatcher, lam: Number | None, label: _Label) -> Map:
    matches = matcher.matches()
    p = label(matches.cost, lam=lam, weights=matches.weights, start=matches.guess)
    return matcher.finished(p, matches)
