"""The slanted pipeline, on scenes whose views are exact formulas."""

import pickle

import pytest
import torch
from helpers import assert_gradients_match_finite_differences, layered_scene
from scipy import ndimage
from torch.testing import assert_close

import unrolled
from proxtorch import Disparity
from proxtorch._checks import memory
from proxtorch.metrics import bad_pixels, disparity_error
from proxtorch.models import stereo
from proxtorch.models.stereo import _matching, _pyramid
from proxtorch.models.stereo._grain import noise_level, without_grain
from proxtorch.models.stereo._surfaces import Planes, with_wide_planes
from proxtorch.models.stereo._warping import Details, resampled

ROWS, COLUMNS = torch.arange(96.0)[:, None], torch.arange(160.0)
INNER = ..., slice(4, -4), slice(30, -4)


def texture(x, y, seed=0):
    generator = torch.Generator().manual_seed(seed)
    waves = torch.randn(3, 3, 60, 1, 1, generator=generator, device="cpu").to(x.device)
    pace = torch.linspace(0.1, 0.8, 60)[:, None, None]
    return 0.5 + torch.sin(pace * (waves[0] * x + waves[1] * y) + 6 * waves[2]).mean(1)[None]


def plane(offset=0.0):
    """d = 3 + 0.05·x + 0.15·y. The right view shows the scene's row y at y + offset."""
    rows = ROWS - offset
    right = texture((COLUMNS + 3 + 0.15 * rows) / 0.95, rows)
    return texture(COLUMNS, ROWS), right, (3 + 0.05 * COLUMNS + 0.15 * ROWS)[None, None]


def test_a_slanted_plane_comes_out_several_times_closer():
    left, right, truth = plane()
    flat, slanted = (Disparity(31, pipeline=x)(left, right) for x in ("flat", "slanted"))
    assert disparity_error(slanted[INNER], truth[INNER]) < 0.06
    assert (
        disparity_error(slanted[INNER], truth[INNER])
        < disparity_error(flat[INNER], truth[INNER]) / 2
    )


def test_a_misalignment_is_reported_and_removed_for_each_sample():
    offset = 0.6 + 1.2 * (COLUMNS / 160 - 0.5) + 0.5 * (ROWS / 96 - 0.5)
    (left, aligned, truth), (_, tilted, _) = plane(), plane(offset)
    result = Disparity(31).solve(torch.cat([left, left]), torch.cat([aligned, tilted]))
    assert result.misalignment[0].abs().mean() < 0.05
    assert (result.misalignment[1, 0] - offset).abs()[:, :130].mean() < 0.1
    assert disparity_error(result.x[1:][INNER], truth[INNER]) < 0.08


def test_texture_that_half_the_size_would_alias_does_not_hide_the_misalignment():
    def view(x, y):
        return texture(x, y) + 3 * torch.sin(2.2 * y) * (texture(x, y / 4, seed=1) - 0.5)

    result = Disparity(15).solve(view(COLUMNS, ROWS), view(COLUMNS + 6, ROWS - 0.5))
    assert (result.misalignment - 0.5).abs().mean() < 0.1


def test_a_blank_patch_takes_the_plane_around_it():
    truth = plane()[2]
    is_blank = ((ROWS - 48).abs() < 12) & ((COLUMNS - 90).abs() < 20)
    image = 0.05 * (texture(COLUMNS, ROWS) - 0.5) * ~is_blank
    stepped = truth.where(~is_blank, (truth / 2).round() * 2)
    details = Details(image, {1.0: torch.zeros_like(image)})
    found = with_wide_planes(image, details, stepped, torch.ones_like(truth, dtype=torch.bool))
    assert (stepped - truth).abs().max() > 0.9
    assert (found - truth).abs().max() < 0.2


@pytest.mark.parametrize("factor", [2, 4])
def test_a_reduced_labelling_keeps_the_accuracy_and_a_thin_pole(monkeypatch, factor):
    rows, columns = torch.arange(257.0)[:, None], torch.arange(301.0)

    def view(position):
        near = columns + 30 * position
        on_pole = ((near >= 150) & (near < 154)).expand(257, -1)
        wall = texture((columns + 6.4 * position) / 2, rows / 2)
        return torch.where(on_pole, texture(near, rows, seed=1), wall), on_pole[None, None]

    (left, on_pole), (right, _) = view(0), view(1)
    monkeypatch.setattr(_pyramid, "_MOST_VOXELS", 257 * 301 * 40 // factor**3 + 1)
    result = Disparity(39).solve(left, right, lam=torch.full_like(left[:, :1], 0.02))
    truth = torch.where(on_pole, 30, 6.4)
    assert result.state[0].shape[-1] == -(301 // -factor)
    assert result.confidence.shape == result.valid.shape == truth.shape
    assert bad_pixels(result.x, truth.where(stereo.visibility(truth), torch.nan), 0.5) < 2
    assert ((result.x - 30).abs() < 1)[on_pole].float().mean() > 0.7


@pytest.mark.parametrize("pipeline", ["slanted", "flat"])
def test_a_blank_wall_has_less_confidence_than_texture(pipeline):
    left, right, _ = plane()
    left, right = (x.where(ROWS > 40, 0.9) + 0.003 * torch.randn_like(x) for x in (left, right))
    confidence = Disparity(31, pipeline=pipeline).solve(left, right).confidence
    assert confidence[..., :30, :].mean() < 0.5 < 0.8 < confidence[..., 50:, 30:].mean() <= 1


def test_grain_is_measured_and_leaves_a_wall_but_its_edge_stays():
    wall = (COLUMNS > 80).float().expand(2, 3, 96, -1)
    deviations = torch.tensor([0.01, 0.03]).view(2, 1, 1, 1)
    noisy = wall + deviations * torch.randn_like(wall)
    assert_close(noise_level(noisy), deviations, rtol=0.1, atol=0)
    error = (without_grain(noisy, noise_level(noisy)) - wall) / deviations
    # The mean has a ninth of the noise's variance, and of the rest about 0.44² is kept.
    assert error[..., :78].std() == pytest.approx((1 / 9 + 8 / 9 * 0.44**2) ** 0.5, abs=0.05)
    assert error[..., 80:82].abs().max() < 5


def test_grain_on_a_blank_poster_makes_few_false_matches(monkeypatch):
    def view(x):
        is_poster = ((ROWS - 48).abs() < 30) & ((x - 90).abs() < 40)
        return (1.5 * texture(x, ROWS)).where(~is_poster, 0.75) + 0.006 * torch.randn(3, 96, 160)

    def errors():
        return bad_pixels(Disparity(31)(*pair)[INNER], torch.full((1, 1, 96, 160), 6.0)[INNER])

    pair = view(COLUMNS), view(COLUMNS + 6)
    allowed_for = errors()
    monkeypatch.setattr(_matching, "noise_level", lambda image: torch.full((1, 1, 1, 1), 1e-6))
    assert allowed_for < 1 < errors()


def test_resampling_is_close_to_scipys_spline():
    image = texture(COLUMNS / 2, ROWS / 2)
    for dim, shift in ((2, (0, 0, -1.3, 0)), (3, (0, 0, 0, -1.3))):
        found = resampled(image, torch.full_like(image[:, :1], 1.3), dim)
        expected = torch.from_numpy(ndimage.shift(image.numpy(), shift))
        assert_close(found[INNER], expected[INNER], rtol=0, atol=4e-3)


def test_planes_keep_a_jump_and_average_the_noise():
    truth = (0.1 * COLUMNS + 5.0 * (ROWS > 40))[None, None]
    noisy = truth + 0.1 * torch.randn_like(truth)
    fitted = Planes.of(torch.zeros_like(truth), noisy).through(noisy, torch.ones_like(truth))
    assert (fitted - truth).abs().max() < 0.12


def test_the_gradient_in_lam_passes_through_the_refinement():
    left, right = (layered_scene(t)[0][..., 8:40, 30:66].double() for t in (0, 1))
    layer, lam = Disparity(11, iterations=3), torch.tensor(0.02).double()
    assert_gradients_match_finite_differences(
        lambda x: layer(left, right, lam=x), [lam], rtol=1e-3, step=1e-8
    )


def test_unrolled_starts_as_the_pipeline_and_is_tuned_and_saved(tmp_path):
    (left, truth), (right, _) = layered_scene(0), layered_scene(1)
    pair, layer = (
        (left, right + 0.08 * torch.randn_like(right)),
        Disparity(15, lam=1e-4, iterations=3),
    )
    network = unrolled.Unrolled(layer, 3)
    assert_close(network.solve(*pair).x, layer(*pair), rtol=0, atol=1e-3)
    tuned = unrolled.tune(network, pair, truth, steps=2)
    assert disparity_error(tuned(*pair), truth) < disparity_error(network(*pair), truth)
    unrolled.save(tuned, tmp_path / "tuned.safetensors")
    assert_close(unrolled.load(tmp_path / "tuned.safetensors")(*pair), tuned(*pair))


def test_what_was_stored_without_a_pipeline_stays_flat():
    old, new = Disparity(15, pipeline="flat"), Disparity(15)
    stored = new.state_dict()
    new.load_state_dict(old.state_dict())
    assert (new.pipeline, new.iterations) == ("flat", 20)
    new.load_state_dict(stored)
    assert new.pipeline == "slanted"
    del old.pipeline
    assert pickle.loads(pickle.dumps(old)).pipeline == "flat"


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:cpu,memory:/hidden",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
@pytest.mark.cpu_only
def test_the_memory_check_sees_a_containers_limit(monkeypatch, tmp_path, membership, folder, files):
    (group := tmp_path / folder).mkdir()
    (tmp_path / "own").write_text(f"3:pids:/\n{membership}\n")
    (group / files[0]).write_text("500000000\n")
    (group / files[1]).write_text("450000000\n")
    (group / "memory.stat").write_text(f"anon 1\n{files[2]} 50000000\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    image = torch.zeros(1, 1, 400, 400)
    with pytest.raises(MemoryError, match=r"0\.1 GB are free"):
        Disparity(63)(image, image)
