from itertools import pairwise, product

import pytest
import torch
from helpers import assert_fused_matches_plain, assert_gradients_match_finite_differences
from torch.testing import assert_close

from proxtorch.models.stereo._semi_global import Tolls, path_costs


def problem(batch, count, height, width):
    sizes = torch.tensor([0.2, 0.8])[:, None, None]
    tolls = (
        sizes * (0.5 + torch.rand(batch, 2, height - down, width - 1 + down)) for down in (0, 1)
    )
    return [x.double() for x in (2 * torch.rand(batch, count, height, width), *tolls)]


def run(cost, across, down):
    return path_costs(cost, Tolls(across, down))


def by_enumeration(cost, tolls):
    """(Q, N): the cheapest of all label sequences along a line that end at each place and label."""
    best = torch.full_like(cost, torch.inf)
    for end in range(cost.shape[1]):
        for path in product(range(len(cost)), repeat=end + 1):
            price = sum(cost[q, k] for k, q in enumerate(path))
            for k, (a, b) in enumerate(pairwise(path)):
                price += 0 if a == b else tolls[int(abs(a - b) > 1), k]
            best[path[-1], end] = min(best[path[-1], end], price)
    return best


def test_the_costs_are_those_of_the_best_paths_up_to_a_constant_at_each_pixel():
    cost, across, down = problem(1, 4, 2, 3)
    expected = torch.zeros_like(cost[0])
    for volume, tolls, total in (
        (cost[0], across[0], expected),
        (cost[0].mT, down[0].mT, expected.mT),
    ):
        for i in range(volume.shape[1]):
            line, links = volume[:, i], tolls[:, i]
            total[:, i] += by_enumeration(line, links) / 4
            total[:, i] += by_enumeration(line.flip(1), links.flip(1)).flip(1) / 4
    found = run(cost, across, down)[0]
    assert_close(found - found[:1], expected - expected[:1])


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("shape", [(2, 7, 37, 45), (1, 2, 16, 9), (1, 3, 2, 2)])
def test_the_kernels_match_the_plain_recursion(shape):
    assert_fused_matches_plain(run, problem(*shape), 1e-10)


def test_first_and_second_derivatives():
    inputs = problem(1, 4, 3, 5)
    assert_gradients_match_finite_differences(run, inputs)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradgradcheck(lambda *x: run(*x).square(), inputs, fast_mode=True)
