"""`measure_noise`, against noise whose law is known."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data
from torch.nn.functional import pad
from torch.testing import assert_close

import unrolled
from proxtorch import NLTV, TotalVariation
from proxtorch.io import read_image
from proxtorch.metrics import NoiseModel, estimate_noise, measure_noise, psnr


def scene(channels=1, side=192):
    """Nine flat squares from dark to bright."""
    levels = torch.linspace(0.15, 0.85, 9)[[4, 0, 7, 2, 8, 3, 6, 1, 5]].reshape(3, 3)
    return torch.kron(levels, torch.ones(side // 3, side // 3)).repeat(1, channels, 1, 1)


def correlated(like, deviation, width=1.0):
    noise = ndimage.gaussian_filter(torch.randn_like(like).numpy(), (0, 0, width, width))
    return torch.from_numpy(deviation * noise / noise.std())


def photograph(pixels):
    return torch.from_numpy(np.atleast_3d(pixels) / 255).float().movedim(2, 0)[None]


def test_white_noise_is_found_white_in_each_image():
    sigma = torch.tensor([0.01, 0.04, 0.15])
    noise = measure_noise(scene(3) + sigma[:, None, None, None] * torch.randn(3, 3, 192, 192))
    assert_close(noise.sigma, sigma, rtol=0.04, atol=0)
    relative = noise.spectrum / sigma[:, None, None, None] ** 2
    assert_close(relative, torch.eye(3).expand_as(relative), rtol=0, atol=0.1)
    assert not noise.growth.any()


@pytest.mark.parametrize("width", [0.7, 1.2])
def test_correlated_noise_is_not_understated(width):
    z = scene() + correlated(scene(), 0.03, width)
    noise = measure_noise(z)
    assert estimate_noise(z) < 0.015
    assert noise.deviation.item() == pytest.approx(0.03, rel=0.25)
    assert (noise.spectrum.flatten().diff() > 0).all()


@pytest.mark.parametrize("width", [0.7, 1.2])
def test_sigma_is_near_the_best_for_a_photograph(width):
    clean = photograph(data.camera()[60:220, 160:320])
    z = clean + correlated(clean, 0.04, width)
    best = max(psnr(TotalVariation.for_noise(0.04 * 1.3**k)(z), clean) for k in range(6))
    assert psnr(TotalVariation.for_noise(measure_noise(z).sigma.item())(z), clean) > best - 0.4


def test_the_correlation_between_channels():
    mixing = 0.03 * torch.tensor([[1.0, 0, 0], [0.8, 0.6, 0], [0, 0.6, 0.8]])
    z = scene(3) + torch.einsum("dc,bchw->bdhw", mixing, torch.randn(1, 3, 192, 192))
    assert_close(measure_noise(z).covariance[0], mixing @ mixing.T, rtol=0.15, atol=5e-5)


def test_photon_noise_is_measured_and_evened_out():
    clean, photons = scene(), 200
    z = torch.poisson(photons * clean) / photons
    noise, even = measure_noise(z), measure_noise(z).stabilize(z)
    for level in clean.unique():
        variance = noise.sigma**2 * (1 + noise.growth * (level - noise.brightness))
        assert variance.item() == pytest.approx(level.item() / photons, rel=0.15)
        assert even[clean == level].std().item() == pytest.approx(noise.sigma.item(), rel=0.1)
        denoised = even[clean == level].mean().reshape(1, 1, 1, 1)
        assert_close(noise.unstabilize(denoised).sum(), z[clean == level].mean(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("photons", [0.1, 0.5, 5])
def test_few_photons_come_back_without_bias(photons):
    noise = replace(NoiseModel.white(torch.tensor([3.0]), 1), brightness=torch.tensor([9.0]))
    noise = replace(noise, growth=1 / noise.brightness)
    z = torch.poisson(torch.full((1, 1, 300, 300), float(photons)))
    found = noise.unstabilize(noise.stabilize(z).mean((2, 3), keepdim=True))
    assert found.item() == pytest.approx(photons, abs=0.1)


def test_white_noise_is_found_under_stripes_and_grey_texture():
    stripes = 0.5 + 0.2 * (2.0 * torch.arange(192)).sin().expand(1, 1, 192, 192)
    gravel = photograph(data.gravel()[:192, :192]).expand(1, 3, -1, -1)
    for clean in (stripes, gravel):
        noise = measure_noise(clean + 0.01 * torch.randn(clean.shape))
        assert noise.deviation.item() == pytest.approx(0.01, rel=0.15)


def test_imitated_noise_has_the_models_covariance_and_growth():
    colour = torch.tensor([[1.0, 0.5], [0.5, 2.0]])
    spectrum = torch.tensor([1.0, 4.0, 9.0])[None, :, None, None] * colour
    noise = NoiseModel(torch.ones(1), spectrum, torch.tensor([0.5]), torch.tensor([2.0]))
    made = noise.imitate(torch.randn(1, 2, 256, 256), torch.ones(1, 2, 256, 256))
    assert_close(made[0].flatten(1).cov(), 2 * noise.covariance[0], rtol=0.08, atol=0)


@pytest.mark.parametrize("estimate", [estimate_noise, lambda *x: measure_noise(*x).sigma])
@pytest.mark.parametrize("region", ["flat", "saturated", "masked"])
def test_regions_without_noise_do_not_count(estimate, region):
    z, known = scene() + 0.03 * torch.randn(192, 192), None
    if region == "flat":
        z = pad(z, [80] * 4, value=0.3)
    elif region == "saturated":
        z = torch.cat([z, z + 1, z + 1], 3).clamp_max(1)
    else:
        known = (torch.rand(192, 192) > 0.2) & (torch.arange(192) > 90)
        z = z.where(known, torch.nan)
    assert estimate(z, known).item() == pytest.approx(0.03, rel=0.07)


@pytest.mark.parametrize("quality", [75, 90])
def test_jpeg_does_not_hide_the_noise(quality):
    pixels = (255 * (scene() + 0.03 * torch.randn(192, 192)))[0, 0].round().clamp(0, 255).byte()
    Image.fromarray(pixels.numpy()).save(file := io.BytesIO(), "JPEG", quality=quality)
    z = photograph(np.array(Image.open(file)))
    assert measure_noise(z).deviation.item() == pytest.approx((z - scene()).std().item(), rel=0.3)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_a_clean_texture_comes_back_nearly_unchanged(name):
    clean = photograph(getattr(data, name)()[:256, :256])
    assert psnr(TotalVariation.for_noise(measure_noise(clean).sigma.item())(clean), clean) > 38


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (3000, -1000), (50, 30000)])
def test_the_model_follows_gain_and_offset(gain, offset):
    z = (scene() + scene().sqrt() * correlated(scene(), 0.04, 0.6)).double()
    own, other = measure_noise(z), measure_noise(gain * z + offset)
    assert own.growth > 0
    assert_close(other.sigma / gain, own.sigma, rtol=1e-3, atol=0)
    assert_close((other.stabilize(gain * z + offset) - offset) / gain, own.stabilize(z))


@pytest.mark.parametrize("shape", [(0, 1, 64, 64), (1, 1, 2, 2), (2, 5, 64, 70), (1, 3, 5, 900)])
def test_a_constant_image_has_no_noise(shape):
    z = torch.full(shape, 0.4)
    noise = measure_noise(z)
    assert_close(noise.sigma, torch.zeros(len(z)))
    assert_close(noise.unstabilize(noise.stabilize(z)), z)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (torch.ones(64, 64), r"\(B, C, H, W\)"),
        (torch.ones(1, 1, 1, 64), "at least 2×2"),
        (torch.full((1, 1, 64, 64), torch.nan), "z "),
    ],
)
def test_bad_images(z, message):
    with pytest.raises(ValueError, match=message):
        measure_noise(z)


@torch.no_grad()
def test_the_denoisers_find_correlated_noise():
    clean = photograph(data.camera()[60:220, 160:320])
    z, model = clean + correlated(clean, 0.04, 0.8), unrolled.load("denoiser-gray-v1")
    model.real_noise = True
    best = max(psnr(model(z, sigma), clean) for sigma in (0.04, 0.06, 0.08, 0.11))
    assert psnr(model(z), clean) > best - 0.4 > psnr(model(z, estimate_noise(z)), clean) + 1
    shipped = unrolled.load("denoiser-gray")
    assert psnr(shipped(z), clean) > psnr(shipped(z, estimate_noise(z)), clean) + 0.5


def test_a_cameras_noise(data_folder):
    for path in sorted(data_folder.glob("polyu/Nikon*_real.JPG"))[1::11]:
        z, mean = (read_image(str(path).replace("_real", x))[None] for x in ("_real", "_mean"))
        found = TotalVariation.for_noise(measure_noise(z).sigma.item())(z)
        assert psnr(found, mean) > psnr(z, mean) + 0.5


def test_a_divergence_says_that_it_cannot_go_below_zero():
    with pytest.warns(UserWarning, match="negative values become 0"):
        NLTV(0.1, iterations=1)(scene(side=12) - 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_on_a_smooth_photograph_is_not_overstated(seed):
    torch.manual_seed(seed)
    clean = photograph(ndimage.gaussian_filter(data.astronaut()[::2, ::2].mean(2), 1.5))
    assert measure_noise(clean + 0.1 * torch.randn_like(clean)).sigma.item() == pytest.approx(
        0.1, rel=0.04
    )
