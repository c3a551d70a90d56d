"""From a file to its pixels. The content tells the format, whatever the name."""

import io
import logging
import math
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from proxtorch._runtime.warnings import warn
from proxtorch.io import _netpbm, _tiff
from proxtorch.io._atomic import PathLike
from proxtorch.io._raster import (
    Pixels,
    Raster,
    Unsupported,
    check_header,
    pixel_limit,
    too_large,
    upright,
)

_ORIENTATION, _PNG_GREY = 0x0112, 0


def decode(path: PathLike) -> Raster:
    with open(path, "rb") as file, _decoder_errors() as errors:
        try:
            raster = _by_content(file if file.seekable() else io.BytesIO(file.read()))
            if any(map(_tiff.LOST_PAGES.search, errors)):
                raise EOFError
            _check_samples(raster.pixels.dtype)
        except Unsupported as error:
            raise ValueError(f"cannot read {path}: {error}") from None
        except MemoryError:
            raise MemoryError(f"cannot read {path}: there is not enough memory") from None
        except Exception as error:  # each decoder has exceptions of its own
            raise ValueError(
                f"cannot read {path}: it is truncated, damaged or not an image"
            ) from error
    if errors:
        warnings.warn(f"{path} has damaged metadata: {errors[0]}", stacklevel=2)
    return raster


def decode_one(path: PathLike) -> Raster:
    return only_image(decode(path), path)


def only_image(raster: Raster, path: PathLike) -> Raster:
    """With pixels of shape (H, W, C)."""
    if raster.count > 1:
        if not raster.is_album:
            raise ValueError(f"{path} must hold one image, but is a stack of {raster.count}")
        warn(f"only the first of {raster.count} pages of {path} is read")
    stored = (
        None if raster.stored is None else raster.stored.reshape(-1, *raster.stored.shape[-3:])[0]
    )
    pixels = raster.pixels.reshape(-1, *raster.pixels.shape[-3:])[0]
    return Raster(pixels, stored=stored, has_extra=raster.has_extra)


@contextmanager
def _decoder_errors() -> Iterator[list[str]]:
    """Silences the decoders' logs, and keeps their errors.

    libpng remarks on every interlaced file, and tifffile only logs that pages are missing.
    """
    errors, thread = [], threading.get_ident()

    def is_anothers(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return record.thread != thread

    loggers = [logging.getLogger(name) for name in ("imagecodecs", "tifffile")]
    for logger in loggers:
        logger.addFilter(is_anothers)
    try:
        yield errors
    finally:
        for logger in loggers:
            logger.removeFilter(is_anothers)


def _by_content(file: BinaryIO) -> Raster:
    start = file.read(8)
    file.seek(0)
    if not start:
        raise Unsupported("it is empty")
    if start.startswith(_tiff.SIGNATURES):
        return _tiff.read(file)
    if start.startswith(_netpbm.SIGNATURES):
        return _netpbm.read(file)
    if start.startswith(b"\x93NUMPY"):
        return Raster(_npy(file))
    return _png(file) if start.startswith(b"\x89PNG") else Raster(np.atleast_3d(_other(file)))


def _check_samples(dtype: np.dtype[np.generic]) -> None:
    # NumPy's default integer says nothing about its range, so it has no full scale.
    if dtype.kind not in "biuf" or (dtype.kind == "i" and dtype.itemsize > 4):
        raise Unsupported(f"it must hold floats, or integers of up to 32 bits, got {dtype}")


def _png(file: BinaryIO) -> Raster:
    import imagecodecs  # Pillow would drop 16-bit colour to 8 bits

    kind, width, height, bits, colours = struct.unpack(">12x4sIIBB", file.read(26))
    if kind != b"IHDR":
        raise ValueError("no header")
    check_header(width, height)
    file.seek(0)
    content = file.read()
    pixels = upright(np.atleast_3d(imagecodecs.png_decode(content)), _png_orientation(content))
    is_widened = colours == _PNG_GREY and bits < 8
    return Raster(pixels, stored=pixels // (255 // (2**bits - 1)) if is_widened else None)


def _png_orientation(content: bytes) -> int:
    if b"eXIf" not in content:
        return 1
    from PIL import Image, PngImagePlugin

    try:
        exif = Image.Exif()
        exif.load(PngImagePlugin.PngImageFile(io.BytesIO(content)).info.get("exif", b""))
        return exif.get(_ORIENTATION, 1)
    except (OSError, SyntaxError, ValueError, struct.error):  # the pixels are still good
        return 1


def _npy(file: BinaryIO) -> Pixels:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (
        npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    )(file)
    _check_samples(dtype)
    if len(shape) < 2:
        raise Unsupported(f"it must hold an (H, W) or (H, W, C) image, got shape {shape}")
    shape = shape if len(shape) > 2 and 1 <= shape[-1] <= 4 else (*shape, 1)
    check_header(shape[-2], shape[-3], math.prod(shape[:-3]))
    file.seek(0)
    return np.load(file, allow_pickle=False).reshape(shape)


def _other(file: BinaryIO) -> Pixels:
    from PIL import Image, ImageOps

    # Pillow warns, and at twice the size refuses, by a limit of its own.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            opened = Image.open(file)
        except Image.DecompressionBombError:
            most = 2 * (Image.MAX_IMAGE_PIXELS or 0)
            if most >= pixel_limit():
                raise too_large(f"over {most:,}") from None
            raise Unsupported(f"this format's limit is {most:,} pixels; use PNG or TIFF") from None
        check_header(*opened.size)
        picture = ImageOps.exif_transpose(opened)
    if picture.mode.startswith("I"):
        counts = np.asarray(picture)  # Pillow holds some 16-bit formats in 32 bits
        return counts.astype(np.uint16) if counts.min() >= 0 and counts.max() < 2**16 else counts
    if picture.mode not in ("1", "L", "F"):
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    return np.asarray(picture)
