"""Any units, real noise, real borders and volumes, through the commands."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import exhaustive, run
from scipy import ndimage, signal
from skimage import data

import unrolled
from proxtorch import TotalVariation, backend
from proxtorch.metrics import estimate_noise

CLEAN = data.camera()[70:230:2, 170:330:2] / 255
MODELS = ["restore", "smooth", "restore --model nltv", "restore --model learned"]


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def through(line, pixels, **tags):
    tifffile.imwrite("in.tif", pixels, **tags)
    assert run(*line.split(), "in.tif", "-o", "out.tif") == 0
    result = tifffile.imread("out.tif")
    assert (result.dtype, result.shape) == (pixels.dtype, pixels.shape)
    return result.astype(float)


def decibels(image, clean=CLEAN):
    return -10 * np.log10(np.mean((image - clean) ** 2))


def units(rng):
    """For each type, a gain and an offset that leave it enough digits, and a hot pixel's value."""
    for dtype in ("uint16", "int16", "uint32", "int32"):
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        gain = np.exp(rng.uniform(np.log(1000), np.log(high / 30)))
        yield dtype, gain, rng.uniform(low + gain, high - 20 * gain), high
    for dtype, pedestal in ("float32", 100), ("float64", 1e8):
        gain = 10 ** rng.uniform(-12, 12)
        offset = gain * pedestal * rng.uniform(-1, 1)
        yield dtype, gain, offset, offset + gain * 10 ** rng.uniform(1, 6)


@pytest.mark.parametrize("line", MODELS)
def test_any_gain_offset_type_and_hot_pixel_give_one_picture(line):
    rng = np.random.default_rng(MODELS.index(line))
    z = CLEAN + 0.05 * rng.standard_normal(CLEAN.shape)
    expected = through(line, z.astype("float32"))
    assert decibels(expected) > decibels(z) + 2
    for dtype, gain, offset, hot in units(rng):
        pixels = gain * z + offset
        pixels = (pixels.round() if "int" in dtype else pixels).astype(dtype)
        assert decibels((through(line, pixels) - offset) / gain, expected) > 55, dtype
        is_hot = np.zeros(z.shape, bool)
        is_hot[tuple(rng.integers(80, size=(2, 3)))] = True
        pixels[is_hot] = hot
        found = (through(line, pixels) - offset) / gain
        assert decibels(found[~is_hot], expected[~is_hot]) > 50, dtype


@pytest.mark.parametrize("line", ["restore", "smooth"])
def test_nans_may_lie_under_the_mask_only(line, rng, capsys):
    z = (CLEAN + 0.03 * rng.standard_normal(CLEAN.shape)).astype("float32")
    z[rng.random(z.shape) < 0.1] = np.nan
    tifffile.imwrite("known.tif", 255 * np.isfinite(z).astype("uint8"))
    with backend("torch"):
        assert decibels(through(f"{line} --mask known.tif --iterations 100", z)) > 27
    assert run(line, "in.tif", "-o", "other.tif") == 1
    assert "cover them with a mask" in capsys.readouterr().err


def test_nltv_with_a_given_weight_shifts_negative_values(rng, capsys):
    z = (CLEAN - 0.6 + 0.05 * rng.standard_normal(CLEAN.shape)).astype("float32")
    assert decibels(through("restore --model nltv --lam 1", z) + 0.6) > decibels(z + 0.6) + 1
    assert "shifted" in capsys.readouterr().out


def test_the_commands_say_what_noise_they_found(rng, capsys):
    clean = np.kron(rng.uniform(0.1, 0.9, (4, 4)), np.ones((48, 48)))[..., None].repeat(3, 2)
    noise = ndimage.gaussian_filter(rng.standard_normal((192, 192, 1)), (0.8, 0.8, 0))
    z = (clean + 0.1 * np.sqrt(clean) * noise).astype("float32")
    found = through("smooth --edges edges.tif", z, photometric="rgb")
    assert (tifffile.imread("edges.tif") > 127).mean() < 0.1
    said = capsys.readouterr().out
    for words in ("between pixels", "1.00 between channels", "growing with brightness"):
        assert words in said
    as_white = estimate_noise(torch.from_numpy(z).movedim(2, 0)[None]).item()
    fooled = through(f"smooth --sigma {as_white}", z, photometric="rgb")
    assert decibels(found, clean) > decibels(fooled, clean) + 3


def test_tgv_keeps_a_ramp_smoother_than_tv(rng):
    ramp = np.abs(np.linspace(-1, 1, 48)) * np.ones((48, 1))
    z = (ramp + 0.05 * rng.standard_normal(ramp.shape)).astype("float32")
    staircase = decibels(through("restore", z), ramp)
    assert decibels(through("restore --model tgv", z), ramp) > staircase + 2
    assert run("tune", "in.tif", "--model", "tgv", "--iterations", 60, "-o", "w.safetensors") == 0
    assert decibels(through("restore --model tgv --weights w.safetensors", z), ramp) > staircase + 2


def shaken(rng):
    """By a lopsided kernel, so that its direction matters, and with the true borders."""
    kernel = np.zeros((9, 9))
    kernel[4, 1:8], kernel[:4, 7] = np.linspace(2, 1, 7), 1
    np.save("kernel.npy", kernel := kernel / kernel.sum())
    z = signal.convolve2d(CLEAN, kernel, "valid")
    return (z + 0.01 * rng.standard_normal(z.shape)).astype("float32"), kernel, CLEAN[4:-4, 4:-4]


def test_the_borders_are_unknown_by_default(rng):
    z, kernel, sharp = shaken(rng)
    padded, known = (torch.from_numpy(np.pad(x, 4))[None, None] for x in (z, np.ones_like(z)))
    layer = TotalVariation.for_noise(0.01, blur=torch.from_numpy(kernel).float(), tol=1e-3)
    by_hand = decibels(layer(padded, mask=known)[0, 0, 4:-4, 4:-4].numpy(), sharp)
    assert decibels(through("restore --blur kernel.npy", z), sharp) > by_hand - 0.3
    periodic = through("restore --blur kernel.npy --boundary periodic", z)
    assert decibels(periodic, sharp) < by_hand - 3


@pytest.mark.parametrize("option", ["--blur kernel.npy", exhaustive("--mask known.tif")])
def test_tuning_without_the_clean_image_nears_tuning_with_it(option, rng):
    z, _, clean = shaken(rng)
    known = rng.random(z.shape) > 0.3
    tifffile.imwrite("known.tif", 255 * known.astype("uint8"))
    if "mask" in option:
        z = np.where(known, clean + 0.05 * rng.standard_normal(z.shape), np.nan).astype("float32")
    np.save("z.npy", z), np.save("clean.npy", clean.astype("float32"))
    scores = []
    for truth in ("", "--clean clean.npy"):
        line = f"tune z.npy --model tv --iterations 150 -o tv.safetensors {option} {truth}"
        assert run(*line.split()) == 0
        restored = through(f"restore --weights tv.safetensors {option * ('mask' in option)}", z)
        scores.append(decibels(restored, clean))
    assert scores[0] > scores[1] - 0.4
    boundary = unrolled.load("tv.safetensors").boundary
    assert boundary == ("unknown" if "blur" in option else "periodic")


def cylinder(rng):
    depth, rows, columns = np.ogrid[-6:6, -12:12, -12:12]
    clean = 0.2 + 0.6 * ((abs(depth) < 5) & (rows**2 + columns**2 < 80))
    return clean, (clean + 0.15 * rng.standard_normal(clean.shape)).astype("float32")


VOXELS = {
    "imagej": {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "spacing": 1.0}},
    "ome": {
        "ome": True,
        "metadata": {"axes": "ZYX", "PhysicalSizeZ": 1, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5},
    },
}


@pytest.mark.parametrize("kind", [*VOXELS, "option"])
def test_a_volume_takes_its_voxel_size(kind, rng):
    z, spacing = cylinder(rng)[1], "--spacing 6,3,3" * (kind == "option")
    line = f"restore --volume --lam 0.1 --iterations 20 {spacing}"
    layer = TotalVariation(0.1, dims=3, spacing=(2, 1, 1), iterations=20)
    expected = layer(torch.from_numpy(z)[None, None])[0, 0]
    np.testing.assert_allclose(through(line, z, **VOXELS.get(kind, {})), expected, atol=1e-5)


def test_a_volume_beats_its_slices_and_keeps_its_voxel_size(rng):
    clean = np.stack([CLEAN * gain for gain in np.linspace(0.9, 1, 8)])
    z = (clean + 0.1 * rng.standard_normal(clean.shape)).astype("float32")
    slices = decibels(through("restore", z), clean)
    assert decibels(through("restore --volume", z, **VOXELS["imagej"]), clean) > slices + 0.5
    with tifffile.TiffFile("out.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (1, (2, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--boundary reflect", "--boundary needs --blur"),
        ("--blur 1 --boundary wrap", "--boundary must be one of"),
        ("--volume", "needs a stack"),
        ("--volume --model nltv", "--volume needs --model tv"),
        ("--volume --spacing 1,2", "three positive numbers"),
        ("--spacing 2,1,1", "--spacing needs --volume"),
    ],
)
def test_bad_options(options, message, capsys):
    np.save("in.npy", CLEAN)
    assert run("restore", "in.npy", "-o", "out.npy", *options.split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("out.npy").exists()
