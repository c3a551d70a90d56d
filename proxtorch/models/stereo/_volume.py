"""Cost volumes from aligned views, and which pixels each view sees."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._checks.arguments import FINITE, check_finite
from proxtorch._checks.memory import check_fits
from proxtorch._runtime.context import working_dtype
from proxtorch.models._inputs import check_image
from proxtorch.models._multilabel.layer import checked_labels
from proxtorch.models.stereo._costs import MatchingCost

#: The right view alone, or each view by its position.
Views = Tensor | Mapping[float, Tensor]
SHRINK = "narrow the disparity range, or scale the images down"
# A view that does not see a pixel still decides, if no other does.
_UNSEEN = 1e-3


def cost_volume(
    reference: Tensor,
    views: Views,
    labels: Tensor | Sequence[float],
    cost: MatchingCost,
    *,
    visible: Mapping[float, Tensor] | None = None,
) -> Tensor:
    """(B, Q, H, W): the cost of each disparity in `labels`, which may be fractions or negative.

    The view at position t matches reference(x) to view(x − t·d), so the right view is at 1. Where
    that leaves the frame, the cost of the last column within it carries on.

    Costs are averaged over the views that see a pixel, as told by `visible`, a (B, 1, H, W) mask
    for each position. Without masks, views on both sides count by the better side, since an
    occlusion mostly hides a pixel from one side only.

    Args:
        reference: (B, C, H, W).
        views: The right view, or a dict of views by position.
        labels: The Q disparities.
        cost: A `MatchingCost`.
        visible: A dict of masks by position.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> stereo.cost_volume(left, right, [2.5, 3.0, 3.5], stereo.PowerCost()).shape
        torch.Size([1, 3, 24, 48])
    """
    others, values = checked_views(reference, views), checked_labels(labels)
    if not isinstance(cost, MatchingCost):
        raise TypeError(f"cost must be a MatchingCost, such as CensusCost(); got {cost!r}")
    if visible is not None and set(visible) != set(others):
        raise ValueError(f"visible must have a mask for each of the positions {list(others)}")
    reference = reference.to(working_dtype(reference.dtype))
    check_range(values[0], values[-1], others, reference.shape[3])
    check_fits((len(reference), len(values), *reference.shape[2:]), reference, 2, SHRINK)
    own = cost.features(reference)
    features = {t: _moved_features(view.to(reference), cost) for t, view in others.items()}
    (position, moved), *more = features.items()
    shifts = [round(position * label) for label in values]
    if not more and shifts == [position * label for label in values]:
        volume = cost._whole_volume(own, moved(0), shifts)
        if volume is not None:
            return volume
    streams = [_costs(own, moved, t, values, cost) for t, moved in features.items()]
    planes = [
        _combined(dict(zip(others, row, strict=True)), visible)
        for row in zip(*streams, strict=True)
    ]
    return torch.stack(planes, 1).to(reference.dtype)


def with_right(right: Tensor, views: Mapping[float, Tensor] | None) -> dict[float, Tensor]:
    if views and 1 in views:
        raise ValueError("position 1 in views is the right view's")
    return {1.0: right, **(views or {})}


def checked_views(reference: Tensor, views: Views, name: str = "reference") -> dict[float, Tensor]:
    others = dict(views) if isinstance(views, Mapping) else {1.0: views}
    if not others:
        raise ValueError("views is empty; give at least one other view")
    check_image(name, reference)
    check_finite(name, reference)
    for position, view in others.items():
        FINITE.check_constant("a view's position", position)
        if position == 0:
            raise ValueError(f"position 0 is the {name} view's own")
        label = "the right view" if position == 1 else f"the view at {position:g}"
        check_image(label, view)
        check_finite(label, view)
        if view.shape != reference.shape:
            raise ValueError(
                f"{label} has shape {tuple(view.shape)} but {name} has {tuple(reference.shape)}; "
                "rectified views must have one size"
            )
    return others


def check_ends(low: int, high: int) -> None:
    for name, value in (("max_disparity", high), ("min_disparity", low)):
        if not isinstance(value, Integral):
            raise TypeError(f"{name} must be an integer, got {value!r}")
    if high <= low:
        raise ValueError(f"max_disparity must be above {low}, got {high}")


def check_range(low: float, high: float, views: Mapping[float, Tensor], width: int) -> None:
    furthest = max(-low, high) * max(map(abs, views))
    if furthest > width - 1:
        raise ValueError(
            f"disparities from {low:g} to {high:g} shift a view by {furthest:g} pixels, but the "
            f"images are only {width} wide; lower max_disparity"
        )


def _moved_features(view: Tensor, cost: MatchingCost) -> Callable[[float], Tensor]:
    """From a fraction of a pixel to the features of the view moved right by that."""

    @cache
    def moved(fraction: float) -> Tensor:
        before = torch.cat([view[..., :1], view[..., :-1]], 3)
        return cost.features(torch.lerp(view, before, fraction) if fraction else view)

    return moved


def _costs(
    own: Tensor,
    moved: Callable[[float], Tensor],
    position: float,
    labels: Sequence[float],
    cost: MatchingCost,
) -> Iterator[tuple[Tensor, slice]]:
    """For each label, the cost of every pixel and the columns that match within the frame."""
    width = own.shape[3]
    for label in labels:
        shift = round(position * label, 6)
        whole = math.floor(shift)
        start, stop = max(whole, 0), min(width + whole, width)
        theirs = moved(round(shift - whole, 6))[..., start - whole : stop - whole]
        plane = cost.compare(own[..., start:stop], theirs)
        yield pad(plane, (start, width - stop), mode="replicate"), slice(start, stop)


def _combined(
    costs: Mapping[float, tuple[Tensor, slice]], visible: Mapping[float, Tensor] | None
) -> Tensor:
    def mean(positions: list[float]) -> tuple[Tensor, Tensor]:
        weights = []
        for position in positions:
            plane, columns = costs[position]
            seen = plane.new_zeros(plane.shape[2])
            seen[columns] = 1
            weights.append(_UNSEEN + (seen if visible is None else seen * visible[position][:, 0]))
        total = sum(weights[1:], weights[0])
        return sum(w * costs[t][0] for w, t in zip(weights, positions, strict=True)) / total, total

    if len(costs) == 1:
        return next(iter(costs.values()))[0]
    sides = [t for t in costs if t < 0], [t for t in costs if t > 0]
    if visible is not None or not all(sides):
        return mean(list(costs))[0]
    (left, sees_left), (right, sees_right) = map(mean, sides)
    return torch.where(sees_left < 1, right, torch.where(sees_right < 1, left, left.minimum(right)))


def visibility(disparity: Tensor, position: float = 1.0) -> Tensor:
    """Which pixels of a (B, 1, H, W) map are in the frame at `position`, and not hidden.

    Args:
        disparity: The reference view's.
        position: That of the other view; the right view is at 1.

    Examples:
        >>> stereo.visibility(torch.tensor([[[[0.0, 0.0, 0.0, 0.0, 2.0, 2.0]]]]))
        tensor([[[[ True,  True, False, False,  True,  True]]]])
    """
    check_image("disparity", disparity)
    if position < 0:
        return visibility(disparity.flip(3), -position).flip(3)
    columns = torch.arange(disparity.shape[3], device=disparity.device)
    landing = columns - position * disparity.detach()
    # A pixel is hidden when one to its right lands no further right than it does.
    ahead = landing.nan_to_num(torch.inf).flip(3).cummin(3).values.flip(3)
    hidden = pad(ahead[..., 1:], (0, 1), value=torch.inf) < landing + 0.25
    return ~hidden & (landing > -0.5) & (landing < len(columns) - 0.5)
