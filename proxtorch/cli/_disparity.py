"""`proxtorch disparity`."""

import math
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._files import check_outputs
from proxtorch.cli._models import Weights, load_as, refuse
from proxtorch.cli._pairs import TruthScale, read_truth, read_views, search_range
from proxtorch.cli._progress import progress_bar, solver_bar

if TYPE_CHECKING:
    from torch import Tensor

    from proxtorch import Disparity
    from proxtorch.models.stereo import ContinuousDisparityResult, DisparityResult

Views = dict[float, "Tensor"]


def disparity(
    left: Annotated[Path, typer.Argument(metavar="LEFT", help="The rectified left view.")],
    right: Annotated[Path, typer.Argument(metavar="RIGHT", help="The right view.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="PFM, NPY, or 16-bit PNG of 256 times the value.")
    ],
    model: Annotated[
        str | None,
        typer.Option(
            help="discrete; learned; or continuous, which refines under changing light.",
            show_default="discrete",
        ),
    ] = None,
    weights: Weights = None,
    max_disparity: Annotated[int | None, typer.Option(show_default="estimated")] = None,
    min_disparity: Annotated[int | None, typer.Option(show_default="0, or estimated")] = None,
    view: Annotated[
        list[str] | None,
        typer.Option(metavar="POSITION=PATH", help="Another view; LEFT is at 0 and RIGHT at 1."),
    ] = None,
    lam: Annotated[float | None, typer.Option(min=0, help="Larger smooths more.")] = None,
    preview: Annotated[Path | None, typer.Option(help="Also write the map in colour.")] = None,
    valid: Annotated[Path | None, typer.Option(help="Also write the validity mask.")] = None,
    illumination: Annotated[
        Path | None, typer.Option(help="For continuous: also write the light's ratio, in floats.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Print errors against this map.")] = None,
    truth_scale: TruthScale = None,
    cloud: Annotated[Path | None, typer.Option(help="Also write a PLY point cloud.")] = None,
    focal: Annotated[float | None, typer.Option(help="For --cloud, in pixels.")] = None,
    baseline: Annotated[float | None, typer.Option(help="For --cloud, in its unit.")] = None,
    offset: Annotated[float, typer.Option(help="For --cloud: add this to each disparity.")] = 0.0,
) -> None:
    """Estimate the left view's disparity from a rectified stereo pair."""
    from proxtorch._point_cloud import write_point_cloud
    from proxtorch._viz import in_colour
    from proxtorch.io import _disparity_format, write_disparity, write_image

    extra = _parse_views(view or [])
    _disparity_format(output)
    _check_model(model, illumination)
    outputs = [output, preview, valid, illumination]
    check_outputs([left, right, truth, weights, *extra.values()], outputs, cloud)
    if cloud is not None and not all(x is not None and 0 < x < math.inf for x in (focal, baseline)):
        raise ValueError("--cloud needs a positive --focal and --baseline")
    reference, *others = read_views([left, right, *extra.values()])
    expected = None if truth is None else read_truth(truth, truth_scale, reference)
    low, high = search_range(reference, others[0], min_disparity, max_disparity)
    if output.suffix.lower() == ".png" and not 0 <= low <= high <= 255:
        raise ValueError(f"a PNG cannot hold disparities from {low} to {high}; use PFM or NPY")
    views = dict(zip(extra, others[1:], strict=True))
    result = _match(
        reference, others[0], views, _matcher(model, weights, lam, reference, low, high)
    )
    if model == "continuous":
        result = _refine(reference, others[0], views, (low, high), result)
        if illumination is not None:
            write_image(illumination, result.illumination[0], 32)
    write_disparity(output, result.x[0])
    if preview is not None:
        write_image(preview, in_colour(result.x[0], low, high))
    if valid is not None:
        write_image(valid, result.valid[0].float())
    if cloud is not None and focal and baseline:
        write_point_cloud(
            cloud, result.x[0] + offset, reference[0], result.valid[0], focal, baseline
        )
    print(f"wrote {output}: {result.valid.float().mean():.0%} of the pixels are valid")
    if expected is not None:
        print(describe_errors(result.x, expected))


def _check_model(model: str | None, illumination: Path | None) -> None:
    from proxtorch._checks import check_choice
    from proxtorch.io import _depths_for

    check_choice("--model", model or "discrete", ("discrete", "continuous", "learned"))
    if illumination is not None and model != "continuous":
        raise ValueError("--illumination needs --model continuous")
    if illumination is not None and 32 not in _depths_for(illumination):
        raise ValueError(f"--illumination {illumination} must hold floats; use TIFF, PFM or NPY")


def _matcher(
    model: str | None, weights: Path | None, lam: float | None, left: "Tensor", low: int, high: int
) -> tuple["Disparity", Any]:
    """A layer, and the `lam` to call it with."""
    from proxtorch import Disparity
    from proxtorch.models.stereo._continuous.layer import MATCHER
    from proxtorch.models.stereo._volume import check_ends
    from unrolled import LearnedDisparity

    if weights is None and model != "learned":
        return Disparity(high, min_disparity=low, **(MATCHER if model == "continuous" else {})), lam
    refuse("does not go with learned or saved weights", lam=lam)
    kinds: dict[str, list[type]] = {"learned": [LearnedDisparity], "discrete": [Disparity]}
    allowed = kinds.get(model or "", [Disparity, LearnedDisparity])
    saved = load_as(weights or "stereo", *allowed)
    if isinstance(saved, LearnedDisparity):
        return saved._layer(high, low), saved._lam(left)
    check_ends(low, high)
    saved.min_disparity, saved.max_disparity = low, high
    return saved, None


def _match(
    left: "Tensor", right: "Tensor", views: Views, matcher: tuple["Disparity", Any]
) -> "DisparityResult":
    layer, lam = matcher
    layer._checked(left, {1.0: right, **views})  # before the bar appears
    with solver_bar("matching", layer.labelling) as callback:
        return layer.solve(left, right, views=views, lam=lam, callback=callback)


def _refine(
    left: "Tensor", right: "Tensor", views: Views, ends: tuple[int, int], start: "DisparityResult"
) -> "ContinuousDisparityResult":
    from proxtorch import ContinuousDisparity

    layer = ContinuousDisparity(ends[1], min_disparity=ends[0])
    done, steps = count(1), layer.linearisations * (layer.iterations or 1)
    with progress_bar("refining") as show:
        return layer.solve(
            left,
            right,
            start=start.x,
            valid=start.valid,
            views=views,
            callback=lambda _: show(next(done) / steps),
        )


def describe_errors(found: "Tensor", truth: "Tensor") -> str:
    from proxtorch.metrics import bad_pixels, disparity_error

    bad = (f"bad-{limit} {bad_pixels(found, truth, limit).item():.2f} %" for limit in (1, 2))
    return f"mean error {disparity_error(found, truth).item():.3f} px, {', '.join(bad)}"


def _parse_views(texts: list[str]) -> dict[float, Path]:
    views: dict[float, Path] = {}
    for text in texts:
        number, _, path = text.partition("=")
        try:
            position = float(number)
        except ValueError:
            position = math.nan
        if not (path and math.isfinite(position)):
            raise ValueError(f"--view must be POSITION=PATH, such as 0.5=middle.png; got {text!r}")
        if position in (0, 1, *views):
            raise ValueError(f"--view {text}: position {position:g} is taken")
        views[position] = Path(path)
    return views
