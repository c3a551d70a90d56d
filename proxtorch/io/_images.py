"""Images and stacks as tensors."""

from typing import TYPE_CHECKING

from proxtorch.io._atomic import PathLike
from proxtorch.io._decoding import decode, decode_one
from proxtorch.io._encoding import encode, format_of
from proxtorch.io._raster import Pixels, Raster, at_depth

if TYPE_CHECKING:
    from torch import Tensor


def read_image(path: PathLike) -> "Tensor":
    """A (C, H, W) float32 image with 1 or 3 channels, turned upright; alpha is dropped.

    Integers of n bits, signed or not, are divided by 2ⁿ − 1. Floats are kept as they are.

    Args:
        path: A file in any format that the commands read.

    Examples:
        >>> io.write_image("grey.png", torch.ones(1, 4, 6))
        >>> io.read_image("grey.png").shape
        torch.Size([1, 4, 6])
    """
    return decode_one(path).tensor()[0]


def read_stack(path: PathLike) -> "Tensor":
    """Like `read_image`, but (N, C, H, W): every image of a TIFF or NPY stack, or else the one.

    Args:
        path: A file in any format that the commands read.

    Examples:
        >>> io.write_stack("slices.tif", torch.rand(5, 1, 4, 6))
        >>> io.read_stack("slices.tif").shape
        torch.Size([5, 1, 4, 6])
    """
    return decode(path).tensor()


def write_image(path: PathLike, image: "Tensor", depth: int | None = None) -> None:
    """Write a (C, H, W) image with 1 or 3 channels, whole or not at all.

    Args:
        path: Its suffix chooses the format.
        image: Finite values.
        depth: 8 or 16 bits a sample, clipped to [0, 1], or 32 for floats. It defaults to 32 for NPY
            and PFM, and else to 8.

    Examples:
        >>> io.write_image("deep.png", torch.full((1, 1, 2), 0.25), depth=16)
        >>> io.read_image("deep.png")
        tensor([[[0.2500, 0.2500]]])
    """
    _write(path, "image", image, "", depth)


def write_stack(path: PathLike, stack: "Tensor", depth: int | None = None) -> None:
    """Like `write_image`, for (N, C, H, W) images in one TIFF or NPY file.

    Args:
        path: Its suffix chooses the format.
        stack: Finite values.
        depth: As for `write_image`.

    Examples:
        >>> io.write_stack("slices.npy", torch.rand(5, 3, 4, 6))
        >>> io.read_stack("slices.npy").shape
        torch.Size([5, 3, 4, 6])
    """
    _write(path, "stack", stack, "N, ", depth)


def _write(path: PathLike, name: str, x: "Tensor", leading: str, depth: int | None) -> None:
    from proxtorch._checks.arguments import check_floating

    depths = format_of(path).depths
    depth = depths[0] if depth is None else depth
    if depth not in depths:
        raise ValueError(f"depth must be one of {depths} for {path}, got {depth!r}")
    check_floating(name, x)
    if x.ndim != 3 + bool(leading) or x.shape[-3] not in (1, 3) or x.numel() == 0:
        raise ValueError(
            f"{name} must be ({leading}1, H, W) or ({leading}3, H, W), got {tuple(x.shape)}"
        )
    encode(path, Raster(as_pixels(name, x, depth)))


def as_pixels(name: str, x: "Tensor", depth: int) -> Pixels:
    """From (..., C, H, W) on any device to (..., H, W, C)."""
    from proxtorch._checks.arguments import check_finite

    check_finite(name, x)
    return at_depth(x.detach().cpu().float().movedim(-3, -1).numpy(), depth)
