"""TIFF images and stacks."""

import math
import re
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from proxtorch.io._raster import (
    Pixels,
    Raster,
    Unsupported,
    at_depth,
    check_header,
    to_floats,
    upright,
    widened,
)

SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
#: What tifffile logs, and reads on, where a stack is cut short.
LOST_PAGES = re.compile("invalid page offset|invalid offset to page|corrupted tag list")
# These kinds of stack are found without the links between their directories, which may be wrong.
_NOT_CHAINED = ("imagej", "stk", "scanimage", "mmstack", "ndtiff")


def read(file: BinaryIO) -> Raster:
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        first, page = tiff.series[0], tiff.series[0].keyframe
        # Pages that were appended one by one are a series each.
        parts = [s for s in tiff.series if (s.shape, s.dtype) == (first.shape, first.dtype)]
        if len(parts) < sum(not series.keyframe.is_reduced for series in tiff.series):
            warnings.warn("a TIFF's pages differ; only those like the first are read", stacklevel=2)
        planes, _, height, width, samples = page.shaped
        count = len(parts) * math.prod(first.shape) // max(planes * height * width * samples, 1)
        check_header(width, height, count)
        if count == 1 or first.kind not in _NOT_CHAINED:
            _check_directories(tiff)
        is_grey = _photometric(page) == "MINISBLACK" and planes * samples == 1
        if is_grey and tiff.is_shaped and first.ndim == 3 and 1 < width <= 4 and not parts[1:]:
            _check_whole(parts, tiff.filehandle.size)
            return Raster(first.asarray())  # an (H, W, C) array, saved with a page for each row
        if planes * samples > 4 + (_photometric(page) == "SEPARATED"):
            raise Unsupported(f"it has {planes * samples} channels, and at most 4 are read")
        _check_whole(parts, tiff.filehandle.size)
        stored = np.stack([part.asarray() for part in parts]) if parts[1:] else first.asarray()
        pixels = np.moveaxis(stored.reshape(-1, *page.shaped), 1, -1)
        turn = page.tags.valueof("Orientation", 1)
        stored = upright(pixels.reshape(count, height, width, -1), turn)
        pixels = _as_grey_or_rgb(stored, page)
        axes = first.axes.partition("Y")[0].removesuffix("S")
        sizes = first.shape[: len(axes)]
        if math.prod(sizes) == count:
            pixels = pixels.reshape(*sizes, *pixels.shape[1:])
        is_named = tiff.is_imagej and math.prod(sizes) == count and set(axes) <= set("TZC")
        return Raster(pixels, axes if is_named else "", len(parts) == count, stored)


def _check_directories(tiff: Any) -> None:
    """In a directory that is cut short, tifffile takes the last bytes for the link to the next."""
    form, file, seen = tiff.tiff, tiff.filehandle, {0}
    offset = tiff.pages.first.offset
    while offset not in seen:
        seen.add(offset)
        file.seek(offset)
        (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
        file.seek(offset + form.tagnosize + tags * form.tagsize)
        (offset,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))


def _check_whole(parts: list[Any], size: int) -> None:
    """Some codecs decode a strip that is cut short, and fill in the rest."""
    for page in (page for part in parts for page in part.pages if page is not None):
        if any(a + b > size for a, b in zip(page.dataoffsets, page.databytecounts, strict=True)):
            raise EOFError


def _photometric(page: Any) -> str:
    name = getattr(page.photometric, "name", "unknown")
    # The JPEG decoder has already converted it.
    return "RGB" if name == "YCBCR" and page.compression in (6, 7) else name


def _as_grey_or_rgb(pixels: Pixels, page: Any) -> Pixels:
    name = _photometric(page)
    if name == "PALETTE":
        table = page.colormap.T
        table = table if table.max() < 256 else table >> 8  # some writers store 8 bits
        return table.astype(np.uint8)[pixels[..., 0].astype(np.intp)]
    if name not in ("MINISBLACK", "MINISWHITE", "RGB", "SEPARATED", "CFA", "LINEAR_RAW"):
        raise Unsupported(f"its colour space is {name}; convert it to RGB")
    if pixels.dtype.kind in "bu" and page.bitspersample in range(1, 16):
        pixels = widened(pixels, 2**page.bitspersample - 1)
    is_premultiplied = page.extrasamples[-1:] == (1,) and pixels.shape[-1] in (2, 4)
    if pixels.dtype.kind not in "uf" or not (
        is_premultiplied or name in ("MINISWHITE", "SEPARATED")
    ):
        return pixels
    values = to_floats(pixels)
    if name == "SEPARATED":
        if values.shape[-1] < 4:
            raise Unsupported("its inks are not CMYK; convert it to RGB")
        colours = (1 - values[..., :3]) * (1 - values[..., 3:4])
        values = np.concatenate([colours, values[..., 4:]], -1)
    elif name == "MINISWHITE":
        values[..., 0] = 1 - values[..., 0]
    else:
        values[..., :-1] /= np.where(values[..., -1:] > 0, values[..., -1:], 1)
    return at_depth(values, Raster(pixels).depth)


def write(path: Path, raster: Raster) -> None:
    import tifffile

    pixels, channels = raster.pixels, raster.pixels.shape[-1]
    options: dict[str, Any] = {"photometric": "rgb" if channels > 2 else "minisblack"}
    if channels > 1:
        options["planarconfig"] = "contig"
    elif pixels.shape[-2] <= 4:
        options["metadata"] = None  # or the few columns would be read back as channels
    if raster.alpha is not None:
        options["extrasamples"] = ["unassalpha"]
    elif raster.axes and (channels == 1 or raster.depth == 8):  # ImageJ has no other colour
        options |= {"imagej": True, "metadata": {"axes": raster.axes + "YX" + "S" * (channels > 1)}}
    tifffile.imwrite(path, pixels[..., 0] if channels == 1 else pixels, **options)
