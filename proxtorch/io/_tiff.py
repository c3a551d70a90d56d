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
from proxtorch.io._voxels import voxel_of

SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
#: What tifffile logs, and reads on, where a stack is cut short.
LOST_PAGES = re.compile("invalid page offset|invalid offset to page|corrupted tag list")
# These kinds of stack are found without the links between their directories, which may be wrong.
_NOT_CHAINED = ("imagej", "stk", "scanimage", "mmstack", "ndtiff")
_UNSPECIFIED, _PREMULTIPLIED, _ALPHA = range(3)
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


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
        is_named = math.prod(sizes) == count and set(axes) <= set("TZC")
        has_extra = page.extrasamples[-1:] == (_UNSPECIFIED,) and pixels.shape[-1] in (2, 4)
        names, is_album = axes if is_named else "", len(parts) == count
        return Raster(pixels, names, is_album, stored, has_extra, voxel_of(tiff))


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
    is_premultiplied = page.extrasamples[-1:] == (_PREMULTIPLIED,) and pixels.shape[-1] in (2, 4)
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
    notes: dict[str, object] = {}
    if channels > 1:
        options["planarconfig"] = "contig"
    if channels in (2, 4):
        options["extrasamples"] = [_UNSPECIFIED if raster.has_extra else _ALPHA]
    if raster.axes:
        notes["axes"] = raster.axes + "YX" + "S" * (channels > 1)
        options["imagej"] = _suits_imagej(raster)
    if (voxel := raster.voxel) is not None:
        notes |= {"spacing": voxel.depth, "unit": voxel.unit}
        options |= {"resolution": (1 / voxel.width, 1 / voxel.height), "resolutionunit": "NONE"}
    # With a description of its shape, a few columns would be read back as channels.
    is_narrow = channels == 1 and pixels.shape[-2] <= 4 and not options.get("imagej")
    plain = pixels[..., 0] if channels == 1 else pixels
    tifffile.imwrite(path, plain, metadata=None if is_narrow else notes, **options)


def _suits_imagej(raster: Raster) -> bool:
    kind, channels = raster.pixels.dtype.name, raster.pixels.shape[-1]
    has_type = kind in _IMAGEJ_TYPES if channels == 1 else (kind, channels) == ("uint8", 3)
    return has_type and re.fullmatch("T?Z?C?", raster.axes) is not None
