"""The fused step against the plain PyTorch one, in values, gradients and the duality gap."""

import pytest
import torch
from helpers import assert_fused_matches_plain, blocks, exhaustive

import proxtorch
from proxtorch import TotalVariation

pytestmark = pytest.mark.usefixtures("three_threads")


def check(z, lam, mask=None, tolerance=1e-9, **options):
    layer = TotalVariation(1, iterations=6, **options)
    assert_fused_matches_plain(lambda z, lam: layer(z, lam=lam, mask=mask), [z, lam], tolerance)
    with proxtorch.backend("fused"):
        fused = layer.solve(z, lam=lam, mask=mask).residual
    with proxtorch.backend("torch"):
        torch.testing.assert_close(fused, layer.solve(z, lam=lam, mask=mask).residual)


@pytest.mark.parametrize(
    "options",
    [
        {"value_range": (0.25, 0.7)},
        exhaustive({"data_term": "poisson", "isotropic": False}),
        exhaustive({"data_term": "l1", "couple_channels": False}),
        exhaustive({"blur": torch.rand(3, 4).double() / 6}),
    ],
)
def test_maps_and_masks_across_threads(options):
    z, lam = blocks(2, 3, 61, 53, noise=0.15).relu(), 0.1 * torch.rand(2, 1, 61, 53).double()
    check(z, lam, torch.rand(2, 1, 61, 53) > 0.2, **options)


@pytest.mark.parametrize(
    "shape", [exhaustive((1, 1, 1)), (2, 1, 19), exhaustive((2, 19, 1)), (3, 7, 9), (1, 2, 9001)]
)
def test_awkward_sizes(shape):
    check(torch.rand(shape[0], 1, *shape[1:]).double(), torch.tensor(0.1).double())


@pytest.mark.parametrize("shape", [(2, 91, 95), (9, 45, 43), (4, 1, 3), (1, 5, 3)])
def test_volumes(shape):
    z, lam = torch.rand(1, 1, *shape).double(), torch.rand(1, 1, shape[0], 1, 1).double() / 5
    check(z, lam, dims=3, spacing=(2.0, 0.7, 1.0))


def test_float32_strided_and_per_sample():
    z = blocks(2, 1, 134, 135, dtype=torch.float32)[..., ::2, :].mT
    check(z, torch.tensor([0.05, 0.2]), tolerance=1e-4)


@pytest.mark.parametrize("shape", [(1, 200, 100), (5, 7, 600), (1, 13, 1600), (1, 40, 9, 50)])
def test_several_steps_a_pass_are_exactly_the_single_steps(shape):
    z = torch.rand(shape[0], 1, *shape[1:]).double()
    lam = torch.logspace(-2, -1, len(z)).double()  # so that the samples stop at different steps
    layer = TotalVariation(1, dims=len(shape) - 1, tol=1e-3)
    with proxtorch.backend("fused"):
        together, singly = (layer.solve(z, lam=lam, callback=each).state for each in (None, id))
    assert all(map(torch.equal, together, singly))
