"""`proxtorch disparity`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._files import check_outputs, read_input
from proxtorch.cli._progress import solver_bar

if TYPE_CHECKING:
    from torch import Tensor


def disparity(
    left: Annotated[Path, typer.Argument(metavar="LEFT", help="The rectified left view.")],
    right: Annotated[Path, typer.Argument(metavar="RIGHT", help="The right view.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="PFM, NPY, or 16-bit PNG of 256 times the value.")
    ],
    max_disparity: Annotated[int | None, typer.Option(show_default="estimated")] = None,
    min_disparity: Annotated[int | None, typer.Option(show_default="0, or estimated")] = None,
    view: Annotated[
        list[str] | None,
        typer.Option(metavar="POSITION=PATH", help="Another view; LEFT is at 0 and RIGHT at 1."),
    ] = None,
    lam: Annotated[float | None, typer.Option(min=0, help="Larger smooths more.")] = None,
    preview: Annotated[Path | None, typer.Option(help="Also write the map in colour.")] = None,
    valid: Annotated[Path | None, typer.Option(help="Also write the validity mask.")] = None,
    truth: Annotated[Path | None, typer.Option(help="Print errors against this map.")] = None,
    truth_scale: Annotated[
        float | None,
        typer.Option(help="What its values are divided by.", show_default="1; 256 if 16-bit"),
    ] = None,
    cloud: Annotated[Path | None, typer.Option(help="Also write a PLY point cloud.")] = None,
    focal: Annotated[float | None, typer.Option(help="For --cloud, in pixels.")] = None,
    baseline: Annotated[float | None, typer.Option(help="For --cloud, in its unit.")] = None,
    offset: Annotated[float, typer.Option(help="For --cloud: add this to each disparity.")] = 0.0,
) -> None:
    """Estimate the left view's disparity from a rectified stereo pair."""
    from proxtorch import Disparity
    from proxtorch._point_cloud import write_point_cloud
    from proxtorch._viz import in_colour
    from proxtorch.io import _disparity_format, write_disparity, write_image

    extra = _parse_views(view or [])
    _disparity_format(output)
    check_outputs([left, right, truth, *extra.values()], [output, preview, valid], cloud)
    if cloud is not None and not all(x is not None and 0 < x < math.inf for x in (focal, baseline)):
        raise ValueError("--cloud needs a positive --focal and --baseline")
    reference, *others = _read_views([left, right, *extra.values()])
    expected = None if truth is None else _read_truth(truth, truth_scale, reference)
    low, high = _search_range(reference, others[0], min_disparity, max_disparity)
    if output.suffix.lower() == ".png" and not 0 <= low <= high <= 255:
        raise ValueError(f"a PNG cannot hold disparities from {low} to {high}; use PFM or NPY")
    layer = Disparity(high, min_disparity=low)
    views = dict(zip(extra, others[1:], strict=True))
    layer._checked(reference, {1.0: others[0], **views})  # before the bar appears
    with solver_bar("matching", layer.labelling) as callback:
        result = layer.solve(reference, others[0], views=views, lam=lam, callback=callback)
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


def _read_views(paths: list[Path]) -> list["Tensor"]:
    """In grey, if any of them is."""
    images = [read_input(path)[0] for path in paths]
    for path, image in zip(paths, images, strict=True):
        _check_size(path, image, images[0], str(paths[0]))
    is_mixed = len({image.shape[1] for image in images}) > 1
    return [image.mean(1, keepdim=True) for image in images] if is_mixed else images


def _read_truth(path: Path, scale: float | None, reference: "Tensor") -> "Tensor":
    from proxtorch.io import read_disparity

    truth = read_disparity(path, scale)[None]
    _check_size(path, truth, reference, "the left view")
    if truth.isnan().all():
        raise ValueError(f"--truth {path} has no known pixels")
    return truth


def _check_size(path: Path, image: "Tensor", reference: "Tensor", name: str) -> None:
    if image.shape[2:] != reference.shape[2:]:
        own, wanted = (f"{x.shape[3]}×{x.shape[2]}" for x in (image, reference))
        raise ValueError(f"{path} is {own} but {name} is {wanted}; they must have one size")


def _search_range(
    left: "Tensor", right: "Tensor", low: int | None, high: int | None
) -> tuple[int, int]:
    from proxtorch.models.stereo import estimate_range

    if high is not None:
        return low or 0, high
    try:
        least, high = estimate_range(left, right)
    except ValueError:
        raise ValueError(
            "too few pixels match to estimate the range; pass --max-disparity"
        ) from None
    if low is None and -least > 2 * max(high, 0):
        raise ValueError(
            f"the pair looks swapped, with disparities from {least} to {high}; give the left view "
            "first, or pass --min-disparity to accept negative ones"
        )
    low = least if low is None else low
    print(f"estimated range: {low} to {high}")
    return low, high
