"""Chains on long and hard signals, where the kernel switches method and shares out rows."""

from math import inf

import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression
from torch.testing import assert_close

import proxtorch
from proxtorch import functional as F

pytestmark = pytest.mark.usefixtures("three_threads")


def hard_signals(size):
    k = torch.arange(size, dtype=torch.float64)
    shallow = 4 * (k - 1) / ((size - 2) * (size - 3))
    shallow[0], shallow[-1] = -2, shallow[-2] + 2
    noise = torch.randn(size, dtype=torch.float64)
    smooth = [k / size, -k / size, shallow, k % 100 / 10, (k / size - 0.5) ** 2, 0 * k]
    return torch.stack([noise, noise.round(), noise.cumsum(0), *smooth])


def assert_optimal(x, u, lower, upper):
    """The dual values lie in their intervals, and at the right end wherever u jumps."""
    dual, rise = (u - x).cumsum(-1), u.diff()
    assert dual[:, -1].abs().max() < 1e-8
    dual = dual[:, :-1]
    assert ((dual >= lower - 1e-8) & (dual <= upper + 1e-8)).all()
    assert ((dual - upper).abs()[rise > 1e-12] < 1e-8).all()
    assert ((dual - lower).abs()[rise < -1e-12] < 1e-8).all()


@pytest.mark.parametrize("gamma", [0.0, 0.01, 1.0, 100.0])
def test_total_variation_is_optimal(gamma):
    x = hard_signals(5003)
    assert_optimal(x, F.prox_tv1d(x, gamma), -gamma, gamma)


@pytest.mark.parametrize("size", [2, 37, 403])
def test_many_rows_at_once(size):
    x = torch.cat([hard_signals(403)[:, :size], torch.randn(60, size).double()])
    lower, upper = -2 * torch.rand(69, 1).double(), 2 * torch.rand(69, 1).double()
    lower[10:14], upper[12:16], x[20, 1] = -inf, inf, torch.nan
    u, sound = F.prox_chain(x, lower, upper), torch.arange(69) != 20
    assert u[20].isnan().all()
    assert_optimal(x[sound], u[sound], lower[sound], upper[sound])
    assert_close(
        F.prox_chain(x.float(), lower, upper), u.float(), equal_nan=True, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_any_intervals(backend):
    x = hard_signals(2001 if backend == "fused" else 201)
    lower = torch.randn_like(x[:, 1:]) - 1
    upper = lower + 3 * torch.rand_like(lower).round(decimals=1)
    lower[torch.rand_like(lower) < 0.1], upper[torch.rand_like(lower) < 0.1] = -inf, inf
    with proxtorch.backend(backend):
        assert_optimal(x, F.prox_chain(x, lower, upper), lower, upper)


@pytest.mark.parametrize("increasing", [True, False])
def test_isotonic_matches_scipy_along_any_dimension(increasing):
    x = hard_signals(3001)
    expected = np.stack([isotonic_regression(row, increasing=increasing).x for row in x.numpy()])
    assert F.project_isotonic(x.T, 0, increasing).T.numpy() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("increasing", [True, False])
def test_plain_isotonic_on_short_rows(increasing):
    x = hard_signals(61).float()
    x[1, 0], x[2, 5] = -1e30 if increasing else 1e30, torch.nan
    with proxtorch.backend("torch"):
        u = F.project_isotonic(x.T, 0, increasing).T
    assert u[2].isnan().all()
    for k in (0, 1, *range(3, len(x))):
        expected = isotonic_regression(x[k].double().numpy(), increasing=increasing).x
        assert u[k].numpy() == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("shape", [(), (80, 1), (80, 250)])
def test_the_backward_kernel_matches_the_plain_one(shape):
    x, gamma = torch.randn(80, 251).double(), 0.5 + torch.rand(shape).double()
    outcomes = []
    for backend in ("fused", "torch"):
        leaves = x.clone().requires_grad_(), gamma.clone().requires_grad_()
        with proxtorch.backend(backend):
            outcomes.append(torch.autograd.grad(F.prox_tv1d(*leaves).sin().sum(), leaves))
    assert_close(*outcomes)
