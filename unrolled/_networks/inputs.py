"""Checking what a network is called with."""

from torch import Tensor

from proxtorch._checks import check_finite
from proxtorch._context import is_readable
from proxtorch.metrics import estimate_noise
from proxtorch.models._inputs import check_image


def checked_image(name: str, image: Tensor, channels: int, parameter: Tensor) -> Tensor:
    """In the network's own dtype."""
    check_image(name, image)
    check_finite(name, image)
    if image.shape[1] != channels:
        raise ValueError(f"{name} has {image.shape[1]} channels, but the model is for {channels}")
    return image.to(parameter.dtype)


def check_noise_scale(sigma: Tensor, z: Tensor) -> None:
    if is_readable(sigma) and len(z) and (largest := sigma.max()) > 1 and z.abs().max() < largest:
        raise ValueError(f"sigma = {largest:g} exceeds the image's range; divide it by 255")


def in_colour(image: Tensor) -> Tensor:
    """A grey image as three equal channels; anything else as it is."""
    is_grey = isinstance(image, Tensor) and image.ndim == 4 and image.shape[1] == 1
    return image.expand(-1, 3, -1, -1) if is_grey else image


def noise_in_data(z: Tensor) -> Tensor:
    """The deviation of white noise in measurements of any kind, or 0 where it cannot be told."""
    z = z.detach().real
    if z.ndim != 4 or min(z.shape[2:]) < 2:
        return z.new_zeros(1)
    return estimate_noise(z, z != 0).nan_to_num()  # Exact zeros are samples that were not taken.
