"""An input file, and outputs that are like it."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import numpy as np
    import torch
    from torch import Tensor

    from proxtorch.io._raster import Pixels

KeepAlpha = Annotated[
    bool, typer.Option("--keep-alpha", help="Copy the input's alpha to a PNG or TIFF output.")
]
# No noise takes an image in [0, 1] this far, so such values are in other units.
_BRIGHTEST, _MOST_BELOW_ZERO = 16, 0.4


class Picture:
    """It is decoded without torch, so that a bad file is refused at once."""

    def __init__(self, path: Path) -> None:
        from proxtorch.io._decoding import decode

        self.path, self.raster = path, decode(path)

    @property
    def full_scale(self) -> int:
        """The stored value that counts as 1."""
        from proxtorch.io._raster import full_scale

        return full_scale(self.raster.pixels.dtype)

    @property
    def precision(self) -> "torch.dtype":
        """The floats that hold its samples exactly."""
        import torch

        return torch.float32 if self.raster.fits_float32 else torch.float64

    def values(self, known: "Tensor | None" = None) -> "Tensor":
        """(N, C, H, W) at that precision, on the CPU. Only pixels not `known` may be NaN."""
        from proxtorch._checks.arguments import check_finite

        values = self.raster.tensor(f"f{self.precision.itemsize}")
        seen = values if known is None else values.where(known, 0)
        check_finite(str(self.path), seen, "replace them with numbers, or cover them with a mask")
        return values

    def stack(self) -> "Tensor":
        """(N, C, H, W) in float32, on the CPU."""
        return self.values().float()

    def image(self, device: "torch.device | str" = "cpu") -> "Tensor":
        """A batch of one."""
        self.make_single()
        return self.stack().to(device)

    def make_single(self) -> None:
        from proxtorch.io._decoding import only_image

        self.raster = only_image(self.raster, self.path)

    def check_sigma(self, sigma: float) -> None:
        import numpy as np

        colours, scale = self.raster.colours, self.full_scale
        if sigma > 1 and (scale > 1 or np.nanmax(np.abs(colours)) <= 1):
            own = f", or by {scale} if it counts the file's own" if scale > 255 else ""
            advice = f"divide it by 255 if it counts 8-bit levels{own}"
            raise ValueError(f"--sigma {sigma:g} exceeds the image's range; {advice}")

    def write_result(self, path: Path, stack: "Tensor", keep_alpha: bool) -> None:
        """In this file's type, or the nearest that the format has."""
        import numpy as np

        from proxtorch._checks.arguments import check_finite
        from proxtorch.io._encoding import format_of
        from proxtorch.io._raster import from_floats, to_floats

        check_finite("the result", stack)
        dtype, holds_four = self._type_for(path), format_of(path).has_alpha
        if dtype.kind == "u" and self.raster.pixels.dtype.kind in "if":
            is_negative = (stack < 0).float().mean() > _MOST_BELOW_ZERO or stack.min() < -1
            if is_negative or stack.max() > _BRIGHTEST or (self.full_scale > 1 and stack.min() < 0):
                advice = "TIFF or NPY keeps them"
                warnings.warn(f"{path} clips the values outside [0, 1]; {advice}", stacklevel=1)
        pixels = from_floats(stack.movedim(1, -1).numpy(), dtype)
        alpha, extra = self.raster.alpha, self.raster.extra
        last = None
        if alpha is not None and keep_alpha and holds_four:
            last = alpha
        elif alpha is not None and to_floats(alpha).min() < 1:
            advice = "--keep-alpha copies it to a PNG or TIFF"
            warnings.warn(f"{path} drops the input's transparency; {advice}", stacklevel=1)
        elif extra is not None and _is_tiff(path):
            last = extra
            warnings.warn(f"{path} has the input's extra channel as it was", stacklevel=1)
        elif extra is not None:
            warnings.warn(f"{path} drops the input's extra channel; TIFF keeps it", stacklevel=1)
        if last is not None:
            last = from_floats(to_floats(last, np.float64), dtype)
            pixels = np.concatenate([pixels, last.reshape(*pixels.shape[:-1], 1)], -1)
        self._write(path, pixels, has_extra=last is not None and extra is not None)

    def write_map(self, path: Path, stack: "Tensor") -> None:
        """Values in [0, 1] for each of this file's images."""
        from proxtorch.io._images import as_pixels

        self._write(path, as_pixels("the result", stack, _nearest_depth(path, 8)))

    def _type_for(self, path: Path) -> "np.dtype[np.generic]":
        import numpy as np

        own = self.raster.pixels.dtype.newbyteorder("=")
        # An NPY of unsigned integers comes back as floats in [0, 1].
        is_kept = _is_tiff(path) or (path.suffix.lower() == ".npy" and own.kind != "u")
        if is_kept and own.name not in ("bool", "float16"):
            return own
        depth = _nearest_depth(path, self.raster.depth)
        return np.dtype("float32" if depth == 32 else f"uint{depth}")

    def _write(self, path: Path, pixels: "Pixels", has_extra: bool = False) -> None:
        from proxtorch.io._encoding import encode
        from proxtorch.io._raster import Raster

        own = self.raster
        pixels = pixels.reshape(*own.pixels.shape[:-1], -1)
        encode(path, Raster(pixels, own.axes, has_extra=has_extra, voxel=own.voxel))


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _nearest_depth(path: Path, depth: int) -> int:
    from proxtorch.io._encoding import format_of

    return min(format_of(path).depths, key=lambda held: abs(held - depth))
