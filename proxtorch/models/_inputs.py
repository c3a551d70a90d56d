"""Checking and shaping what a model is called with."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    FINITE,
    NONNEGATIVE,
    Number,
    check_broadcasts,
    check_dense,
    check_finite,
    check_floating,
    check_local,
)
from proxtorch._runtime.context import is_readable, working_dtype
from proxtorch.functional._operator import as_parameter


def check_image(name: str, image: Tensor, dims: int = 2) -> None:
    check_floating(name, image)
    check_local(name, image)
    layout = "(B, C, H, W)" if dims == 2 else "(B, C, D, H, W)"
    if image.ndim != dims + 2:
        raise ValueError(
            f"{name} must have shape {layout}, got {tuple(image.shape)}; add a missing batch "
            f"or channel dimension with {name}[None]"
        )
    if 0 in image.shape[1:]:
        raise ValueError(f"{name} has no pixels: its shape {layout} is {tuple(image.shape)}")


def observed(z: Tensor, mask: Tensor | None, dims: int = 2) -> tuple[Tensor, Tensor | None]:
    """The image and its 0/1 mask in the working dtype, with missing pixels set to zero."""
    check_image("z", z, dims)
    z = z.to(working_dtype(z.dtype))
    if mask is not None:
        if not isinstance(mask, Tensor):
            raise TypeError(f"mask must be a tensor, got {type(mask).__name__}")
        check_dense("mask", mask)
        check_local("mask", mask)
        check_broadcasts("mask", mask.shape, tuple(z.shape))
        if mask.dtype != torch.bool and is_readable(mask) and ((mask != 0) & (mask != 1)).any():
            raise ValueError(
                "mask must hold 1 where a pixel is known and 0 elsewhere; try mask > 0"
            )
        mask = mask.detach().to(z)[(None,) * (z.ndim - mask.ndim)]
        z = torch.where(mask > 0, z, 0)
    check_finite("z", z, "pass mask=z.isfinite() to treat them as missing pixels")
    return z, mask


def check_counts(z: Tensor) -> None:
    if is_readable(z) and (z < 0).any():
        raise ValueError("z must be non-negative for data_term='poisson'; try z.clamp(min=0)")


def weight_map(name: str, weight: Number, image: Tensor) -> Tensor:
    """A scalar, (B,) or (B, 1, H, W) weight, at the image's rank."""
    value = as_parameter(name, (weight, NONNEGATIVE), image)
    full = (len(image), 1, *image.shape[2:])
    shaped = value.reshape(-1, *[1] * (image.ndim - 1)) if value.ndim <= 1 else value
    if shaped.ndim != image.ndim or any(
        size not in (1, whole) for size, whole in zip(shaped.shape, full, strict=True)
    ):
        raise ValueError(
            f"{name} must be a scalar, one value a sample with shape ({len(image)},), or a map "
            f"with shape {full}; got {tuple(value.shape)}"
        )
    return shaped


def check_blur(blur: Tensor) -> None:
    check_floating("blur", blur)
    if blur.ndim not in (2, 3) or blur.numel() == 0:
        raise ValueError(f"blur must be a kernel of shape (h, w) or (C, h, w), got {blur.shape}")
    FINITE.check("blur", blur)


def blur_for(blur: Tensor, image: Tensor) -> Tensor:
    if blur.ndim == 3 and len(blur) not in (1, image.shape[1]):
        raise ValueError(f"blur has {len(blur)} kernels but z has {image.shape[1]} channels")
    return blur.to(image)
