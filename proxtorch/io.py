"""Reading and writing images."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from proxtorch._checks import check_finite, check_floating

__all__ = ["read_image", "write_image"]

PathLike = str | os.PathLike[str]

# The bits a sample that each format can hold; 32 means floats.
_DEPTHS = {
    ".png": (8, 16),
    ".tif": (8, 16, 32),
    ".tiff": (8, 16, 32),
    ".npy": (32,),
    ".jpg": (8,),
    ".jpeg": (8,),
    ".pgm": (8,),
    ".ppm": (8,),
    ".bmp": (8,),
}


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


def _depths_for(path: PathLike) -> tuple[int, ...]:
    suffix = Path(path).suffix.lower()
    if suffix not in _DEPTHS:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(_DEPTHS)}")
    return _DEPTHS[suffix]


def _read_with_depth(path: PathLike) -> tuple[Tensor, int]:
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
