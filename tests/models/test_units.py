"""Scaling the data and the weights together scales the result."""

import pytest
import torch
from helpers import blocks, exhaustive, layered_scene
from torch.testing import assert_close

import unrolled
from proxtorch import NLTV, ContinuousDisparity, MumfordShah, TotalVariation
from proxtorch.metrics import psnr
from proxtorch.models._units import data_unit

SCALES = torch.tensor([1, 1e-6, 1e-3, 255, 65535, 1e6], dtype=torch.float64)
KERNEL = torch.tensor([[0.0, 0.1, 0.0], [0.05, 0.7, 0.1], [0.0, 0.05, 0.0]])
STOPS = pytest.mark.parametrize("stop", [{"iterations": 8}, {}], ids=str)

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


def assert_scales(restore, tolerance=1e-8, dtype=torch.float64):
    """`restore(z, s)` gets one image in each unit s, as a batch."""
    scales = SCALES.to(dtype)[:, None, None, None]
    found = restore(scales * blocks(dtype=dtype).abs(), scales.flatten()) / scales
    assert_close(found, found[:1].expand_as(found), rtol=0, atol=tolerance)


def test_a_unit_range_image_has_the_unit_one():
    z = blocks(1, 1, 32, 32)
    hot, stars = z.clone(), 0.002 * torch.randn_like(z)
    hot[..., 3, 3], stars[..., 3, 3] = 65535, 1
    images = [z, z / 10, 0.5 + z / 100, blocks(1, 1, 32, 32, noise=0.5), 2 * z - 1, hot, stars]
    assert (data_unit(torch.cat([*images, 0 * z, 0 * z + 0.3, z + 1e4])) == 1).all()
    assert data_unit(torch.cat([255 * z, 255 * hot, 255 * z + 1e4])).flatten().tolist() == (
        pytest.approx([255] * 3)
    )


@STOPS
@pytest.mark.parametrize("options", [{}, {"blur": KERNEL}], ids=list)
def test_total_variation(stop, options):
    layer = TotalVariation(1, **options, **stop)
    assert_scales(lambda z, s: layer(z, lam=0.05 * s, mask=torch.arange(11) != 3))


@STOPS
@pytest.mark.parametrize("solver", ["slpam", "palm"])
@pytest.mark.parametrize(
    ("data_term", "degree"), [("gaussian", 2), exhaustive("poisson", 1), exhaustive("l1", 1)]
)
def test_mumford_shah(stop, solver, data_term, degree):
    layer = MumfordShah(1, 1, data_term=data_term, solver=solver, **stop)
    assert_scales(lambda z, s: layer(z, lam=0.02 * s**degree, beta=2 * s ** (degree - 2)))


@STOPS
@pytest.mark.parametrize(
    "penalty",
    ["kl", "l2", "squared", *map(exhaustive, ["linf", "jeffreys", "hellinger", "chi2", "i_alpha"])],
)
def test_nltv(stop, penalty):
    layer = NLTV(1, penalty, **stop)
    assert_scales(lambda z, s: layer(z, lam=0.1 * s ** (penalty != "squared")))
    layer = NLTV(sigma=1, penalty=penalty, **stop)
    assert_scales(lambda z, s: layer(z, sigma=0.04 * s))


@pytest.mark.parametrize("penalty", ["l2", "squared"])
@pytest.mark.parametrize("solver", ["mlfbf", "chambolle_pock"])
def test_nltv_in_fixed_steps_of_a_general_solver(penalty, solver):
    layer = NLTV(sigma=1, penalty=penalty, solver=solver, iterations=8)
    assert_scales(lambda z, s: layer(z, sigma=0.04 * s))
    z = 255 * blocks()
    result = layer.solve(z, sigma=10)
    assert_close(result.energy, layer.regularity(result.x, result.graph))


def test_nltv_in_single_precision():
    assert_scales(lambda z, s: NLTV(1)(z, lam=0.5 * s), 1e-4, torch.float32)


FITTED = [
    (TotalVariation, {}),
    (TotalVariation, {"blur": KERNEL}),
    (MumfordShah, {}),
    (NLTV, {}),
    (NLTV, {"equalize": False}),
    (NLTV, {"penalty": "l2"}),
    (NLTV, {"penalty": "squared"}),
]


@pytest.mark.parametrize(("kind", "options"), FITTED)
def test_for_noise(kind, options):
    def restore(z, scales):
        layers = (kind.for_noise(0.05 * s, iterations=8, **options) for s in scales.tolist())
        return torch.cat([layer(image[None]) for layer, image in zip(layers, z, strict=True)])

    assert_scales(restore)


@pytest.mark.parametrize("kind", [TotalVariation, MumfordShah, NLTV])
def test_for_noise_is_as_good_in_an_odd_unit_and_ignores_the_batch(kind):
    clean, z = blocks(1, 1, 24, 24, noise=0), blocks(1, 1, 24, 24)
    usual = psnr(kind.for_noise(0.05)(z), clean)
    for scale in (3e-5, 4095):
        layer = kind.for_noise(0.05 * scale)
        alone = layer(scale * z)
        assert psnr(alone / scale, clean) > usual - 1
    assert_close(layer(torch.cat([scale * z, 20 * scale * z]))[:1], alone)


@pytest.mark.parametrize("kind", [TotalVariation, MumfordShah, NLTV])
def test_for_noise_survives_saving_and_a_plain_weight_stays_plain(kind, tmp_path):
    z, layer = 255 * blocks(), kind.for_noise(12.3, iterations=5)
    expected = layer(z)
    unrolled.save(layer, tmp_path / "layer.safetensors")
    assert torch.equal(unrolled.load(tmp_path / "layer.safetensors")(z), expected)
    unrolled.save(unrolled.Unrolled(layer, 5), tmp_path / "steps.safetensors")
    assert_close(unrolled.load(tmp_path / "steps.safetensors")(z), expected)

    weights = {name: getattr(layer, name).item() for name in layer._laws()}
    plain = kind.for_noise(12.3, iterations=5, **weights)
    as_given = plain(z)
    assert (as_given - expected).abs().max() > 0.1
    assert torch.equal(layer(z, **weights), as_given)
    states = layer.state_dict(), plain.state_dict()
    plain.load_state_dict(states[0])
    layer.load_state_dict(states[1])
    assert torch.equal(plain(z), expected)
    assert torch.equal(layer(z), as_given)


@pytest.mark.parametrize(("name", "channels"), [("denoiser-gray", 1), ("denoiser-color", 3)])
def test_the_shipped_denoisers(name, channels):
    model = unrolled.load(name)
    assert_scales(lambda z, s: model(z.expand(-1, channels, -1, -1), 0.05 * s), 1e-4, torch.float32)
    assert_scales(lambda z, s: model(z.expand(-1, channels, -1, -1)), 1e-4, torch.float32)


def test_learned_mumford_shah():
    model = unrolled.LearnedMumfordShah(iterations=5).double()
    for weight in model.parameters():
        weight += 0.1 * torch.randn_like(weight)
    assert_scales(lambda z, s: model(z))


@pytest.mark.parametrize("scale", [1e-6, 255])
def test_tuning(scale):
    clean, z = blocks(noise=0), blocks()
    layer = TotalVariation(1, iterations=10)
    layers = [unrolled.tune(layer, s * z, clean=s * clean) for s in (1, scale)]
    assert layers[1].lam.item() / scale == pytest.approx(layers[0].lam.item(), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e6])
@pytest.mark.parametrize("penalty", [None, 0.1])
def test_continuous_disparity(scale, penalty):
    (left, truth), (right, _) = layered_scene(0, 24, 48), layered_scene(1, 24, 48)
    left, right = (1.4 * view.double() - 0.2 for view in (left, right))

    def solve(s):
        layer = ContinuousDisparity(12, penalties=penalty and {"tv": penalty * s}, tol=1e-2)
        return layer.solve(s * left, s * right, start=truth.double() + 0.4)

    usual, scaled = solve(1), solve(scale)
    assert_close(scaled.x, usual.x)
    assert_close(scaled.energy / scale, usual.energy)
