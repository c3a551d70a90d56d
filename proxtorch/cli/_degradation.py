"""`--blur`, `--boundary` and `--mask`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._models import check_option, refuse
from proxtorch.cli._pictures import Picture

if TYPE_CHECKING:
    from torch import Tensor

_BOUNDARIES = ("unknown", "reflect", "periodic")
_WIDEST_BLUR = 100

Blur = Annotated[
    str | None,
    typer.Option(help="Undo this blur: a Gaussian's deviation in pixels, or a kernel's file."),
]
Boundary = Annotated[
    str | None,
    typer.Option(
        help=f"What --blur saw beyond the border: {', '.join(_BOUNDARIES)}.",
        show_default=_BOUNDARIES[0],
    ),
]
Mask = Annotated[Path | None, typer.Option(help="An image that is black where pixels are missing.")]


class Blurring:
    """Making it checks the options and reads the kernel's file, which needs no torch."""

    def __init__(self, blur: str | None, boundary: str | None) -> None:
        check_option("--boundary", boundary, _BOUNDARIES)
        if blur is None:
            refuse("needs --blur", boundary=boundary)
        spread = None if blur is None else _parse_blur(blur)
        self.file = spread if isinstance(spread, Path) else None
        self._spread = Picture(spread) if isinstance(spread, Path) else spread
        self._boundary = boundary or _BOUNDARIES[0]

    def options(self, model: str | None) -> dict[str, object]:
        """Those that give this model's layer the blur, if there is one."""
        if self._spread is None:
            return {}
        tol = 1e-4 if model == "nltv" else 1e-3
        return {"blur": _kernel(self._spread), "boundary": self._boundary, "tol": tol}


def known_pixels(mask: Picture | None, image: Picture, is_volume: bool = False) -> "Tensor | None":
    """(N, 1, H, W). Only a volume can do without a whole slice."""
    if mask is None:
        return None
    known, count = mask.stack().amax(1, keepdim=True) > 0, image.raster.count
    own, wanted = ("{1}×{0}".format(*x.raster.pixels.shape[-3:-1]) for x in (mask, image))
    if own != wanted:
        raise ValueError(
            f"--mask {mask.path} is {own} but the image is {wanted}; they must have one size"
        )
    if len(known) not in (1, count):
        raise ValueError(f"--mask {mask.path} has {len(known)} slices but IN has {count}")
    if not (known.any() if is_volume else known.flatten(1).any(1).all()):
        where = " in a slice" if known.any() else ""
        raise ValueError(f"--mask {mask.path} is all black{where}, which leaves no pixel known")
    return known.expand(count, -1, -1, -1)


def _parse_blur(text: str) -> float | Path:
    try:
        deviation = float(text)
    except ValueError:
        if not (text and Path(text).exists()) and not Path(text).suffix[1:].isalpha():
            raise ValueError(
                f"--blur must be a number, such as 1.5, or a kernel's file; got {text!r}"
            ) from None
        return Path(text)
    if not 0 < deviation <= _WIDEST_BLUR:
        raise ValueError(f"--blur must be above 0 and at most {_WIDEST_BLUR}, got {text}")
    return deviation


def _kernel(blur: Picture | float) -> "Tensor":
    """A kernel that sums to 1."""
    import torch

    if isinstance(blur, Picture):
        kernel = blur.image()[0].mean(0)
        if not kernel.sum() > 0:
            raise ValueError(f"--blur {blur.path} must have a positive sum")
    else:
        reach = math.ceil(3 * blur)
        line = (-(torch.arange(-reach, reach + 1).double() / blur).square() / 2).exp()
        kernel = torch.outer(line, line).float()
    return kernel / kernel.sum()
