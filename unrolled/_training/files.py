"""Reading training examples."""

from pathlib import Path

import torch
from torch import Tensor

from proxtorch._checks.arguments import check_finite
from proxtorch.io import read_disparity, read_image
from proxtorch.io._examples import CONTOURED, SCENES


def read_with_channels(path: Path, channels: int) -> Tensor:
    image = read_image(path)
    check_finite(str(path), image, "replace them with numbers")
    return image.mean(0, keepdim=True) if channels == 1 else image.expand(3, -1, -1)


def read_contoured(path: Path) -> Tensor:
    """The three colours, then each contour map."""
    image, *maps = CONTOURED.files(path)
    return _stacked(path, [read_with_channels(image, 3), *map(read_contours, maps)])


def read_scene(folder: Path, scale: float | None) -> Tensor:
    """The colours of the left view, those of the right, and the disparity."""
    left, right, truth = SCENES.files(folder)
    known = read_disparity(truth, None if truth.suffix.lower() in (".pfm", ".npy") else scale)
    if known.isnan().all():
        raise ValueError(f"{truth} has no known pixels")
    return _stacked(folder, [read_with_channels(left, 3), read_with_channels(right, 3), known])


def read_contours(path: Path) -> Tensor:
    return as_contours(read_with_channels(path, 1), path)


def as_contours(image: Tensor, path: Path) -> Tensor:
    """Lines on black, at any brightness."""
    lines = image.mean(0, keepdim=True)
    if not lines.max() > 0:
        raise ValueError(f"{path} is all black, so it shows no contours")
    return (lines > lines.max() / 2).float()


def _stacked(path: Path, parts: list[Tensor]) -> Tensor:
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"the images of {path} must have one size")
    return torch.cat(parts)
