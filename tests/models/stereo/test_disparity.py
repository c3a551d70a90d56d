import copy

import pytest
import torch
from helpers import assert_gradients_match_finite_differences, layered_scene
from skimage import data
from torch import nn
from torch.testing import assert_close

from proxtorch import Disparity
from proxtorch.metrics import bad_pixels, disparity_error
from proxtorch.models import stereo


def test_finds_sub_pixel_layers_and_their_occlusion():
    (left, truth), (right, _) = layered_scene(0), layered_scene(1)
    result = Disparity(15).solve(left, right)
    assert bad_pixels(result.x, truth, 1) < 2
    assert (result.x - truth).abs().median() < 0.12
    seen = stereo.visibility(truth)
    assert result.valid[seen].float().mean() > 0.95
    assert result.valid[~seen].float().mean() < 0.3
    brighter = Disparity(15)(left, 0.1 + 0.6 * right**0.8)
    assert bad_pixels(brighter, truth, 1) < 2


def test_a_real_pair():
    *pair, truth = (torch.from_numpy(x[150:350]) for x in data.stereo_motorcycle())
    left, right = (x.permute(2, 0, 1)[None] / 255 for x in pair)
    assert bad_pixels(Disparity(63)(left, right), truth[None, None]) < 12
    low, high = stereo.estimate_range(left, right)
    assert low == 0
    assert truth[truth.isfinite()].max() <= high < 80


def test_negative_disparities_and_the_swapped_pair():
    (left, _), (right, truth) = layered_scene(0), layered_scene(1)
    assert bad_pixels(Disparity(0, min_disparity=-15)(right, left), -truth, 1) < 15
    with pytest.warns(UserWarning, match="looks swapped"):
        Disparity(15)(right, left)
    assert stereo.estimate_range(right, left)[0] < -9


def test_more_views_see_past_occlusions_and_each_gets_a_map():
    views, truths = zip(*map(layered_scene, (-1, 0, 0.5, 1)), strict=True)
    result = Disparity(15).solve(views[1], views[3], views={-1: views[0], 0.5: views[2]})
    assert result.valid[~stereo.visibility(truths[1])].float().mean() > 0.7
    for found, truth in zip(Disparity(15).each_view(views, (-1, 0, 0.5, 1)), truths, strict=True):
        assert bad_pixels(found, truth, 1) < 3


@pytest.mark.parametrize("shape", [(1, 3, 20, 30), (2, 1, 1, 2), (1, 3, 40, 3), (1, 1, 1, 50)])
@pytest.mark.parametrize("make", [torch.zeros, torch.ones, torch.rand])
def test_textureless_and_narrow_images(shape, make):
    left, right, layer = make(shape), make(shape), Disparity(min(shape[3] - 1, 8))
    found = layer(left, right)
    assert ((found >= 0) & (found <= layer.max_disparity)).all()
    assert torch.equal(found, layer(left, right))


def test_a_batch_equals_a_loop_in_any_dtype_and_to_a_tolerance():
    views = torch.cat([layered_scene(t)[0] for t in (0, 0.5, 1)])
    layer = Disparity(15, tol=0.05)
    together = layer.solve(views[:2], views[1:])
    assert together.converged.all()
    assert_close(together.x[1:], layer(views[1:2], views[2:]))
    assert layer(views[:1].half(), views[2:].half()).dtype == torch.float16
    assert layer(views[:0], views[:0]).shape == (0, 1, *views.shape[2:])


def test_gradients_reach_lam_and_a_feature_network():
    (left, truth), (right, _) = layered_scene(0), layered_scene(1)
    left, right = left[..., 10:22, :40].double(), right[..., 10:22, :40].double()

    def match(lam, kernel):
        cost = stereo.FeatureCost(lambda x: nn.functional.conv2d(x, kernel, padding=1))
        return Disparity(11, cost=cost, iterations=5)(left, right, lam=lam)

    inputs = torch.tensor(0.02).double(), torch.randn(4, 3, 3, 3).double()
    assert_gradients_match_finite_differences(match, inputs, rtol=1e-3, step=1e-8)
    layer = copy.deepcopy(Disparity(11, learn=("lam",)))
    disparity_error(layer(left.requires_grad_(), right), truth[..., 10:22, :40]).backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in (left, *layer.parameters()))
    layer.lam = 0.5
    assert layer.labelling.lam.item() == pytest.approx(0.5)


IMAGE = torch.rand(1, 3, 8, 12)
HUGE = torch.zeros(1).expand(1, 1, 3000, 40_000)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Disparity(4)(IMAGE, IMAGE[..., 1:]), ValueError, "must have one size"),
        (lambda: Disparity(12)(IMAGE, IMAGE), ValueError, "only 12 wide; lower max_disparity"),
        (lambda: Disparity(4)(IMAGE, IMAGE / 0), ValueError, "the right view has .* infinite"),
        (lambda: Disparity(4)(IMAGE, IMAGE, views={0: IMAGE}), ValueError, "position 0"),
        (lambda: Disparity(0), ValueError, "max_disparity must be above 0"),
        (lambda: Disparity(4.5), TypeError, "must be an integer"),
        (
            lambda: Disparity(9999, pipeline="flat")(HUGE, HUGE),
            MemoryError,
            "GB.*narrow the disparity range",
        ),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
