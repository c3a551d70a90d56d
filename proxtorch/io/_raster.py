"""Pixels as a file holds them, and what a file may hold."""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from torch import Tensor

Pixels = NDArray[Any]

_MAX_PIXELS, _LIMIT_VARIABLE = 150_000_000, "PROXTORCH_MAX_PIXELS"


class Unsupported(Exception):
    """A file that may be sound, but is not read. The message follows "cannot read PATH: "."""


class Voxel(NamedTuple):
    depth: float
    height: float
    width: float
    unit: str

    @property
    def sides(self) -> tuple[float, float, float]:
        return self.depth, self.height, self.width


@dataclass(frozen=True)
class Raster:
    #: (..., H, W, C). A stack has leading dimensions, and a C of 2 or 4 ends with alpha or extra.
    pixels: Pixels
    #: The leading dimensions as T, Z and C, if the file names them.
    axes: str = ""
    #: Whether the file holds separate images of one size, rather than a declared stack.
    is_album: bool = False
    #: The samples before a palette, an inversion or a widening made colours of them.
    stored: Pixels | None = None
    #: Whether a second or fourth channel is declared to be something other than alpha.
    has_extra: bool = False
    voxel: Voxel | None = None

    @property
    def count(self) -> int:
        return math.prod(self.pixels.shape[:-3])

    @property
    def depth(self) -> int:
        """8 or 16 bits a sample, or 32 for what only floats can hold."""
        return 32 if self.pixels.dtype.kind == "f" else min(8 * self.pixels.itemsize, 32)

    @property
    def colours(self) -> Pixels:
        return self.pixels[..., : 1 if self.pixels.shape[-1] < 3 else 3]

    @property
    def alpha(self) -> Pixels | None:
        return None if self.pixels.shape[-1] % 2 or self.has_extra else self.pixels[..., -1:]

    @property
    def extra(self) -> Pixels | None:
        return self.pixels[..., -1:] if self.has_extra else None

    @property
    def fits_float32(self) -> bool:
        return np.can_cast(self.pixels.dtype, np.float32)

    def tensor(self, dtype: DTypeLike = np.float32) -> "Tensor":
        """The colours, as (N, C, H, W)."""
        import torch

        slices = self.colours.reshape(-1, *self.colours.shape[-3:])
        return torch.from_numpy(to_floats(slices.transpose(0, 3, 1, 2), dtype))


def full_scale(dtype: DTypeLike) -> int:
    """The sample that counts as 1. A count means the same whether its type is signed or not."""
    dtype = np.dtype(dtype)
    return 2 ** (8 * dtype.itemsize) - 1 if dtype.kind in "iu" else 1


def to_floats(pixels: Pixels, dtype: DTypeLike = np.float32) -> Pixels:
    with np.errstate(over="ignore"):
        values = pixels.astype(dtype, order="C")
    if pixels.dtype.kind in "iu":
        values /= full_scale(pixels.dtype)
    return values


def from_floats(values: Pixels, dtype: DTypeLike) -> Pixels:
    """Integers are rounded, and clipped to their type's range."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    ends = np.iinfo(np.dtype(dtype).name)
    return np.rint(values * full_scale(dtype)).clip(ends.min, ends.max).astype(dtype)


def at_depth(values: Pixels, depth: int) -> Pixels:
    return values if depth == 32 else from_floats(values.clip(0, 1), f"uint{depth}")


def widened(pixels: Pixels, white: int) -> Pixels:
    """Samples from 0 to `white`, spread over the range of 8 or 16 bits."""
    depth = 8 if white < 256 else 16
    if white == 2**depth - 1:
        return pixels.astype(f"uint{depth}")
    return at_depth(pixels / white, depth)


def upright(pixels: Pixels, orientation: int) -> Pixels:
    """(..., H, W, C) as it is meant to be seen, by its EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, -2)
    return np.flip(pixels, -3) if orientation in (3, 4, 7, 8) else pixels


def pixel_limit() -> int:
    text = os.environ.get(_LIMIT_VARIABLE, "").strip()
    try:
        limit = float(text or _MAX_PIXELS)
    except ValueError:
        limit = math.nan
    if not 1 <= limit < math.inf:
        raise Unsupported(f"{_LIMIT_VARIABLE} must be a count, such as 400000000; got {text!r}")
    return int(limit)


def check_header(width: int, height: int, count: int = 1) -> None:
    """Before decoding, since a small file can claim, or unpack to, more than memory holds."""
    if min(width, height, count) < 1:
        raise Unsupported("it has no pixels")
    if width * height * count > pixel_limit():
        raise too_large(f"{width}×{height}" + (f"×{count}" if count > 1 else ""))


def too_large(size: str) -> Unsupported:
    return Unsupported(
        f"it has {size} pixels, and the limit is {pixel_limit():,}; set {_LIMIT_VARIABLE} for more"
    )
