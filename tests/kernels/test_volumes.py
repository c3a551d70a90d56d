import pytest
import torch
from helpers import launches
from torch.testing import assert_close

import proxtorch
from proxtorch.models.stereo import cost_volume
from proxtorch.models.stereo._default_cost import BlendedCost
from proxtorch.models.stereo._readout import cheapest
from proxtorch.models.stereo._repair import pulled_in_holes, seen_from
from proxtorch.models.stereo._thin import _patch_costs
from proxtorch.models.stereo._warping import resampled

pytestmark = [pytest.mark.cpu_only, pytest.mark.usefixtures("three_threads")]
SHAPES = [(2, 7, 61, 83), (1, 2, 1, 9), (1, 3, 5, 16)]


def assert_kernel_matches_plain(function):
    with launches() as fused:
        found = function()
    with proxtorch.backend("torch"), launches() as plain:
        assert_close(found, function())
    assert fused
    assert not plain


@pytest.mark.parametrize("shape", [(2, 3, 61, 83), (1, 1, 1, 9)])
@pytest.mark.parametrize("position", [1, -2])
def test_the_blended_cost(shape, position):
    image = 0.1 * torch.rand(shape)
    views = {position: image.roll(-position, 3) + 0.01 * torch.rand(shape)}
    assert_kernel_matches_plain(lambda: cost_volume(image, views, range(-2, 5), BlendedCost()))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_best_label_and_its_lead_with_ties(shape):
    cost = torch.randint(6, shape) / 4
    assert_kernel_matches_plain(lambda: cheapest(cost))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("position", [1, -0.5, 12])
def test_the_costs_from_another_view(shape, position):
    cost = torch.rand(shape)
    assert_kernel_matches_plain(lambda: seen_from(cost, range(-1, shape[1] - 1), position))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_pull_in_holes(shape):
    cost = torch.rand(shape)
    guess, valid = cost.argmin(1, keepdim=True).to(cost), cost[:, :1] > 0.5
    assert_kernel_matches_plain(lambda: pulled_in_holes(cost, guess, valid))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dim", [2, 3])
def test_resampling_within_and_beyond_the_border(shape, dim):
    image = torch.rand(shape)
    shift = 5 * torch.randn_like(image[:, :1])
    assert_kernel_matches_plain(lambda: resampled(image, shift, dim))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_search_for_thin_objects(shape):
    image, view = torch.rand(2, *shape)
    places, shifts = torch.randint(image[0, 0].numel(), (len(image), 400)), torch.arange(-9, 18, 2)
    assert_kernel_matches_plain(lambda: _patch_costs(image, view, places, shifts))
