import numpy as np
import pytest
import torch
from helpers import assert_gradients_match_finite_differences
from scipy import ndimage
from torch import nn
from torch.testing import assert_close

from proxtorch.models import stereo
from proxtorch.models.stereo._aggregation import aggregate


def patch(image, i, j, size):
    return np.pad(image[0].mean(0), size // 2, "edge")[i : i + size, j : j + size].ravel()


def census(a, b):
    return ((a < a[len(a) // 2]) != (b < b[len(b) // 2])).sum() / (len(a) - 1)


@pytest.mark.parametrize(
    ("cost", "by_hand"),
    [
        (stereo.CensusCost(3), census),
        (stereo.CensusCost(7), census),
        (stereo.CorrelationCost(5), lambda a, b: 1 - np.corrcoef(a, b)[0, 1]),
    ],
)
def test_patch_costs_match_their_definitions(cost, by_hand):
    left, right = torch.rand(2, 1, 3, 6, 9).double()
    volume = stereo.cost_volume(left, right, [-1, 2], cost)
    for i, j, q in np.ndindex(6, 9, 2):
        d = (-1, 2)[q]
        x = min(max(j, d), 8 + d)  # the last column that matches within the frame
        expected = by_hand(patch(left, i, x, cost.size), patch(right, i, x - d, cost.size))
        assert volume[0, q, i, j].item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("p", "truncate"), [(1, None), (2, None), (1, 0.7), (0.5, 1.5)])
def test_powers_at_sub_pixel_labels(p, truncate):
    left, right = torch.rand(2, 1, 3, 4, 9).double()
    volume = stereo.cost_volume(left, {-0.5: right}, [2.5], stereo.PowerCost(p, truncate))
    moved = ndimage.shift(right, (0, 0, 0, -1.25), order=1)
    expected = (np.abs(left.numpy() - moved) ** p).sum(1).clip(max=truncate)
    assert volume[:, 0, :, :7].numpy() == pytest.approx(expected[..., :7])


@pytest.mark.parametrize("distance", [None, stereo.PowerCost(0.5), stereo.CorrelationCost(3)])
def test_gradients_reach_a_network_and_both_views(distance):
    def volume(left, right, kernel):
        cost = stereo.FeatureCost(lambda x: nn.functional.conv2d(x, kernel, padding=1), distance)
        return stereo.cost_volume(left, right, [0, 0.5, 2], cost)

    inputs = *torch.rand(2, 1, 1, 4, 7).double(), torch.randn(3, 1, 3, 3).double()
    assert_gradients_match_finite_differences(volume, inputs)


def test_a_view_that_does_not_see_a_pixel_is_left_out():
    scene = torch.rand(1, 1, 3, 20)
    views = {-1: scene.roll(2, 3), 1: scene.roll(-2, 3)}
    views[1][..., 6:9] = 5  # something hides columns 8 to 10 from the right
    hidden = torch.zeros_like(scene, dtype=torch.bool).index_fill(3, torch.arange(8, 11), True)
    for visible in (None, {-1: torch.ones_like(hidden), 1: ~hidden}):
        volume = stereo.cost_volume(scene, views, [2], stereo.PowerCost(), visible=visible)
        assert volume.max() < 0.01


def test_visibility():
    disparity = torch.tensor([1.0, 1, 1, 1, 1, 3, 3, 1, 1, 1]).view(1, 1, 1, -1)
    assert stereo.visibility(disparity).flatten().tolist() == [0, 1, 1, 0, 0, 1, 1, 1, 1, 1]
    assert stereo.visibility(disparity, -1).flatten().tolist() == [1, 1, 1, 1, 1, 1, 1, 0, 0, 0]


def test_aggregation_is_the_stated_average():
    cost, image = torch.rand(1, 2, 1, 6).double(), torch.rand(1, 1, 1, 6).double()
    path = (1 / 3 + image.flatten().diff(prepend=image[0, 0, 0, :1]).abs() / 0.5).cumsum(0)
    weights = (-(path[:, None] - path).abs()).exp()
    assert_close(aggregate(cost, image, 3, 0.5), cost @ weights / weights.sum(0))
    assert_close(aggregate(cost.mT, image.mT, 3, 0.5).mT, aggregate(cost, image, 3, 0.5))
    guide = torch.rand(1, 3, 4, 5).double()
    assert torch.autograd.gradcheck(
        lambda x: aggregate(x, guide, 3, 0.5), torch.rand(1, 2, 4, 5).double().requires_grad_()
    )
