"""`converged` means that the energy is near the least, however the problem is scaled."""

import pytest
import torch
from helpers import blocks, layered_scene
from torch.testing import assert_close

from proxtorch import NLTV, ContinuousDisparity, MultiLabel, MumfordShah, TotalVariation
from proxtorch.linops import Diagonal, NonlocalGraph

KERNEL = torch.tensor([[0.0, 0.1, 0.0], [0.05, 0.7, 0.1], [0.0, 0.05, 0.0]])
MASK = torch.arange(12 * 11).reshape(12, 11) % 5 != 1


def image():
    return blocks(dtype=torch.float32)


def hot(z):
    z[..., 5, 2] = 65535
    return z


def assert_solved(result, least, share=5e-4):
    assert result.converged.all()
    assert result.energy.dtype == result.state[0].dtype == torch.float32
    assert result.energy.item() == pytest.approx(float(least), rel=share)


@pytest.mark.parametrize(
    ("lam", "options"),
    [(0.05, {}), (0.7, {"data_term": "l1"}), (0.1, {"data_term": "poisson"})],
)
def test_total_variation_beside_a_hot_pixel(lam, options):
    z = hot(image().abs())
    exact = TotalVariation(lam, tol=1e-6, **options).solve(z.double(), mask=MASK)
    assert_solved(TotalVariation(lam, **options).solve(z, mask=MASK), exact.energy)


@pytest.mark.parametrize(
    ("layer", "options"),
    [
        (TotalVariation(0.05), {}),
        (TotalVariation(0.05), {"mask": MASK}),
        (TotalVariation(0.02, blur=KERNEL), {}),
        (MumfordShah(0.02, 2), {}),
        (NLTV(0.5, "squared"), {"mask": MASK}),
        (NLTV(0.05, "l2"), {}),
        (NLTV(sigma=0.04, penalty="squared"), {}),
    ],
)
def test_an_offset_leaves_the_energy(layer, options):
    raised = image() + 1e4
    if isinstance(layer, NLTV):
        options = {**options, "graph": NonlocalGraph.local(raised)}
    least = layer.solve(raised.double() - 1e4, **options).energy
    assert_solved(layer.solve(raised, **options), least)


@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_a_blur_that_does_not_sum_to_one(gain):
    z, graph = image(), NonlocalGraph.local(image())
    for solve in (
        lambda g: TotalVariation(0.02 * g, blur=g * KERNEL).solve(z),
        lambda g: MumfordShah(0.02, 2 * g**2, blur=g * KERNEL).solve(z),
        lambda g: NLTV(0.1 * g, blur=g * KERNEL).solve(z, graph=graph),
    ):
        assert_solved(solve(gain), solve(1).energy)


@pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
@pytest.mark.parametrize("penalty", ["l2", "squared"])
def test_pixels_that_an_operator_barely_shows(penalty):
    z, gains = blocks(), torch.where(MASK, 1.0, 1e-7).double()
    lam = 1e-10 if penalty == "l2" else 1e-17
    layer = NLTV(lam, penalty, operator=Diagonal(gains), max_iter=300)
    graph = NonlocalGraph.local(z)
    result = layer.solve(z, graph=graph)
    assert not result.converged or result.energy < 1.01 * lam * layer.regularity(z / gains, graph)


def test_a_fixed_number_of_steps_is_not_excused_by_rounding():
    assert not TotalVariation(0.05, iterations=3).solve(image() + 1e4).converged


@pytest.mark.parametrize("solver", ["slpam", "palm"])
def test_mumford_shah_beside_a_hot_pixel(solver):
    z, layer = image(), MumfordShah(0.02, 2, solver=solver)
    usual, result = layer.solve(z), layer.solve(hot(z.clone()))
    assert result.converged
    assert_close(result.x[..., 5:], usual.x[..., 5:], rtol=0, atol=5e-3)
    assert result.energy < usual.energy + 5 * 0.02 * 1.25


@pytest.mark.parametrize("scale", [0.03, 0.2, 3, 700])
def test_mumford_shah_finds_as_good_a_point_in_any_unit(scale):
    z = image()
    usual = MumfordShah(0.005, 1).solve(z).energy
    assert_solved(MumfordShah(0.005 * scale**2, 1).solve(scale * z), scale**2 * usual, 0.01)


@pytest.mark.parametrize("penalty", ["kl", "squared"])
@pytest.mark.parametrize("lam", [1e-6, 30])
def test_nltv_with_extreme_weights_and_holes(penalty, lam):
    z = image().abs()
    options = {"mask": MASK, "graph": NonlocalGraph.local(z)}
    exact = NLTV(lam, penalty, tol=1e-7).solve(z.double(), **options)
    assert_solved(NLTV(lam, penalty).solve(z, **options), exact.energy)


@pytest.mark.parametrize("penalty", ["potts", "linear"])
def test_labelling_with_scaled_offset_and_forbidden_costs(penalty):
    cost = torch.rand(1, 4, 8, 9).mul(64).round() / 64
    layer, exact = MultiLabel(0.2, penalty), MultiLabel(0.2, penalty, tol=3e-4)

    def assert_near(p, cost):
        """Against a float64 run, in the energy above the least costs."""
        best = exact.solve(cost.double())
        levels = p.double() if penalty == "potts" else p.double().flip(1).cumsum(1)[:, :-1]
        jumps = (levels.diff(dim=d, append=levels.narrow(d, -1, 1)) for d in (2, 3))
        energy = (p * cost).sum() + 0.2 * torch.hypot(*jumps).sum()
        assert energy - best.energy < 2e-3 * (best.energy - cost.amin(1).sum())

    for scale, offset in [(2.0**-20, 0), (2.0**20, 0), (1, 2.0**16)]:
        assert_near(layer(scale * cost + offset, lam=0.2 * scale), cost)
    forbidden = torch.rand(cost.shape) < 0.3
    forbidden[:, 2] = False
    assert_near(layer(cost.masked_fill(forbidden, 1e12)), cost.masked_fill(forbidden, 20))


@pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
@pytest.mark.parametrize("penalty", ["potts", "linear"])
def test_labelling_with_costs_far_below_the_weight(penalty):
    cost = torch.rand(1, 4, 8, 9)
    result = MultiLabel(1, penalty, max_iter=100).solve(1e-7 * cost)
    assert not result.converged or result.energy < 1.01e-7 * cost.sum((2, 3)).min()
    unweighted = MultiLabel(0, penalty, max_iter=100).solve(1e-12 * cost)
    assert unweighted.converged
    assert torch.equal(unweighted.x.argmax(1), cost.argmin(1))


@pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
@pytest.mark.parametrize("weight", [0.1, 100])
def test_continuous_disparity_with_any_weight(weight):
    (left, truth), (right, _) = layered_scene(0, 16, 32), layered_scene(1, 16, 32)
    options = {"penalties": {"tv": weight, "illumination_gradient": 60}, "linearisations": 1}
    result, longer = (
        ContinuousDisparity(12, **options, **stop).solve(left, right, start=truth + 0.4)
        for stop in ({"tol": 1e-2, "max_iter": 100}, {"iterations": 300})
    )
    assert result.converged or weight == 100
    assert not result.converged or result.energy < 1.02 * longer.energy


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_problem_with_no_energy_converges(level):
    z = torch.full((1, 1, 12, 11), level)
    for layer in (TotalVariation(0.1, blur=KERNEL), MumfordShah(0.02, 2), NLTV(1), NLTV(1, "l2")):
        assert layer.solve(z, mask=MASK).iterations < 100
    cost = torch.rand(1, 4, 8, 9) + level
    cost[:, 2] = -0.1
    for penalty in ("potts", "linear"):
        assert MultiLabel(0.2, penalty).solve(cost).iterations < 300
