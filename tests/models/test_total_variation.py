import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_gradients_match_finite_differences, blocks, exhaustive, matrix_of
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from torch import nn
from torch.testing import assert_close

from proxtorch import TotalVariation, linops
from proxtorch.metrics import psnr

KERNEL = torch.tensor([[0.0, 0.1, 0.0], [0.05, 0.7, 0.1], [0.0, 0.05, 0.0]]).double()
MISFITS = {
    "gaussian": lambda y, z: cp.sum_squares(y - z) / 2,
    "poisson": lambda y, z: cp.sum(cp.kl_div(z, y)),
    "l1": lambda y, z: cp.norm1(y - z),
}


def optimum(layer, z, lam, mask, shape):
    """By cvxpy, for one sample whose solution has this shape."""
    u, channels, dims = cp.Variable(int(np.prod(shape))), shape[1], layer.dims
    differences = matrix_of(linops.Differences(dims, spacing=layer.spacing), shape)
    jumps = [[rows @ u for rows in own] for own in differences.reshape(channels, dims, -1, u.size)]
    groups = jumps if layer.isotropic else [[row] for own in jumps for row in own]
    if layer.couple_channels:
        count = len(groups) // channels
        groups = [[row for group in groups[k::count] for row in group] for k in range(count)]
    prices = sum(cp.norm(cp.vstack(group), axis=0) for group in groups)
    known = mask.expand_as(z).flatten().numpy()
    predicted = matrix_of(layer.operator or linops.Identity(), shape)[known] @ u
    energy = MISFITS[layer.data_term](predicted, z.flatten().numpy()[known])
    low, high = layer.value_range or (0 if layer.data_term == "poisson" else -9, 9)
    weights = lam.expand(1, 1, *shape[2:]).flatten().numpy()
    problem = cp.Problem(cp.Minimize(energy + weights @ prices), [u >= low, u <= high])
    return problem.solve(cp.CLARABEL)


DIRECT = [
    {},
    {"isotropic": False},
    {"isotropic": False, "couple_channels": False, "value_range": (0.3, 0.7)},
    {"data_term": "poisson"},
    {"data_term": "l1"},
    {"dims": 3, "spacing": (2.0, 1.0, 0.5)},
]
BEHIND_AN_OPERATOR = [
    {"blur": KERNEL},
    {"blur": KERNEL, "data_term": "poisson"},
    {"blur": KERNEL, "data_term": "l1"},
    {"operator": linops.Decimation(2) @ linops.Convolution(KERNEL, boundary="reflect")},
]


@pytest.mark.parametrize(
    ("options", "masked"),
    [
        *((options, k % 2 == 1) for k, options in enumerate(DIRECT)),
        *(exhaustive(options, k % 2 == 0) for k, options in enumerate(DIRECT)),
        *zip(BEHIND_AN_OPERATOR[:2], (True, False), strict=True),
        *(exhaustive(options, False) for options in BEHIND_AN_OPERATOR[2:]),
    ],
)
def test_reaches_cvxpys_optimum_and_the_gap_bounds_the_error(options, masked):
    layer, z = TotalVariation(1, tol=1e-6, **options), blocks(1, 2, 4, 5, noise=0.15).relu()
    z = torch.stack([z, z.flip(-1)], 2) if layer.dims == 3 else z
    mask = torch.rand(z.shape[2:]) > 0.3 if masked else None
    shape = (1, 2, 8, 10) if "operator" in options else z.shape
    lam = (0.6 if layer.data_term == "l1" else 0.06) * (0.5 + torch.rand(1, 1, *shape[2:]).double())
    best = optimum(layer, z, lam, torch.tensor(True) if mask is None else mask, shape)
    assert layer.solve(z, lam=lam, mask=mask).energy.item() == pytest.approx(best, rel=2e-6)
    if layer.operator is None:
        layer.iterations = 15
        early = layer.solve(z, lam=lam, mask=mask)
        assert 0 < 1 - best / early.energy <= early.residual


@pytest.mark.parametrize("stop", [{"iterations": 12}, {"tol": 1e-13}], ids=str)
@pytest.mark.parametrize("shape", [exhaustive(()), exhaustive((2,)), (2, 1, 5, 6)])
def test_gradients(stop, shape):
    z, lam = blocks(2, 2, 5, 6, noise=0.15), 0.05 + 0.05 * torch.rand(shape).double()
    assert_gradients_match_finite_differences(
        lambda z, lam: TotalVariation(1, **stop)(z, lam=lam),
        [z, lam],
        rtol=1e-3,
        # Two runs to a tolerance may stop at different steps, which moves u by about 1e-8. With
        # fixed steps, so long a difference could cross a kink.
        step=1e-5 if "tol" in stop else 1e-7,
    )


@pytest.mark.parametrize("stop", [{"iterations": 12}, {"tol": 1e-11}], ids=str)
@pytest.mark.parametrize("data_term", ["gaussian", exhaustive("poisson")])
def test_gradients_reach_the_blur(stop, data_term):
    assert_gradients_match_finite_differences(
        lambda z, lam, blur: TotalVariation(lam, blur=blur, data_term=data_term, **stop)(z),
        [blocks(1, 2, 4, 5), torch.tensor(0.02).double(), KERNEL],
        rtol=1e-3,
        step=1e-5,
    )


@pytest.fixture(scope="module")
def photograph():
    return torch.from_numpy(data.astronaut()[40:168, 160:288]).permute(2, 0, 1)[None] / 255


def test_the_default_tolerance_is_within_a_thousandth(photograph):
    z = photograph[:, :1, :64, :64] + 0.1 * torch.randn(64, 64)
    exact = denoise_tv_chambolle(z[0, 0].double().numpy(), 0.1, eps=0, max_num_iter=5000)
    assert (TotalVariation(0.1)(z)[0, 0] - torch.from_numpy(exact)).square().mean().sqrt() < 1e-3


@pytest.mark.parametrize("channels", [1, 3])
def test_for_noise_is_near_the_best_weight(photograph, channels):
    clean = photograph[:, :channels]
    z, layer = clean + 0.08 * torch.randn_like(clean), TotalVariation.for_noise(0.08)
    best = max(psnr(layer(z, lam=layer.lam * 1.2**k), clean) for k in range(-4, 5))
    assert psnr(layer(z), clean) > best - 0.25


def test_a_batch_equals_a_loop_and_a_warm_start_returns_at_once():
    z, lam, layer = blocks(3, 1, 24, 24), torch.tensor([0.01, 1.0, 0.05]), TotalVariation(1)
    z[2] = 0.5  # solved before the first step
    together = layer.solve(z, lam=lam)
    assert together.iterations[1] > together.iterations[0]
    assert_close(together.x, torch.cat([layer(z[k : k + 1], lam=lam[k]) for k in range(3)]))
    assert not layer.solve(z, lam=lam, init=together.state).iterations.any()
    assert_close(
        layer(z, lam=lam / 2, init=together.state), layer(z, lam=lam / 2), rtol=0, atol=5e-3
    )


@pytest.mark.parametrize("level", [0.0, 0.4])
@pytest.mark.parametrize("stop", [{"iterations": 600}, {"tol": 1e-8}], ids=str)
def test_a_constant_image_has_the_gradient_of_its_mean(level, stop):
    z = torch.full((1, 1, 4, 5), level, dtype=torch.float64, requires_grad=True)
    layer = TotalVariation(0.1, learn=("lam",), **stop)
    u = layer(z)
    assert_close(u, z)
    u[0, 0, 1, 1].backward()
    assert_close(z.grad, torch.full_like(z, 1 / 20), rtol=1e-3, atol=0)
    assert layer.log_lam.grad == 0


def test_extreme_weights():
    z = blocks(2, dtype=torch.float32).requires_grad_()
    u = TotalVariation(0)(z)
    assert_close(u, z)
    assert_close(
        torch.autograd.grad(u[0, 0, 3, 3], z)[0][0, 0, 3, 3], torch.tensor(1.0), rtol=1e-2, atol=0
    )
    assert_close(
        TotalVariation(100)(z), z.mean((2, 3), keepdim=True).expand_as(z), rtol=0, atol=1e-3
    )
    assert TotalVariation(0.1)(z[:0]).shape == (0, 1, 12, 11)


def test_as_a_module():
    layer = TotalVariation(0.1, blur=KERNEL, learn=("lam",), iterations=5)
    network, z = nn.Sequential(nn.Conv2d(1, 1, 1), layer), blocks(dtype=torch.float32)
    network(z).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in network.parameters())
    twin = copy.deepcopy(network).double()
    twin.load_state_dict(network.state_dict())
    assert_close(twin(z.double()).float(), network(z))
    assert layer(z.half()).dtype == torch.float16


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TotalVariation(-1), ValueError, "lam must be non-negative"),
        (lambda: TotalVariation(1, dims=1), ValueError, "prox_tv1d"),
        (lambda: TotalVariation(1, dims=3)(blocks()), ValueError, r"\(B, C, D, H, W\)"),
        (lambda: TotalVariation(1, operator=KERNEL), TypeError, "blur="),
        (lambda: TotalVariation(1, value_range=(1, 0)), ValueError, "low to high"),
        (lambda: TotalVariation(1, data_term="poisson")(-blocks()), ValueError, "non-negative"),
        (lambda: TotalVariation(1)(blocks() * torch.nan), ValueError, "mask="),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
