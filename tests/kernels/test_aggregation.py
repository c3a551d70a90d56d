import pytest
import torch
from helpers import assert_fused_matches_plain, assert_gradients_match_finite_differences

from proxtorch.models.stereo._aggregation import Links, aggregate


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("shape", [(2, 7, 37, 45), (1, 2, 1, 9), (1, 2, 9, 1), (1, 1, 2, 2)])
def test_the_kernel_matches_the_plain_recursion(shape):
    image, cost = 0.2 * torch.rand(shape[0], 3, *shape[2:]), torch.rand(shape).mT.contiguous().mT
    assert_fused_matches_plain(lambda cost: aggregate(cost, image, 8.0, 0.1), [cost], 1e-5)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("shape", [(2, 3, 19, 35), (1, 2, 17, 9), (1, 1, 2, 2)])
def test_the_gradient_in_the_links(shape):
    batch, _, height, width = shape
    links = torch.rand(batch, 1, height, width - 1), torch.rand(batch, 1, height - 1, width)
    inputs = [x.double() for x in (torch.rand(shape), *links)]

    def spread(x, across, down):
        return Links(across, down).spread(x)

    assert_fused_matches_plain(spread, inputs, 1e-10)
    assert_gradients_match_finite_differences(spread, inputs)
