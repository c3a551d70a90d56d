"""The fused graph and steps against the plain PyTorch ones, in values and gradients."""

import pytest
import torch
from helpers import assert_fused_matches_plain, blocks, exhaustive

import proxtorch
from proxtorch import NLTV, PatchSimilarity
from proxtorch.linops import NonlocalGraph

pytestmark = pytest.mark.usefixtures("three_threads")
SHAPES = [(2, 2, 37, 29), (1, 1, 1, 19), exhaustive((1, 1, 1, 1)), exhaustive((2, 1, 19, 1))]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("options", [{}, {"foveated": True, "adjacent": True, "patch": 3}])
def test_the_graph(shape, options):
    similarity, guide = (
        PatchSimilarity(window=5, neighbours=7, **options),
        torch.rand(shape).double(),
    )
    assert_fused_matches_plain(
        lambda guide, width: similarity(guide, bandwidth=width).weights,
        [guide, torch.tensor(0.3).double()],
    )
    for image in (guide, 0 * guide):  # the second is all ties
        with proxtorch.backend("fused"):
            found = similarity(image, bandwidth=1).neighbours
        with proxtorch.backend("torch"):
            assert torch.equal(found, similarity(image, bandwidth=1).neighbours)


def check(shape, penalty, dtype=torch.float64, tolerance=1e-9, **options):
    z = blocks(*shape, noise=0.15, dtype=dtype)
    graph = PatchSimilarity(0.2, window=5, neighbours=9)(z[:1])
    lam, mask = 0.2 * torch.rand_like(z[:, :1]), torch.rand(shape[2:]) > 0.1
    layer = NLTV(1, penalty, iterations=5, **options)

    def restore(z, lam, weights):
        return layer(z, lam=lam, mask=mask, graph=NonlocalGraph(graph.neighbours, weights))

    assert_fused_matches_plain(restore, [z, lam, graph.weights], tolerance)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("penalty", ["kl", "l2", "linf"])
def test_the_steps(shape, penalty):
    check(shape, penalty, value_range=(0.1, 0.9))


@pytest.mark.parametrize("shape", [(1, 3, 23, 29), (2, 5, 41, 13), (1, 1, 90, 17)])
def test_channels_that_share_the_cells_of_an_exchange(shape):
    check(shape, "kl")


@pytest.mark.parametrize("penalty", ["kl", "l2"])
def test_lines_that_are_padded(penalty):
    check((2, 2, 19, 259), penalty)


@pytest.mark.exhaustive
@pytest.mark.parametrize("penalty", ["kl", "l2"])
def test_edges_too_long_for_short_offsets(penalty):
    z, layer = blocks(1, 1, 140, 257, noise=0.15), NLTV(0.1, penalty, iterations=3)
    neighbours = torch.randint(z.numel(), (1, 2, 140, 257))
    assert_fused_matches_plain(
        lambda z, weights: layer(z, graph=NonlocalGraph(neighbours, weights)),
        [z, torch.rand(neighbours.shape).double()],
    )


@pytest.mark.parametrize(
    "penalty", ["squared", "chi2", *map(exhaustive, ["jeffreys", "hellinger", "i_alpha"])]
)
def test_each_penalty_separates(penalty):
    check(SHAPES[0], penalty)


@pytest.mark.parametrize("penalty", ["i_alpha", exhaustive("l2")])
def test_float32_behind_a_blur(penalty):
    check(SHAPES[0], penalty, torch.float32, 1e-4, blur=torch.rand(3, 2) / 3)
