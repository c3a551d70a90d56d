"""The recommended stereo pipeline."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxtorch._checks import Number
from proxtorch._context import is_readable, working_dtype
from proxtorch._library import one_operation
from proxtorch._memory import check_fits
from proxtorch._snapshot import snapshot
from proxtorch._warnings import warn
from proxtorch.models._multilabel.layer import MultiLabel
from proxtorch.models.stereo._aggregation import aggregate
from proxtorch.models.stereo._confidence import clues, confidence, lead_over_rivals
from proxtorch.models.stereo._costs import MatchingCost
from proxtorch.models.stereo._default_cost import BlendedCost, edge_weights, standardised
from proxtorch.models.stereo._pipelines import HasPipeline
from proxtorch.models.stereo._pyramid import LEAST_SIDE, Pyramid, reduced, reduction
from proxtorch.models.stereo._range import looks_swapped
from proxtorch.models.stereo._readout import median_label, refined
from proxtorch.models.stereo._repair import agree, fill_from_background, seen_from
from proxtorch.models.stereo._surfaces import along_planes
from proxtorch.models.stereo._volume import (
    SHRINK,
    check_ends,
    check_range,
    checked_views,
    cost_volume,
    with_right,
)
from proxtorch.solvers._driver import Callback, Result, State

# All were tuned on the training scenes. The pairs are `aggregate`'s reach and contrast.
_MATCHING, _VOTING = (8.0, 0.11), (6.0, 0.1)
_LEAST_WEIGHT = 0.05
# The cost of leaving the background's disparity in a hole: per pixel of disparity, up to this many.
_PULL, _PULL_REACH = 0.005, 4
_STEPS, _VOLUMES = 20, 8
_FORWARDED = ("lam", "iterations", "tol", "max_iter")


@dataclass(frozen=True, kw_only=True)
class DisparityResult(Result):
    """Its diagnostics and its state are those of the labelling, which may be on reduced images.

    Example:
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


class _Matches(NamedTuple):
    #: The standardised reference view.
    image: Tensor
    cost: Tensor
    #: The penalty's weights, which are low across the image's edges.
    weights: Tensor
    #: Each pixel's best label, with the holes filled; and which are not holes.
    guess: Tensor
    valid: Tensor
    #: By how much the best label's cost was below its rivals'.
    lead: Tensor


class _Labelled(NamedTuple):
    disparity: Tensor
    valid: Tensor
    lead: Tensor


class _Estimate(NamedTuple):
    disparity: Tensor
    valid: Tensor
    #: By position. It is empty if the views were not aligned.
    offsets: dict[float, Tensor]
    #: Gathers what the confidence is judged by.
    evidence: Callable[[], list[Tensor]]


#: From the costs and the labelling's other arguments to the probabilities.
_Label = Callable[..., Tensor]


class Disparity(HasPipeline):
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
        iterations: The labelling's steps, by default 20. Give `tol` instead to run it to that
            duality gap, for at most `max_iter` steps; but train with fixed steps.
        tol: The duality gap to run to.
        max_iter: The most steps of such a run.
        learn: `("lam",)` makes it trainable.

    Example:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> proxtorch.Disparity(7)(left, right).median().round()
        tensor(3.)
    """

    #: By how many labels two views may differ and still agree.
    _leeway = 1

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
        super().__init__(pipeline)
        check_ends(min_disparity, max_disparity)
        self.min_disparity, self.max_disparity = int(min_disparity), int(max_disparity)
        self.cost = BlendedCost() if cost is None else cost
        steps = _STEPS if iterations is None and tol is None else iterations
        stop = {"iterations": steps, "tol": 1e-2 if tol is None else tol, "max_iter": max_iter}
        self.labelling = MultiLabel(lam, "linear", learn=learn, **stop)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.labelling, name) if name in _FORWARDED else super().__getattr__(name)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FORWARDED:
            setattr(self.labelling, name, value)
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

        found = self._estimate(left, self._with_right(left, right, views), lam, label)
        x = found.disparity.to(left.dtype)
        with torch.no_grad():
            sureness = confidence(found.evidence()).to(x)
        offset = found.offsets.get(1, torch.zeros_like(x)).to(x)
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
        found = self._estimate(left, views, lam, partial(self.labelling, init=init))
        return found.disparity.to(left.dtype), found.valid

    def _is_slanted(self, left: Tensor) -> bool:
        return self.pipeline == "slanted" and len(left) > 0 and min(left.shape[2:]) >= LEAST_SIDE

    def _estimate(
        self, left: Tensor, views: dict[float, Tensor], lam: Number | None, label: _Label
    ) -> _Estimate:
        if not self._is_slanted(left):
            flat = self._labelled(left, views, lam, label)
            return _Estimate(
                flat.disparity, flat.valid, {}, partial(_flat_evidence, left, views, flat)
            )
        pyramid, coarse = Pyramid(left, views, self._labels()), snapshot(self)
        reference, others, labels = pyramid.at(factor := pyramid.factor)
        coarse.min_disparity, coarse.max_disparity = labels[0], labels[-1]
        if isinstance(lam, Tensor) and lam.shape[2:] == left.shape[2:]:
            lam = reduced(lam, factor)
        start = coarse._labelled(reference, others, lam, label)
        fit, valid = pyramid.refined(start.disparity, start.valid)
        evidence = partial(clues, left, fit, valid, start.disparity, start.lead, factor)
        return _Estimate(fit.disparity, valid, pyramid.offsets, evidence)

    def _labelled(
        self, left: Tensor, views: dict[float, Tensor], lam: Number | None, label: _Label
    ) -> _Labelled:
        matches = self._match(left, views)
        p = label(matches.cost, lam=lam, weights=matches.weights, start=matches.guess)
        return _Labelled(*self._read_out(p, matches), matches.lead)

    def _match(self, left: Tensor, views: dict[float, Tensor]) -> _Matches:
        image, views, raw = self._raw_cost(left, views)
        cost = smoothed_cost(raw, image)
        best = best_label(cost)
        agreed = self._agreed(views, raw, best, self._leeway)
        del raw
        return with_holes_filled(image, cost, best, self._trusted(image, cost, best, agreed))

    def _raw_cost(
        self, left: Tensor, views: dict[float, Tensor]
    ) -> tuple[Tensor, dict[float, Tensor], Tensor]:
        """The standardised reference view, the standardised others, and their costs."""
        image = standardised(left.to(working_dtype(left.dtype)))
        views = {t: standardised(view.to(image)) for t, view in views.items()}
        return image, views, cost_volume(image, views, self._labels(), self.cost)

    def _labels(self) -> range:
        return range(self.min_disparity, self.max_disparity + 1)

    def _agreed(self, views: dict[float, Tensor], raw: Tensor, best: Tensor, leeway: int) -> Tensor:
        labels, agreed = self._labels(), torch.zeros_like(best, dtype=torch.bool)
        # The furthest view on each side is the hardest test, and sees what the other side cannot.
        for t in filter(None, (min(0, *views), max(0, *views))):
            theirs = best_label(smoothed_cost(seen_from(raw, labels, t), views[t]))
            agreed |= agree(best + labels[0], theirs + labels[0], t, leeway)
        return agreed

    def _trusted(self, image: Tensor, cost: Tensor, best: Tensor, agreed: Tensor) -> Tensor:
        """Which matches to keep. The learned model overrides this."""
        return agreed

    def _read_out(self, p: Tensor, matches: _Matches) -> tuple[Tensor, Tensor]:
        votes = aggregate(p, matches.image, *_VOTING)
        label = median_label(votes)
        valid = matches.valid & ((label - matches.guess).abs() <= 1)
        return refined(votes, matches.cost, label, valid) + self.min_disparity, valid

    def extra_repr(self) -> str:
        return f"max_disparity={self.max_disparity}, min_disparity={self.min_disparity}"


def _flat_evidence(left: Tensor, views: dict[float, Tensor], flat: _Labelled) -> list[Tensor]:
    image, *others = (standardised(x.to(flat.disparity)) for x in (left, *views.values()))
    fit = along_planes(image, dict(zip(views, others, strict=True)), flat.disparity, flat.valid)
    return clues(left, fit, flat.valid, flat.disparity, flat.lead, 1)


def smoothed_cost(raw: Tensor, image: Tensor) -> Tensor:
    return aggregate(raw, image, *_MATCHING)


def with_holes_filled(image: Tensor, cost: Tensor, best: Tensor, valid: Tensor) -> _Matches:
    guess, lead = fill_from_background(best.to(image), valid), lead_over_rivals(cost, best)
    distance = (torch.arange(cost.shape[1], device=image.device)[:, None, None] - guess).abs_()
    cost = torch.where(valid, cost, distance.clamp_max_(_PULL_REACH).mul_(_PULL))
    return _Matches(image, cost, edge_weights(image.detach(), _LEAST_WEIGHT), guess, valid, lead)


def best_label(cost: Tensor) -> Tensor:
    return cost.detach().min(1, keepdim=True).indices
