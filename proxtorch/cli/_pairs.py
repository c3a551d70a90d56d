"""Reading views that belong together, and their disparity."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._pictures import Picture

if TYPE_CHECKING:
    import torch
    from torch import Tensor

TruthScale = Annotated[
    float | None,
    typer.Option(
        help="What the true map's values are divided by.", show_default="1; 256 if 16-bit"
    ),
]


def as_views(pictures: list[Picture], device: "torch.device") -> list["Tensor"]:
    """In grey, if any of them is."""
    images = [picture.image(device) for picture in pictures]
    for picture, image in zip(pictures, images, strict=True):
        check_size(picture.path, image, images[0], str(pictures[0].path))
    is_mixed = len({image.shape[1] for image in images}) > 1
    return [image.mean(1, keepdim=True) for image in images] if is_mixed else images


def as_truth(picture: Picture, scale: float | None, reference: "Tensor") -> "Tensor":
    from proxtorch.io._disparity import as_disparity

    picture.make_single()
    truth = as_disparity(picture.raster, scale)[None]
    check_size(picture.path, truth, reference, "the left view")
    if truth.isnan().all():
        raise ValueError(f"--truth {picture.path} has no known pixels")
    return truth.to(reference.device)


def check_size(path: Path | str, image: "Tensor", reference: "Tensor", name: str) -> None:
    if image.shape[2:] != reference.shape[2:]:
        own, wanted = (f"{x.shape[3]}×{x.shape[2]}" for x in (image, reference))
        raise ValueError(f"{path} is {own} but {name} is {wanted}; they must have one size")


def search_range(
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
