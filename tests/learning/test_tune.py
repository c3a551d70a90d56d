from functools import partial

import pytest
import torch
from helpers import blocks, layered_scene
from skimage import data
from torch import nn
from torch.testing import assert_close

from proxtorch import NLTV, Disparity, MumfordShah, TotalVariation, linops, solvers, terms
from proxtorch.metrics import NoiseModel, disparity_error, jaccard, measure_noise, psnr
from unrolled import Unrolled, tune
from unrolled._tuning.risk import Degradation, by_risk
from unrolled._tuning.search import minimise

CLEAN = torch.from_numpy(data.camera()[60:252:2, 160:352:2] / 255)[None, None]
NOISY = CLEAN + 0.1 * torch.randn(
    CLEAN.shape, generator=torch.Generator(CLEAN.device).manual_seed(1)
)
LAYERS = {
    "mumford-shah": (partial(MumfordShah, iterations=30), (0.02, 1.3)),
    "tv": (partial(TotalVariation, iterations=60), (0.07,)),
    "nltv": (partial(NLTV, iterations=20), (3.0,)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_from_a_poor_start_it_matches_a_grid(name):
    make, usual = LAYERS[name]
    axes = [x * torch.logspace(-0.5, 0.5, 15) for x in usual]
    grid = torch.cartesian_prod(*axes).view(-1, len(usual))
    noisy, clean = (x.expand(len(grid), -1, -1, -1) for x in (NOISY, CLEAN))
    best = psnr(make(*grid.T)(noisy), clean).max()
    for factor in (0.1, 10):
        layer = make(*(factor * x for x in usual))
        assert psnr(tune(layer, NOISY, CLEAN)(NOISY), CLEAN) > best - 0.05
        assert psnr(tune(layer, NOISY)(NOISY), CLEAN) > best - 0.2
        assert layer.lam == factor * usual[0]


def test_sure_estimates_the_error():
    noise, layer = NoiseModel.white(torch.tensor([0.1]), 1), TotalVariation(0.07, iterations=60)
    objective = by_risk(NOISY, noise, Degradation())
    estimate = 20 - objective.loss(layer(*objective.inputs))
    assert estimate.item() == pytest.approx(psnr(layer(NOISY), CLEAN).item(), abs=0.5)


def test_the_noise_estimate_sees_through_texture():
    bricks = torch.from_numpy(data.brick()[:200, :200] / 255).expand(2, 1, -1, -1)
    sigma = torch.tensor([0.03, 0.1]).double()
    found = measure_noise(bricks + sigma[:, None, None, None] * torch.randn(bricks.shape)).sigma
    assert_close(found, sigma, rtol=0.03, atol=0)


def test_the_search_crosses_a_plateau_and_follows_a_valley():
    def loss(x):
        return (
            10 * (x[0] - 2 * x[1]).square()
            + (x[1] - 1.5).square()
            + (x[2] + 3).square().clamp_max(3)
        ).item()

    assert_close(minimise(loss, 3, 1e-3), torch.tensor([3, 1.5, -3]).double(), rtol=0, atol=0.05)


def test_any_weight_of_any_solver_with_no_law_to_start_from():
    variation = terms.GroupL2(0.7, dim=2, learn=("weight",)) @ linops.Differences()
    solver = solvers.ChambollePock(terms.SquaredError(terms.INPUT) + variation, iterations=40)
    tuned = tune(solver, NOISY, CLEAN)
    assert psnr(tuned(NOISY), CLEAN) > psnr(TotalVariation(0.07)(NOISY), CLEAN) - 0.2
    assert len(list(tuned.parameters())) == 1


def test_maps_networks_and_unrolled_steps_go_on_by_gradient():
    def gain(layer, reference):
        return psnr(tune(layer, NOISY, CLEAN, steps=10)(NOISY), CLEAN) - psnr(reference, CLEAN)

    plain = tune(TotalVariation(1, iterations=3), NOISY, CLEAN)
    assert gain(TotalVariation(torch.ones_like(NOISY), iterations=3), plain(NOISY)) > 0.5
    assert gain(Unrolled(plain, 3), plain(NOISY)) > 0.3
    network = nn.Sequential(nn.Conv2d(1, 1, 1).double(), plain)
    assert gain(network, network(NOISY)) > 0.1


@pytest.mark.parametrize("wrap", [nn.Sequential, partial(Unrolled, iterations=20)])
def test_a_poor_start_inside_another_module_under_inference_mode(wrap):
    layer = wrap(TotalVariation(100, iterations=20))
    with torch.inference_mode():
        tuned = tune(layer, NOISY.clone(), CLEAN.clone(), steps=1)
    assert psnr(tuned(NOISY), CLEAN) > psnr(TotalVariation(0.07)(NOISY), CLEAN) - 0.1


def test_from_contours():
    z, edges = (
        blocks(1, 1, 40, 40, noise=0.1),
        MumfordShah(0.02, 2).solve(blocks(1, 1, 40, 40, 0)).edges,
    )
    layer = MumfordShah(0.004, 4, iterations=30)
    tuned = tune(layer, z, contours=edges.amax(2) > 0.5)
    assert jaccard(layer.solve(z).edges, edges) < 0.3 < 0.8 < jaccard(tuned.solve(z).edges, edges)


def test_from_disparities():
    (left, truth), (right, _) = layered_scene(0), layered_scene(1)
    pair, layer = (left, right + 0.08 * torch.randn_like(right)), Disparity(15, lam=1e-4)
    truth[..., :3] = torch.nan
    errors = [disparity_error(f(*pair), truth) for f in (layer, tune(layer, pair, truth))]
    assert errors[1] < 0.8 * errors[0]


TV = TotalVariation(0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(TV, NOISY, CLEAN[..., 1:]), "clean has shape"),
        (lambda: tune(TV, NOISY / 0), "noisy has .* infinite"),
        (lambda: tune(TV, 0 * NOISY), "pass sigma or clean"),
        (lambda: tune(TV, NOISY, learn=["beta"]), "each name in learn"),
        (lambda: tune(TV, NOISY, contours=NOISY > 0), "Mumford-Shah layer"),
        (lambda: tune(TotalVariation(0.1, data_term="l1"), NOISY), "SURE is for"),
        (lambda: tune(TV, NOISY, sigma=25), "divide it by 255"),
        (lambda: tune(MumfordShah(1, 1), NOISY, contours=0 * NOISY), "all zero"),
        (lambda: tune(nn.Identity(), NOISY), "nothing to tune"),
        (lambda: tune(Disparity(4), (NOISY, NOISY)), "true disparity"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
