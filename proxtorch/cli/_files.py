"""The files that commands read and write."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from torch import Tensor

Input = Annotated[Path, typer.Argument(metavar="IN", help="The image to read.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="Where to write: PNG, TIFF, JPEG, PGM, PPM or NPY.")
]
Sigma = Annotated[
    float | None,
    typer.Option(
        min=0, help="The noise's standard deviation, on the scale 0 to 1.", show_default="estimated"
    ),
]


def check_outputs(
    inputs: list[Path | None], images: list[Path | None], *others: Path | None
) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace another file."""
    from proxtorch.io import _depths_for

    taken = [path for path in inputs if path is not None]
    for path in filter(None, [*images, *others]):
        if path in images:
            _depths_for(path)
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not path.resolve().parent.is_dir():
            raise ValueError(f"cannot write {path}: its folder does not exist")
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"{path} is also an input or another output; choose another name")
        taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def read_input(path: Path) -> tuple["Tensor", int]:
    """A batch of one image, and its bits a sample."""
    from proxtorch._checks import check_finite
    from proxtorch.io import _read_with_depth

    image, depth = _read_with_depth(path)
    check_finite(str(path), image, "replace them with numbers")
    return image[None], depth


def write_output(path: Path, image: "Tensor", depth: int) -> None:
    """Write at the input's depth, or the nearest that the format has."""
    from proxtorch.io import _depths_for, write_image

    write_image(path, image, min(_depths_for(path), key=lambda held: abs(held - depth)))


def noise_level(image: "Tensor", sigma: float | None, mask: "Tensor | None" = None) -> float:
    """`sigma` if given, else an estimate that is no less than half an 8-bit level."""
    from proxtorch.metrics import estimate_noise

    if sigma is None:
        sigma = estimate_noise(image, mask).item() if min(image.shape[2:]) > 1 else math.nan
        if math.isnan(sigma):
            raise ValueError("too few adjacent pixels to estimate the noise from; pass --sigma")
        sigma = max(sigma, 0.5 / 255)
        print(f"estimated noise: sigma = {sigma:.4f} ({255 * sigma:.1f} of 255)")
    elif sigma > 1 >= image.max():
        raise ValueError(f"--sigma {sigma:g} exceeds the image's range; divide it by 255")
    return sigma
