import copy
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import (
    PeakMemory,
    assert_gradients_match_finite_differences,
    blocks,
    exhaustive,
    matrix_of,
)
from operator_cases import perspective
from skimage import data
from torch import nn
from torch.testing import assert_close

import proxtorch
from proxtorch import NLTV, PatchSimilarity, TotalVariation, linops
from proxtorch.io import read_image
from proxtorch.linops import NonlocalGraph
from proxtorch.metrics import psnr

KERNEL = torch.tensor([[0.0, 0.1, 0.0], [0.05, 0.7, 0.1], [0.0, 0.05, 0.0]]).double()
NORMS, DIVERGENCES = ["l2", "linf"], ["kl", "jeffreys", "hellinger", "chi2", "i_alpha"]
PENALTIES = [*NORMS, "squared", *DIVERGENCES]
SMALL = PatchSimilarity(0.3, neighbours=4, window=3, patch=3)


def small_problem(channels=1):
    z = blocks(1, channels, 4, 5, noise=0.1)
    return z, SMALL(z)


def regularity(u, graph, penalty):
    """Of a (C, N) cvxpy variable, with the constraints that define it."""
    far, weights = (x[0].flatten(1).numpy() for x in (graph.neighbours, graph.weights))
    edges = [(u[c], u[c][far[k]], weights[k]) for c in range(u.shape[0]) for k in range(len(far))]
    if penalty in DIVERGENCES:
        ends = [cp.hstack([cp.multiply(edge[2], edge[end]) for edge in edges]) for end in (0, 1)]
        return perspective(cp.vstack(ends), penalty, 0.2)
    root = 1 if penalty == "linf" else 0.5
    jumps = cp.vstack([cp.multiply(w**root, p - q) for p, q, w in edges])
    if penalty == "squared":
        return cp.sum_squares(jumps), []
    return cp.sum(cp.norm(jumps, 2 if penalty == "l2" else "inf", axis=0)), []


def assert_matches_cvxpy(z, graph, penalty, mask=None, **options):
    layer = NLTV(penalty=penalty, tol=1e-7, **options)
    u = cp.Variable((z.shape[1], z[0, 0].numel()))
    price, constraints = regularity(u, graph, penalty)
    known = (torch.tensor(True) if mask is None else mask).expand_as(z).flatten().numpy()
    blur = matrix_of(layer.operator or linops.Identity(), z.shape)[known]
    error = blur @ cp.vec(u, "C") - z.flatten().numpy()[known]
    if layer.value_range:
        constraints += [u >= layer.value_range[0], u <= layer.value_range[1]]
    if "lam" in options:
        energy = cp.sum_squares(error) / 2 + options["lam"] * price
    elif "sigma" in options:
        energy = price
        constraints.append(cp.norm(error) <= options["sigma"] * known.sum() ** 0.5)
    else:
        energy = cp.sum_squares(error) / 2
        constraints.append(price <= options["bound"])
    best = cp.Problem(cp.Minimize(energy), constraints).solve(cp.CLARABEL)
    result = layer.solve(z, graph=graph, mask=mask)
    assert result.energy.item() == pytest.approx(best, rel=2e-5)
    if mask is None:
        assert result.x.numpy().ravel() == pytest.approx(u.value.ravel(), abs=3e-4)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("form", [{"lam": 0.15}, {"sigma": 0.05}], ids=str)
def test_each_penalty_and_form_matches_cvxpy(penalty, form):
    assert_matches_cvxpy(*small_problem(2), penalty, **form)


@pytest.mark.parametrize("penalty", ["l2", "kl"])
@pytest.mark.parametrize("form", [{"lam": 0.05}, {"sigma": 0.08}], ids=str)
@pytest.mark.parametrize("solver", ["auto", "mlfbf", "chambolle_pock"])
def test_each_solver_with_blur_a_mask_and_a_range(penalty, form, solver):
    options = {"blur": KERNEL, "value_range": (0.15, 0.8), "solver": solver, **form}
    z, graph = small_problem()
    z = linops.Convolution(KERNEL)(z)
    assert_matches_cvxpy(z, graph, penalty, mask=torch.rand(4, 5) > 0.2, **options)


@pytest.mark.parametrize("penalty", ["linf", "squared", "chi2"])
def test_the_other_penalties_as_terms(penalty):
    assert_matches_cvxpy(*small_problem(), penalty, lam=0.15, solver="chambolle_pock")


@pytest.mark.parametrize("penalty", NORMS)
@pytest.mark.parametrize("splitting", ["epigraphical", "direct"])
@pytest.mark.parametrize("local", [False, True])
def test_bounded_regularity_matches_cvxpy(penalty, splitting, local):
    z, graph = small_problem(1 + local)
    graph = NonlocalGraph.local(z) if local else graph
    bound = 0.7 * NLTV(1, penalty).regularity(z, graph).item()
    assert_matches_cvxpy(z, graph, penalty, bound=bound, splitting=splitting, value_range=(0, 1))


def test_the_local_graph_gives_total_variation():
    z = blocks(2, 3)
    found = NLTV(0.05, "l2", tol=1e-9)(z, graph=NonlocalGraph.local(z))
    assert_close(found, TotalVariation(0.05, tol=1e-9)(z), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "penalty", ["kl", "chi2", *map(exhaustive, ["jeffreys", "hellinger", "i_alpha"])]
)
def test_black_regions_and_negative_values(penalty):
    z, graph = small_problem()
    z[..., :2] -= 0.25
    z[..., 0, :] = 0
    assert_matches_cvxpy(z, graph, penalty, lam=0.1)
    for image in (z.float(), 0 * z.float(), -z.float().abs()):
        layer, leaf = NLTV.for_noise(0.1, penalty=penalty, learn=("lam",)), image.requires_grad_()
        u = layer(leaf)
        u.sum().backward()
        assert (u >= 0).all()
        assert all(x.isfinite().all() for x in (u, leaf.grad, layer.log_lam.grad))


def test_chi2_is_stable_beside_black():
    clean = torch.from_numpy(data.astronaut()[330:394, 330:394, 0] / 255)[None, None]
    z = clean + 0.3 * torch.randn(4, 1, 64, 64).double()
    solved = NLTV.for_noise(0.3, penalty="chi2").solve(z)
    fixed = NLTV.for_noise(0.3, penalty="chi2", prefilter="cosine", iterations=300).solve(z)
    assert_close(fixed.x, solved.x, rtol=0, atol=1e-3)
    assert solved.converged.all()


@pytest.mark.parametrize("stop", [{"iterations": 8}, {"tol": 1e-11}], ids=str)
@pytest.mark.parametrize(
    ("penalty", "form", "weight"),
    [
        *((penalty, "lam", 0.1) for penalty in PENALTIES[:4]),
        *(exhaustive(penalty, "lam", 0.1) for penalty in PENALTIES[4:]),
        exhaustive("kl", "sigma", 0.05),
        ("l2", "sigma", 0.02),
        exhaustive("l2", "bound", 2.4),
    ],
)
def test_gradients_in_the_image_the_weight_and_the_graph(stop, penalty, form, weight):
    z, graph = small_problem()
    layer = NLTV(penalty=penalty, **{form: 1}, **stop)
    # A weight of zero, on an edge that does not exist, cannot be lowered.
    inputs = z, torch.tensor(weight).double(), graph.weights + 0.01

    def restore(z, weight, weights):
        return layer(z, graph=NonlocalGraph(graph.neighbours, weights), **{form: weight})

    assert_gradients_match_finite_differences(restore, inputs, rtol=1e-3)


@pytest.mark.parametrize("stop", [{"iterations": 8}, {"tol": 1e-11}], ids=str)
def test_gradients_through_the_default_graph_and_the_blur(stop):
    similarity = PatchSimilarity(neighbours=4, window=3, patch=3)
    assert_gradients_match_finite_differences(
        lambda z, blur: NLTV(0.5, similarity=similarity, blur=blur, equalize=True, **stop)(z),
        [blocks(1, 1, 5, 6, noise=0.1), KERNEL],
        rtol=1e-3,
    )


@pytest.mark.parametrize("foveated", [False, True])
def test_gradients_in_the_guide_and_the_bandwidth(foveated):
    similarity = PatchSimilarity(window=5, neighbours=5, foveated=foveated)
    assert_gradients_match_finite_differences(
        lambda guide, width: similarity(guide, bandwidth=width).weights,
        [torch.rand(2, 5, 6, 7).double(), torch.tensor([0.2, 0.3]).double()],
    )


def test_the_graph_against_a_search_by_hand():
    guide = torch.rand(2, 6, 7).double()
    graph = PatchSimilarity(0.4, neighbours=3, window=5, patch=3, weighting="gaussian")(guide[None])
    padded, window = np.pad(guide, ((0, 0), (1, 1), (1, 1)), "edge"), np.ones((3, 3))
    window[1, 1] = 0.25
    for i, j in product(range(6), range(7)):
        distances = {
            7 * m + n: np.average(
                ((padded[:, i : i + 3, j : j + 3] - padded[:, m : m + 3, n : n + 3]) ** 2).mean(0),
                weights=window,
            )
            for m, n in product(range(6), range(7))
            if 0 < max(abs(m - i), abs(n - j)) <= 2
        }
        nearest = sorted(distances, key=distances.get)[:3]
        assert graph.neighbours[0, :, i, j].tolist() == nearest
        weights = np.exp([-distances[n] / 0.4**2 for n in nearest])
        assert graph.weights[0, :, i, j].numpy() == pytest.approx(weights / weights.sum())


@pytest.mark.cpu_only
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_memory_does_not_grow_with_the_window(backend):
    def peak(window):
        guide = torch.rand(1, 1, 100, 100, requires_grad=True)
        with proxtorch.backend(backend), PeakMemory() as memory:
            PatchSimilarity(0.1, neighbours=6, window=window, patch=1)(
                guide
            ).weights.sum().backward()
        return memory.peak

    assert peak(15) < 1.2 * peak(7)


def test_beats_total_variation_on_a_photograph():
    clean = torch.from_numpy(data.camera()[60:188, 180:308])[None, None] / 255
    z = clean + 0.1 * torch.randn_like(clean)
    tv = max(psnr(TotalVariation(0.05 + 0.01 * k)(z), clean) for k in range(5))
    assert psnr(NLTV.for_noise(0.1)(z), clean) > tv + 0.3


@pytest.mark.exhaustive
def test_beats_total_variation_on_set12(data_folder):
    def quality(path):
        clean = read_image(path)[None]
        return psnr(NLTV.for_noise(25 / 255)(clean + 25 / 255 * torch.randn_like(clean)), clean)

    assert torch.cat([quality(path) for path in data_folder.glob("set12/*.png")]).mean() > 28.4


@pytest.mark.parametrize("penalty", ["kl", "l2"])
def test_a_batch_equals_a_loop_and_a_graph_can_be_reused(penalty):
    z, lam, layer = blocks(2), torch.tensor([0.05, 3.0]), NLTV(1, penalty)
    together = layer.solve(z, lam=lam)
    assert_close(together.x, torch.cat([layer(z[k : k + 1], lam=lam[k]) for k in range(2)]))
    assert_close(layer(z, lam=lam, graph=layer.build_graph(z)), together.x)
    again = layer.solve(z, lam=lam, graph=together.graph, init=together.state)
    assert not again.iterations.any()


def test_as_a_module():
    similarity = PatchSimilarity(0.1, learn=("bandwidth",))
    layer = NLTV(1.0, similarity=similarity, learn=("lam",), iterations=5)
    network, z = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Sigmoid(), layer), blocks(dtype=torch.float32)
    network(z).square().sum().backward()
    assert [p.grad.abs().sum() > 0 for p in network.parameters()] == [True] * 4
    twin = copy.deepcopy(network)
    twin.load_state_dict(network.state_dict())
    assert_close(twin(z), network(z))
    assert layer(z.half()).dtype == torch.float16
    assert layer(z[:0]).shape == (0, 1, 12, 11)


def out_of_range():
    return NonlocalGraph(torch.full((1, 1, 12, 11), 132), torch.ones(1, 1, 12, 11))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: NLTV(), ValueError, "exactly one of lam, sigma and bound"),
        (lambda: NLTV(1, "renyi"), ValueError, "penalty must be one of"),
        (lambda: NLTV(bound=1), ValueError, "with bound, penalty must be"),
        (lambda: NLTV(1, alpha=0.5), ValueError, "alpha belongs"),
        (lambda: NLTV(1)(blocks(), sigma=0.1), TypeError, "this layer's weight is lam"),
        (lambda: NLTV(1)(blocks(), guide=blocks(height=5)), ValueError, "size 5×11"),
        (lambda: NLTV(1)(blocks(), graph=out_of_range()), ValueError, "between 0 and 131"),
        (lambda: PatchSimilarity(window=4), ValueError, "window must be odd"),
        (lambda: PatchSimilarity()(blocks()), ValueError, "bandwidth is missing"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
