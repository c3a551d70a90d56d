"""What is known of an image's noise, and what can be done with that."""

from dataclasses import dataclass

import torch
from torch import Tensor

from proxtorch._tensors.batch import lead

#: Where the line of growth would go below this share of the mean variance, it levels off.
_LEAST_VARIANCE = 0.03
#: The share of all frequencies in the finest octave, in the next, and below.
OCTAVE_SHARES = (3 / 4, 3 / 16, 1 / 16)


@dataclass(frozen=True)
class NoiseModel:
    """The noise of (B, C, H, W) images, in their own unit, as `measure_noise` finds it.

    Attributes:
        sigma: (B,): the deviation of the white noise that calls for as much smoothing. Pass it to
            `for_noise` or a learned denoiser. It errs low where texture might explain the noise.
        spectrum: (B, 3, C, C): the covariance of the channels at periods of 2 to 4 pixels, of 4 to
            8, and longer. For white noise of deviation σ, each is σ² times the identity.
        brightness: (B,): the value at which those two hold.
        growth: (B,): at the value x, the variance is 1 + growth·(x − brightness) times as large.

    Examples:
        >>> metrics.NoiseModel.white(torch.tensor([0.5]), channels=3).deviation
        tensor([0.5000])
    """

    sigma: Tensor
    spectrum: Tensor
    brightness: Tensor
    growth: Tensor

    @classmethod
    def white(cls, sigma: Tensor, channels: int) -> "NoiseModel":
        """Independent noise of deviation `sigma`, (B,), in every sample."""
        identity = torch.eye(channels, dtype=sigma.dtype, device=sigma.device)
        spectrum = sigma.square()[:, None, None, None] * identity.expand(3, -1, -1)
        return cls(sigma, spectrum, torch.zeros_like(sigma), torch.zeros_like(sigma))

    @property
    def covariance(self) -> Tensor:
        """(B, C, C): that of one pixel's channels."""
        octaves = zip(OCTAVE_SHARES, self.spectrum.unbind(1), strict=True)
        return torch.stack([share * octave for share, octave in octaves]).sum(0)

    @property
    def deviation(self) -> Tensor:
        """(B,): the noise's root mean square."""
        variance = self.covariance.diagonal(dim1=1, dim2=2).mean(1)
        return variance.where(variance > 0, 1.0).sqrt() * (variance > 0)

    @property
    def _sigma_for_inverting(self) -> Tensor:
        """(B,). Undoing a blur magnifies whatever noise is overlooked, so this does not err low."""
        return self.sigma.maximum(self.deviation)

    def stabilize(self, z: Tensor) -> Tensor:
        """Anscombe's transform: the noise of the result is everywhere as it is at `brightness`."""
        growth, offset = lead(self.growth, z), z - lead(self.brightness, z)
        root = relative_variance(offset, growth).sqrt()
        beyond = _beyond(offset, growth, 1 - _LEAST_VARIANCE)
        return z + (offset - beyond) * (1 - root) / (1 + root) + beyond * (1 / root - 1)

    def unstabilize(self, u: Tensor) -> Tensor:
        """Takes a denoised `stabilize(z)` back to z's values, without the bias of the bend."""
        growth, offset = lead(self.growth, u), u - lead(self.brightness, u)
        least = _LEAST_VARIANCE**0.5
        beyond = _beyond(offset, growth, 2 * (1 - least))
        deviation = lead(self.deviation, u)
        # Where most pixels caught no photon, the noise stays weaker, and so does the bias.
        above_black = (growth * offset + 2 - least) / (growth.abs() * deviation).clamp_min(1e-6)
        variance = deviation.square() * (1.2 * above_black).clamp(0, 1)
        return u + growth / 4 * ((offset - beyond).square() + variance) + beyond * (least - 1)

    def imitate(self, white: Tensor, image: Tensor) -> Tensor:
        """Such noise as `image` would have, made from `white` noise of its shape and variance 1."""
        rows, columns = (torch.fft.fftfreq(n, device="cpu").abs() for n in image.shape[2:])
        frequency = rows[:, None].maximum(columns)
        octaves = frequency >= 1 / 4, (frequency >= 1 / 8) & (frequency < 1 / 4), frequency < 1 / 8
        # MPS has neither eigh nor float64.
        values, vectors = torch.linalg.eigh(self.spectrum.cpu().double())
        roots = vectors * values.relu().sqrt()[..., None, :] @ vectors.mT
        waves = torch.fft.fft2(white.cpu().double())
        parts = torch.fft.ifft2(waves[:, None] * torch.stack(octaves)[:, None]).real
        noise = torch.einsum("bsdc,bschw->bdhw", roots, parts).to(image.dtype).to(image.device)
        offset = image - lead(self.brightness, image)
        return noise * relative_variance(offset, lead(self.growth, image)).sqrt()


def relative_variance(offset: Tensor, growth: Tensor) -> Tensor:
    """At this offset from the mean brightness."""
    return (1 + growth * offset).clamp_min(_LEAST_VARIANCE)


def _beyond(offset: Tensor, growth: Tensor, reach: float) -> Tensor:
    """The part of `offset` that takes growth·offset below −reach."""
    return (growth * offset + reach).clamp_max(0) / torch.where(growth == 0, 1, growth)
