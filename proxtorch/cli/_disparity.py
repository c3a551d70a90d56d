"""`proxtorch disparity`."""

import math
import os
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._jobs import Jobs, Target
from proxtorch.cli._models import Weights, check_option, check_weights_input, load_as, refuse
from proxtorch.cli._pairs import TruthScale, as_truth, as_views, search_range
from proxtorch.cli._progress import progress_bar, solver_callback

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from proxtorch import Disparity
    from proxtorch.models.stereo import ContinuousDisparityResult, DisparityResult

Views = dict[float, "Tensor"]
#: A layer, and the `lam` to call it with.
Matcher = tuple["Disparity", Any]
# A misalignment of fewer pixels is as likely to be the estimate's own error.
_WORTH_TELLING = 0.25


def disparity(
    left: Annotated[
        Path, typer.Argument(metavar="LEFT", help="The rectified left view, or a folder of them.")
    ],
    right: Annotated[
        Path,
        typer.Argument(metavar="RIGHT", help="The right view, or a folder with the same names."),
    ],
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
    confidence: Annotated[
        Path | None, typer.Option(help="Also write each pixel's chance of being right.")
    ] = None,
    illumination: Annotated[
        Path | None, typer.Option(help="For continuous: also write the light's ratio, in floats.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Print errors against this map.")] = None,
    truth_scale: TruthScale = None,
    cloud: Annotated[Path | None, typer.Option(help="Also write a PLY point cloud.")] = None,
    focal: Annotated[float | None, typer.Option(help="For --cloud, in pixels.")] = None,
    baseline: Annotated[float | None, typer.Option(help="For --cloud, in its unit.")] = None,
    offset: Annotated[float, typer.Option(help="For --cloud: add this to each disparity.")] = 0.0,
    device: Device = None,
) -> None:
    """Estimate the left view's disparity in a rectified pair."""
    from proxtorch.io._disparity import disparity_format

    extra = _parse_views(view or [])
    _check_options(model, weights, lam, illumination)
    if cloud is not None and not all(x is not None and 0 < x < math.inf for x in (focal, baseline)):
        raise ValueError("--cloud needs a positive --focal and --baseline")
    if not left.is_dir():
        disparity_format(output)
        _check_holds_floats(illumination)
    elif right.is_file():
        raise ValueError(f"{left} is a folder, so {right} must be one too")
    paths = output, preview, valid, confidence, illumination, cloud
    targets = list(map(Target, paths, (".pfm", ".png", ".png", ".png", ".tif", ".ply")))
    jobs = Jobs([left, right, *extra.values(), truth], targets, [weights])
    place = choose_device(device)
    matcher = _matcher_maker(model, weights, lam, place)

    def work(pictures: list[Any], paths: list[Any]) -> None:
        from proxtorch.cli._figures import in_colour
        from proxtorch.io import write_disparity, write_image
        from proxtorch.io._point_cloud import write_point_cloud

        output, preview, valid, confidence, illumination, cloud = paths
        reference, other, *others = as_views(pictures[:-1], place)
        expected = pictures[-1] and as_truth(pictures[-1], truth_scale, reference)
        low, high = search_range(reference, other, min_disparity, max_disparity)
        if output.suffix.lower() == ".png" and not 0 <= low <= high <= 255:
            raise ValueError(f"a PNG cannot hold disparities from {low} to {high}; use PFM or NPY")
        views = dict(zip(extra, others, strict=True))
        result = _match(reference, other, views, matcher(reference, low, high))
        if (furthest := result.misalignment.abs().max().item()) > _WORTH_TELLING:
            print(f"the views' rows were up to {furthest:.2f} pixels apart, and were aligned")
        if confidence is not None:
            write_image(confidence, result.confidence[0])
        if model == "continuous":
            result = _refine(reference, other, views, (low, high), result)
            if illumination is not None:
                write_image(illumination, result.illumination[0], 32)
        found, is_valid = result.x[0].cpu(), result.valid[0].cpu()
        write_disparity(output, found)
        if preview is not None:
            write_image(preview, in_colour(found, low, high))
        if valid is not None:
            write_image(valid, is_valid.float())
        if cloud is not None and focal and baseline:
            write_point_cloud(cloud, found + offset, reference[0].cpu(), is_valid, focal, baseline)
        print(f"wrote {output}: {is_valid.float().mean():.0%} of the pixels are valid")
        if expected is not None:
            print(describe_errors(result.x, expected))

    jobs.run(work)


def _check_options(
    model: str | None, weights: Path | None, lam: float | None, illumination: Path | None
) -> None:
    check_option("--model", model, ("discrete", "continuous", "learned"))
    if illumination is not None and model != "continuous":
        raise ValueError("--illumination needs --model continuous")
    if weights is not None or model == "learned":
        refuse("does not go with learned or saved weights", lam=lam)
    check_weights_input(weights)


def _check_holds_floats(illumination: Path | None) -> None:
    from proxtorch.io._encoding import format_of

    if illumination is not None and 32 not in format_of(illumination).depths:
        raise ValueError(f"--illumination {illumination} must hold floats; use TIFF, PFM or NPY")


def _matcher_maker(
    model: str | None, weights: Path | None, lam: float | None, device: "torch.device"
) -> Callable[["Tensor", int, int], Matcher]:
    """Makes the matcher for a left view and its least and greatest disparity."""
    from proxtorch import Disparity
    from proxtorch.models.stereo._continuous.layer import MATCHER
    from proxtorch.models.stereo._volume import check_ends

    saved = None if weights is None and model != "learned" else _saved(model, weights, device)

    def make(left: "Tensor", low: int, high: int) -> Matcher:
        if saved is None:
            options = MATCHER if model == "continuous" else {}
            return Disparity(high, min_disparity=low, **options).to(device), lam
        if not isinstance(saved, Disparity):
            return saved._layer(high, low), saved._lam(left)
        check_ends(low, high)
        saved.min_disparity, saved.max_disparity = low, high
        return saved, None

    return make


def _saved(model: str | None, weights: Path | None, device: "torch.device") -> Any:
    from proxtorch import Disparity
    from unrolled import LearnedDisparity

    kinds: dict[str, list[type]] = {"learned": [LearnedDisparity], "discrete": [Disparity]}
    allowed = kinds.get(model or "", [Disparity, LearnedDisparity])
    return load_as(weights or "stereo", device, *allowed)


def _match(left: "Tensor", right: "Tensor", views: Views, matcher: Matcher) -> "DisparityResult":
    layer, lam = matcher
    with progress_bar("matching") as show:
        callback = solver_callback(layer.labelling, show)
        return layer.solve(left, right, views=views, lam=lam, callback=callback)


def _refine(
    left: "Tensor", right: "Tensor", views: Views, ends: tuple[int, int], start: "DisparityResult"
) -> "ContinuousDisparityResult":
    from proxtorch import ContinuousDisparity

    layer = ContinuousDisparity(ends[1], min_disparity=ends[0]).to(left.device)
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
        views[position] = Path(os.path.expanduser(path))  # a shell leaves ~ alone after =
    return views
