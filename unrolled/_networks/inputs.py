"""Checking what a network is called with."""

from collections.abc import Callable

from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number, check_finite
from proxtorch._runtime.context import is_readable, working_dtype
from proxtorch._tensors.batch import lead
from proxtorch.functional._operator import as_per_sample
from proxtorch.metrics import measure_noise
from proxtorch.models._inputs import check_image
from proxtorch.models._units import data_unit

#: Below this share of the data's unit, noise is rounding.
LEAST_NOISE = 1e-7


def checked_image(name: str, image: Tensor, channels: int, parameter: Tensor) -> Tensor:
    """In the network's own dtype."""
    check_image(name, image)
    check_finite(name, image)
    if image.shape[1] != channels:
        raise ValueError(f"{name} has {image.shape[1]} channels, but the model is for {channels}")
    return image.to(parameter.dtype)


def working_image(z: Tensor, channels: int, parameter: Tensor, name: str = "z") -> Tensor:
    """The same in at least single precision, which dividing by a small noise level needs."""
    return checked_image(
        name, z, channels, parameter.new_empty(0, dtype=working_dtype(parameter.dtype))
    )


def checked_noise(sigma: Number, image: Tensor) -> Tensor:
    """At the image's rank, and above 0."""
    noise = lead(as_per_sample("sigma", (sigma, NONNEGATIVE), image), image)
    check_noise_scale(noise, image)
    return noise.maximum(LEAST_NOISE * data_unit(image))


def at_measured_noise(denoise: Callable[[Tensor, Tensor], Tensor], image: Tensor) -> Tensor:
    """`denoise(image, sigma)`, with the noise made as strong everywhere."""
    noise = measure_noise(image)
    return noise.unstabilize(denoise(noise.stabilize(image), noise.sigma))


def check_noise_scale(sigma: Tensor, z: Tensor) -> None:
    if is_readable(sigma) and len(z) and (largest := sigma.max()) > 1 and z.abs().max() < largest:
        raise ValueError(f"sigma = {largest:g} exceeds the image's range; divide it by 255")


def in_colour(image: Tensor) -> Tensor:
    """A grey image as three equal channels; anything else as it is."""
    is_grey = isinstance(image, Tensor) and image.ndim == 4 and image.shape[1] == 1
    return image.expand(-1, 3, -1, -1) if is_grey else image


def noise_in_data(z: Tensor) -> Tensor:
    """The level of the noise in measurements of any kind, or 0 where it cannot be told."""
    z = z.detach().real
    if z.ndim != 4 or min(z.shape[2:]) < 2:
        return z.new_zeros(1)
    # Exact zeros are samples that were not taken.
    return measure_noise(z, z != 0)._sigma_for_inverting.nan_to_num()
