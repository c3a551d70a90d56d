"""Disparity maps as tensors."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from proxtorch.io._atomic import PathLike
from proxtorch.io._decoding import decode_one
from proxtorch.io._encoding import encode
from proxtorch.io._raster import Raster

if TYPE_CHECKING:
    from torch import Tensor

_SCALE = 256


def read_disparity(path: PathLike, scale: float | None = None) -> "Tensor":
    """A (1, H, W) float32 disparity map, NaN where unknown.

    Among integers 0 means unknown, and among floats anything that is not finite.

    Args:
        path: A file in any format that the commands read.
        scale: Divides the stored values. By default it is 256 for 16-bit integers, as in KITTI, and
            else 1.

    Examples:
        >>> io.write_disparity("map.png", torch.tensor([[[2.5, 4.0]]]))
        >>> io.read_disparity("map.png", scale=128)
        tensor([[[5., 8.]]])
    """
    return as_disparity(decode_one(path), scale)


def as_disparity(raster: Raster, scale: float | None) -> "Tensor":
    import torch

    from proxtorch._checks.arguments import POSITIVE

    if scale is not None:
        POSITIVE.check_constant("scale", scale)
    raster = raster if raster.stored is None else Raster(raster.stored)
    values = raster.pixels[..., 0].reshape(raster.pixels.shape[-3:-1]).astype(np.float32, "C")
    unknown = ~np.isfinite(values) if raster.pixels.dtype.kind == "f" else values == 0
    values /= scale or (_SCALE if raster.depth == 16 else 1)
    return torch.from_numpy(np.where(unknown, np.float32("nan"), values))[None]


def write_disparity(path: PathLike, disparity: "Tensor") -> None:
    """Write a (1, H, W) map, NaN where unknown, as PFM, NPY or 16-bit PNG; whole or not at all.

    Args:
        path: Its suffix chooses the format.
        disparity: In pixels. A PNG holds 256 times that, as in KITTI.

    Examples:
        >>> io.write_disparity("map.pfm", torch.tensor([[[2.5, torch.nan]]]))
        >>> io.read_disparity("map.pfm")
        tensor([[[2.5000,    nan]]])
    """
    from proxtorch._checks.arguments import check_floating

    suffix = disparity_format(path)
    check_floating("disparity", disparity)
    if disparity.ndim != 3 or len(disparity) != 1:
        raise ValueError(f"disparity must be (1, H, W), got {tuple(disparity.shape)}")
    values = disparity[0, ..., None].detach().cpu().float().numpy()
    known = np.isfinite(values)
    if suffix == ".png":
        stored = np.rint(np.where(known, values, 0) * _SCALE)
        if stored.min() < 0 or stored.max() >= 2**16:
            raise ValueError(f"{path} can hold disparities from 0 to 255.99 only; use PFM or NPY")
        values = np.where(known, stored.clip(1), 0).astype(np.uint16)
    encode(path, Raster(np.where(known, values, np.inf) if suffix == ".pfm" else values))


def disparity_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".pfm", ".png", ".npy"):
        raise ValueError(
            f"cannot write {path}: a disparity map's name must end in .pfm, .png or .npy"
        )
    return suffix
