"""Measures of image quality. Each gives one value a sample."""

import math

import torch
from torch import Tensor

from proxtorch._checks.arguments import check_floating
from proxtorch._runtime.context import working_dtype
from proxtorch.models._real_noise.flats import estimate_noise
from proxtorch.models._real_noise.measure import measure_noise
from proxtorch.models._real_noise.model import NoiseModel

__all__ = [
    "NoiseModel",
    "bad_pixels",
    "disparity_error",
    "estimate_noise",
    "jaccard",
    "measure_noise",
    "psnr",
    "snr",
    "ssim",
]

# SSIM's window is a Gaussian with a deviation of 1.5 pixels.
_WINDOW = [math.exp(-((k / 1.5) ** 2) / 2) for k in range(-5, 6)]


def psnr(x: Tensor, reference: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB, for images in [0, 1].

    Args:
        x: A batch of images.
        reference: The truth, of the same shape.

    Examples:
        >>> metrics.psnr(torch.full((1, 4), 0.1), torch.zeros(1, 4))
        tensor([20.])
    """
    _check_pair(x, reference)
    return -10 * (x - reference).square().flatten(1).mean(1).log10()


def snr(x: Tensor, reference: Tensor) -> Tensor:
    """Signal-to-noise ratio in dB: 20·log10(‖reference‖ / ‖x − reference‖).

    Args:
        x: A batch of images.
        reference: The truth, of the same shape.

    Examples:
        >>> metrics.snr(torch.full((1, 4), 2.2), torch.full((1, 4), 2.0))
        tensor([20.])
    """
    return psnr(x, reference) + 10 * reference.square().flatten(1).mean(1).log10()


def ssim(x: Tensor, reference: Tensor) -> Tensor:
    """Mean structural similarity over 11×11 Gaussian windows, for images in [0, 1].

    Args:
        x: (B, C, H, W), of at least 11×11 pixels.
        reference: The truth, of the same shape.

    Examples:
        >>> x = torch.rand(1, 3, 16, 16)
        >>> metrics.ssim(x, x)
        tensor([1.])
    """
    _check_pair(x, reference)
    if x.ndim != 4 or min(x.shape[2:]) < len(_WINDOW):
        raise ValueError(
            "x and reference must have shape (B, C, H, W) and hold SSIM's window of 11×11 "
            f"pixels; got {tuple(x.shape)}"
        )
    dtype = torch.promote_types(x.dtype, reference.dtype)
    a, b = x.to(working_dtype(dtype)), reference.to(working_dtype(dtype))
    mean_a, mean_b = _local_mean(a), _local_mean(b)
    product, squares = mean_a * mean_b, mean_a.square() + mean_b.square()
    covariance = _local_mean(a * b) - product
    variances = _local_mean(a.square() + b.square()) - squares
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (luminance * structure).flatten(1).mean(1).to(dtype)


def _local_mean(x: Tensor) -> Tensor:
    """The mean under the window, wherever it fits.

    A GPU may round a convolution's factors to TF32's ten bits, which would swamp a variance that is
    the difference of two such means. A sum of shifted images keeps full precision.
    """
    weights = [weight / sum(_WINDOW) for weight in _WINDOW]
    for dim in (-2, -1):
        size = x.shape[dim] - len(weights) + 1
        total = weights[0] * x.narrow(dim, 0, size)
        for shift, weight in enumerate(weights[1:], 1):
            total.add_(x.narrow(dim, shift, size), alpha=weight)
        x = total
    return x


def jaccard(found: Tensor, reference: Tensor) -> Tensor:
    """Intersection over union of two sets, where above ½ counts as in; 1 if both are empty.

    Args:
        found: A batch of maps, such as edges.
        reference: The truth, of the same shape.

    Examples:
        >>> metrics.jaccard(torch.tensor([[1.0, 1.0, 0.0]]), torch.tensor([[1.0, 0.0, 0.0]]))
        tensor([0.5000])
    """
    _check_shapes(found, reference)
    a, b = (found > 0.5).flatten(1), (reference > 0.5).flatten(1)
    union = (a | b).sum(1)
    return torch.where(union > 0, (a & b).sum(1) / union, 1.0)


def bad_pixels(disparity: Tensor, truth: Tensor, threshold: float = 2.0) -> Tensor:
    """The percentage of pixels that are off by more than `threshold`, where `truth` is finite.

    Args:
        disparity: A batch of maps.
        truth: Of the same shape, and NaN or infinite where unknown.
        threshold: In pixels.

    Examples:
        >>> metrics.bad_pixels(torch.zeros(1, 3), torch.tensor([[1.0, 3.0, torch.nan]]))
        tensor([50.])
    """
    _check_pair(disparity, truth)
    known = truth.isfinite()
    bad = known & ~((disparity - truth).abs() <= threshold)
    return 100 * bad.flatten(1).sum(1) / known.flatten(1).sum(1)


def disparity_error(disparity: Tensor, truth: Tensor) -> Tensor:
    """The mean absolute error, where `truth` is finite.

    Args:
        disparity: A batch of maps.
        truth: Of the same shape, and NaN or infinite where unknown.

    Examples:
        >>> metrics.disparity_error(torch.zeros(1, 3), torch.tensor([[1.0, 3.0, torch.nan]]))
        tensor([2.])
    """
    _check_pair(disparity, truth)
    known = truth.isfinite()
    errors = (disparity - truth.masked_fill(~known, 0)).abs().masked_fill(~known, 0)
    return errors.flatten(1).sum(1) / known.flatten(1).sum(1)


def _check_pair(x: Tensor, reference: Tensor) -> None:
    check_floating("x", x)
    check_floating("reference", reference)
    _check_shapes(x, reference)


def _check_shapes(x: Tensor, reference: Tensor) -> None:
    if x.shape != reference.shape or x.ndim < 2:
        raise ValueError(
            f"the image and its reference must have one shape, batch first; got {tuple(x.shape)} "
            f"and {tuple(reference.shape)}"
        )
