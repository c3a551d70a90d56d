import pytest
import torch
from helpers import PeakMemory, assert_gradients_match_finite_differences, blocks, layered_scene
from skimage import data
from torch import nn
from torch.testing import assert_close

from proxtorch import NLTV, MumfordShah, PatchSimilarity, TotalVariation
from proxtorch.io import read_image
from proxtorch.metrics import bad_pixels, psnr
from proxtorch.models._mumford_shah.layer import edge_strength
from proxtorch.models.stereo import cost_volume
from unrolled import LearnedDenoiser, LearnedDisparity, LearnedMumfordShah, load
from unrolled._networks import tiles
from unrolled._networks.frame import PatchTransform, Synthesis
from unrolled._networks.stereo.correlation import Opposition


def assert_learns(model, loss, steps=8, rate=3e-3):
    adam, losses = torch.optim.Adam(model.parameters(), rate), []
    for _ in range(steps):
        adam.zero_grad()
        losses.append(loss())
        losses[-1].backward()
        adam.step()
    assert all(
        x.grad.isfinite().all() and x.grad.any() for x in model.parameters() if x.requires_grad
    )
    assert losses[-1] < 0.95 * losses[0]


def test_a_network_learns_through_mumford_shah():
    model, clean = LearnedMumfordShah(width=4), blocks(1, 1, 15, 18, noise=0, dtype=torch.float32)
    z = clean + 0.1 * torch.randn_like(clean)
    assert_close(model(z), MumfordShah(0.02, 2, "ambrosio_tortorelli", iterations=20)(z))
    assert_learns(model, lambda: (model(z) - clean).square().mean())


def test_a_network_learns_through_nltv():
    guide, (clean, z) = nn.Conv2d(1, 3, 3, padding=1).double(), (blocks(noise=x) for x in (0, 0.1))
    layer = NLTV(3.0, similarity=PatchSimilarity(0.03), iterations=8)
    assert_learns(guide, lambda: (layer(z, guide=guide(z)) - clean).square().mean(), rate=0.03)


def test_a_network_learns_through_the_analysis_denoiser():
    model = LearnedDenoiser(patch=4, width=4, stages=2).double()
    clean, z = blocks(noise=0), blocks(noise=0.1)
    assert_gradients_match_finite_differences(model, [z, torch.tensor(0.1).double()])
    assert_learns(model, lambda: (model(z, 0.08) - clean).square().mean())


def test_a_network_learns_through_the_labelling():
    left, truth, right, _ = (x[..., 8:24, 20:76] for t in (0, 1) for x in layered_scene(t))
    model, right = (
        LearnedDisparity(width=6, features=4, iterations=8),
        right + 0.03 * torch.randn_like(right),
    )
    model.judge.requires_grad_(False)  # its yes or no has no gradient
    assert_learns(
        model, lambda: (model(left, right, 11) - truth).abs().clamp_max(0.5).mean(), 20, 0.01
    )


def test_every_network_of_the_deep_stereo_model_learns_from_the_map_alone():
    left, truth, right, _ = (x[..., 8:40, 20:76] for t in (0, 1) for x in layered_scene(t))
    model = LearnedDisparity(width=6, features=4, iterations=2, levels=2)
    right = right + 0.03 * torch.randn_like(right)
    assert_learns(
        model, lambda: (model(left, right, 11) - truth).abs().clamp_max(0.5).mean(), 20, 0.003
    )


@torch.no_grad()
def test_either_stereo_design_takes_the_others_state_dict():
    pair = [layered_scene(t)[0][..., :33, :50] for t in (0, 1)]
    for name, model in (("stereo", LearnedDisparity()), ("stereo-v1", load("stereo"))):
        source = load(name)
        with pytest.warns(UserWarning, match="another design of LearnedDisparity"):
            model.load_state_dict(source.state_dict())
        assert torch.equal(model(*pair, 15), source(*pair, 15))


@pytest.mark.parametrize("shifts", [range(5), range(-3, 2)])
def test_the_matrix_products_give_the_costs_of_each_label(shifts):
    own, theirs = torch.randn(2, 2, 4, 5, 11)
    expected = cost_volume(own, theirs, shifts, Opposition())
    assert_close(cost_volume(own, {1: theirs, 1 + 1e-9: theirs}, shifts, Opposition()), expected)


@pytest.mark.parametrize(("patch", "stages", "iterations"), [(4, 2, 2), (6, 1, 1), (2, 3, 1)])
def test_tiles_change_nothing_but_the_memory(monkeypatch, patch, stages, iterations):
    model = LearnedDenoiser(2, patch=patch, width=24, stages=stages, iterations=iterations).double()
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    z, sigma = torch.rand(2, 2, 141, 118).double(), torch.tensor([0.1, 0.2])
    whole, peaks = model(z, sigma), []
    model.requires_grad_(False)
    for side in (1000, 10):
        monkeypatch.setattr(tiles, "_SIDE", side)
        with PeakMemory() as memory:
            assert_close(model(z, sigma), whole, rtol=0, atol=1e-12)
        peaks.append(memory.peak)
    assert peaks[1] < 0.6 * peaks[0]


def test_the_frame_is_tight_whatever_it_learns():
    transform = PatchTransform(3, 4)
    nn.init.normal_(transform.turn, std=0.1)
    synthesis, image = Synthesis(transform(), 4, (10, 12)), torch.rand(2, 3, 10, 12)
    coefficients = synthesis.adjoint(image)
    assert_close(synthesis(coefficients)[..., 2:-2, 2:-2], image[..., 2:-2, 2:-2])
    other = torch.randn_like(coefficients)
    assert_close((synthesis(other) * image).sum(), (other * coefficients).sum(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["denoiser-gray", "denoiser-color"])
@torch.no_grad()
def test_the_shipped_denoisers_beat_total_variation_at_every_level(name):
    pixels = (
        data.camera()[100:197, 200:300, None]
        if "gray" in name
        else data.stereo_motorcycle()[0][200:297, 300:400]
    )
    clean = (torch.from_numpy(pixels).permute(2, 0, 1) / 255).expand(3, -1, -1, -1)
    model, sigma = load(name), torch.tensor([5, 25, 50]) / 255
    z = clean + sigma[:, None, None, None] * torch.randn(clean.shape)
    found = model(z, sigma=sigma)
    for k in range(3):
        rival = TotalVariation.for_noise(sigma[k].item())(z[k, None])
        assert psnr(found, clean)[k] > psnr(rival, clean[:1]) + 0.5
    assert psnr(model(z), clean)[1] > psnr(found, clean)[1] - 0.3
    assert_close(model(z[1:2].double(), sigma=25 / 255), found[1:2].double(), rtol=0, atol=1e-4)
    assert_close(model(z, sigma=0), z, rtol=0, atol=1e-3)
    assert model(z[..., :1, :2], sigma=0.1).isfinite().all()
    assert_close(model.half()(z.half(), sigma).float(), found, rtol=0, atol=0.01)
    assert sum(x.numel() for x in model.parameters()) < 300_000


@torch.no_grad()
@pytest.mark.exhaustive
def test_the_grey_denoiser_on_set12(data_folder):
    model, scores = load("denoiser-gray"), []
    for clean in (read_image(path)[None] for path in sorted(data_folder.glob("set12/*.png"))):
        scores.append(psnr(model(clean + 25 / 255 * torch.randn_like(clean), 25 / 255), clean))
    assert torch.cat(scores).mean() > 30.0


@torch.no_grad()
def test_trained_nltv_and_the_cosine_prefilter_beat_a_graph_from_total_variation():
    clean = torch.tensor(data.astronaut()[30:190, 140:300].mean(2) / 255).float()[None, None]
    z, model = clean + 0.1 * torch.randn_like(clean), load("nltv-gray")
    plain, usual = (psnr(NLTV.for_noise(0.1, prefilter=x)(z), clean) for x in ("tv", "cosine"))
    assert psnr(model(z, sigma=0.1), clean) - 0.3 > usual > plain
    assert_close(model(255 * z, 25.5) / 255, model(z, 0.1), rtol=0, atol=0.01)


def test_a_state_dict_of_nltv_keeps_its_prefilter():
    old, new, z = NLTV.for_noise(0.1, prefilter="tv"), NLTV.for_noise(0.1), blocks()
    stored = new.state_dict()
    new.load_state_dict(old.state_dict())
    assert torch.equal(new(z), old(z))
    new.load_state_dict(stored)
    assert new.prefilter == "cosine"


@torch.no_grad()
def test_the_shipped_contours_follow_an_outline_and_leave_out_its_texture():
    inside = torch.hypot(*torch.meshgrid(*[torch.arange(160.0) - 80] * 2, indexing="ij"))
    grass = torch.tensor(data.grass()[:160, :160] / 255).float()
    image = torch.where(inside < 50, torch.tensor([0.8, 0.3, 0.2])[:, None, None], 0.6 * grass)
    edges = edge_strength(load("contours").solve(image[None]).edges)[0, 0]
    assert edges[(inside - 50).abs() < 1].mean() > 10 * edges[inside > 56].mean()


@torch.no_grad()
def test_the_shipped_stereo_model_in_colour_and_in_grey():
    *pair, truth = (torch.from_numpy(x[150:300]) for x in data.stereo_motorcycle())
    left, right = (x.permute(2, 0, 1)[None] / 255 for x in pair)
    model = load("stereo")
    assert bad_pixels(model(left, right, max_disparity=63), truth[None, None]) < 10
    assert sum(x.numel() for x in model.parameters()) < 300_000
    (left, truth), (right, _) = layered_scene(0), layered_scene(1)
    assert bad_pixels(model(left[:, :1], right[:, :1], 15), truth, 1) < 5
    more = model.solve(left, right, 15, min_disparity=-2, views={-1: layered_scene(-1)[0]})
    is_right = (more.x - truth).abs() <= 0.5
    assert is_right.float().mean() > 0.95
    assert more.confidence[is_right].mean() > more.confidence[~is_right].mean() + 0.2


def test_errors():
    with pytest.raises(ValueError, match="z has 3 channels, but the model is for 1"):
        LearnedDenoiser()(blocks(1, 3), 0.1)
    with pytest.raises(ValueError, match="sigma must be"):
        LearnedDenoiser()(blocks(), -1)
    with pytest.raises(ValueError, match="left has 2 channels"):
        LearnedDisparity()(blocks(1, 2), blocks(1, 2), 4)
