"""Reading and writing images."""

import io
import math
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from proxtorch._checks import POSITIVE, check_finite, check_floating

__all__ = ["read_disparity", "read_image", "write_disparity", "write_image"]

PathLike = str | os.PathLike[str]

# The bits a sample that each format can hold; 32 means floats.
_DEPTHS = {
    ".png": (8, 16),
    ".tif": (8, 16, 32),
    ".tiff": (8, 16, 32),
    ".npy": (32,),
    ".pfm": (32,),
    ".jpg": (8,),
    ".jpeg": (8,),
    ".pgm": (8,),
    ".ppm": (8,),
    ".bmp": (8,),
}
_DISPARITY_SCALE = 256


def read_image(path: PathLike) -> Tensor:
    """A (C, H, W) float32 image with 1 or 3 channels; alpha is dropped.

    Integers are scaled to [0, 1] by their type's range, and floats are kept as they are.
    """
    return _read_with_depth(path)[0]


def write_image(path: PathLike, image: Tensor, depth: int | None = None) -> None:
    """Write a (C, H, W) image with 1 or 3 channels, whole or not at all.

    `depth` is 8 or 16 bits a sample, clipped to [0, 1], or 32 for floats. It defaults to the least
    that the format holds.
    """
    depths = _depths_for(path)
    depth = depths[0] if depth is None else depth
    if depth not in depths:
        raise ValueError(f"depth must be one of {depths} for {path}, got {depth!r}")
    check_floating("image", image)
    if image.ndim != 3 or len(image) not in (1, 3):
        raise ValueError(f"image must be (1, H, W) or (3, H, W), got {tuple(image.shape)}")
    check_finite("image", image)
    pixels = image.detach().cpu().float().permute(1, 2, 0).squeeze(2).contiguous().numpy()
    if depth < 32:
        pixels = np.rint(pixels.clip(0, 1) * (2**depth - 1)).astype(f"uint{depth}")
    with _replacing(path) as draft:
        _encode(draft, pixels)


def read_disparity(path: PathLike, scale: float | None = None) -> Tensor:
    """A (1, H, W) float32 disparity map, NaN where unknown.

    Stored values are divided by `scale`: by default 256 for 16-bit integers, as in KITTI, and else
    1. Among integers 0 means unknown, and among floats anything that is not finite.
    """
    if scale is not None:
        POSITIVE.check_constant("scale", scale)
    pixels = _read_pixels(path)
    values = pixels[..., 0].astype(np.float32)
    unknown = ~np.isfinite(values) if pixels.dtype.kind == "f" else values == 0
    values /= scale or (
        _DISPARITY_SCALE if pixels.dtype.kind == "u" and pixels.itemsize == 2 else 1
    )
    return torch.from_numpy(np.where(unknown, np.float32("nan"), values))[None]


def write_disparity(path: PathLike, disparity: Tensor) -> None:
    """Write a (1, H, W) map, NaN where unknown, as PFM, NPY or 16-bit PNG; whole or not at all."""
    suffix = _disparity_format(path)
    check_floating("disparity", disparity)
    if disparity.ndim != 3 or len(disparity) != 1:
        raise ValueError(f"disparity must be (1, H, W), got {tuple(disparity.shape)}")
    values = disparity[0].detach().cpu().float().numpy()
    known = np.isfinite(values)
    if suffix == ".png":
        stored = np.rint(np.where(known, values, 0) * _DISPARITY_SCALE)
        if stored.min() < 0 or stored.max() >= 2**16:
            raise ValueError(f"{path} can hold disparities from 0 to 255.99 only; use PFM or NPY")
        values = np.where(known, stored.clip(1), 0).astype(np.uint16)
    with _replacing(path) as draft:
        _encode(draft, np.where(known, values, np.inf) if suffix == ".pfm" else values)


def _disparity_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".pfm", ".png", ".npy"):
        raise ValueError(
            f"cannot write {path}: a disparity map's name must end in .pfm, .png or .npy"
        )
    return suffix


def _depths_for(path: PathLike) -> tuple[int, ...]:
    suffix = Path(path).suffix.lower()
    if suffix not in _DEPTHS:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(_DEPTHS)}")
    return _DEPTHS[suffix]


def _read_pixels(path: PathLike) -> NDArray[Any]:
    """(H, W, C), as stored."""
    content = Path(path).read_bytes()
    try:
        pixels = _decode(content)
    except Exception as error:  # each decoder has exceptions of its own
        raise ValueError(f"cannot read {path}: it is damaged or not an image") from error
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or pixels.shape[2] > 4 or pixels.size == 0:
        raise ValueError(f"{path} must hold one (H, W) or (H, W, C) image, got {pixels.shape}")
    if pixels.dtype.kind not in "buf":
        raise ValueError(f"{path} must hold unsigned integers or floats, got {pixels.dtype}")
    return pixels


def _read_with_depth(path: PathLike) -> tuple[Tensor, int]:
    pixels = _read_pixels(path)
    image = pixels[..., : 1 if pixels.shape[2] < 3 else 3].astype(np.float32)
    if pixels.dtype.kind == "u":
        image /= np.iinfo(pixels.dtype).max
    depth = 32 if pixels.dtype.kind == "f" else min(8 * pixels.itemsize, 32)
    return torch.from_numpy(image).permute(2, 0, 1).contiguous(), depth


def _decode(content: bytes) -> NDArray[Any]:
    stream = io.BytesIO(content)
    if content.startswith(b"\x89PNG"):
        import imagecodecs  # Pillow would drop 16-bit colour to 8 bits

        return imagecodecs.png_decode(content)
    if content.startswith(b"\x93NUMPY"):
        return np.load(stream, allow_pickle=False)
    if header := re.match(rb"P([fF])\s+(\d+)\s+(\d+)\s+(\S+)\s", content):
        # Only the scale's sign counts: Middlebury's files hold pixels whatever its size.
        shape = int(header[3]), int(header[2]), 3 if header[1] == b"F" else 1
        kind = "<f4" if float(header[4]) < 0 else ">f4"
        return np.frombuffer(content, kind, math.prod(shape), header.end()).reshape(shape)[::-1]
    if content.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        import tifffile

        with tifffile.TiffFile(stream) as tiff:
            series = tiff.series[0]
            pixels = series.asarray()
            return np.moveaxis(pixels, 0, -1) if series.axes == "SYX" else pixels
    from PIL import Image, ImageOps

    picture = ImageOps.exif_transpose(Image.open(stream))
    if picture.mode.startswith("I"):
        return np.asarray(picture).astype(np.uint16)
    return np.asarray(picture if picture.mode in ("1", "L", "F") else picture.convert("RGB"))


def _encode(path: Path, pixels: NDArray[Any]) -> None:
    if path.suffix == ".png":
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(pixels))
    elif path.suffix == ".pfm":
        header = f"P{'F' if pixels.ndim == 3 else 'f'}\n{pixels.shape[1]} {pixels.shape[0]}\n-1\n"
        path.write_bytes(header.encode() + pixels[::-1].astype("<f4").tobytes())
    elif path.suffix == ".npy":
        np.save(path, pixels)
    elif path.suffix in (".tif", ".tiff"):
        import tifffile

        tifffile.imwrite(path, pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack")
    else:
        from PIL import Image

        Image.fromarray(pixels).save(path, quality=95)


@contextmanager
def _replacing(path: PathLike) -> Iterator[Path]:
    """A name to write to, which becomes `path` only if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    draft = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix.lower()}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
