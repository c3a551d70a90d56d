"""The TGV layer, and TV of complex images, against cvxpy and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import (
    assert_fused_matches_plain,
    assert_gradients_match_finite_differences,
    blocks,
    exhaustive,
    matrix_of,
)
from torch.testing import assert_close

import unrolled
from proxtorch import TGV, TotalVariation
from proxtorch import linops as L
from proxtorch.metrics import psnr

HEIGHT, WIDTH = 5, 6
KERNEL = torch.tensor([[0.1, 0.6, 0.2], [0.0, 0.1, 0.0]]).double()


def norms(parts):
    return cp.sum(cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), axis=0))


def tgv_penalty(u, lam, beta):
    """Written from the formula. A difference that would cross the border counts as zero."""
    wx, wy = cp.Variable(u.shape), cp.Variable(u.shape)
    right, down = np.ones(u.shape), np.ones(u.shape)
    right[:, -1] = down[-1] = 0

    def dx(x):
        return cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((HEIGHT, 1))])

    def dy(x):
        return cp.vstack([x[1:] - x[:-1], np.zeros((1, WIDTH))])

    field = cp.hstack([cp.vec(wx, order="C"), cp.vec(wy, order="C")])
    bends = matrix_of(L.SymmetricGradient(), (1, 2, *u.shape)) @ field
    jumps = [dx(u) - cp.multiply(right, wx), dy(u) - cp.multiply(down, wy)]
    return lam * norms(jumps) + beta * norms(
        [bends[k * u.size : (k + 1) * u.size] for k in range(3)]
    )


@pytest.mark.parametrize(
    "kind", ["plain", "blur", exhaustive("mask"), exhaustive("l1"), exhaustive("range")]
)
def test_it_matches_cvxpy(kind):
    z = blocks(1, 1, HEIGHT, WIDTH) + torch.linspace(0, 1, WIDTH)
    known = torch.rand(HEIGHT, WIDTH) > (0.3 if kind == "mask" else -1)
    options = {
        "blur": {"blur": KERNEL},
        "l1": {"data_term": "l1"},
        "range": {"value_range": (0.5, 1.2)},
    }
    u = cp.Variable((HEIGHT, WIDTH))
    seen = cp.vec(u, order="C")
    seen = matrix_of(L.Convolution(KERNEL), z.shape) @ seen if kind == "blur" else seen
    error = cp.multiply(known.flatten().numpy(), seen - z.flatten().numpy())
    fit, lam = (cp.norm1(error), 0.7) if kind == "l1" else (cp.sum_squares(error) / 2, 0.1)
    bounds = [u >= 0.5, u <= 1.2] if kind == "range" else []
    best = cp.Problem(cp.Minimize(fit + tgv_penalty(u, lam, 0.8 * lam)), bounds).solve("CLARABEL")
    result = TGV(lam, 0.8 * lam, tol=1e-6, **options.get(kind, {})).solve(z, mask=known)
    assert result.energy.item() == pytest.approx(best, rel=1e-4)
    if kind in ("plain", "range"):
        assert_close(result.x[0, 0], torch.from_numpy(u.value), rtol=0, atol=1e-3)


@pytest.mark.parametrize("stop", [{"iterations": 8}, exhaustive({"tol": 1e-10})])
def test_gradients_match_finite_differences(stop):
    assert_gradients_match_finite_differences(
        lambda z, lam, beta: TGV(1.0, 1.0, **stop)(z, lam=lam, beta=beta),
        [blocks(1, 1, 4, 4, noise=0.3), *torch.tensor([0.05, 0.03]).double()],
        rtol=1e-3,
    )


def test_it_runs_on_kernels_with_a_weight_map():
    lam = 0.1 * torch.rand(2, 1, 9, 11).double()
    assert_fused_matches_plain(
        lambda z, lam: TGV(1.0, 0.02, iterations=5)(z, lam=lam), [blocks(2, 2, 9, 11), lam]
    )


@pytest.mark.parametrize("shape", [(7, 8), exhaustive((4, 5, 6))])
def test_a_plane_is_left_alone(shape):
    places = torch.meshgrid(*(torch.arange(size).double() for size in shape), indexing="ij")
    plane = sum(0.02 * (k + 1) * x for k, x in enumerate(places))[None, None]
    layer = TGV(0.3, 0.3, dims=len(shape), spacing=(2.0, 1.0, 0.5)[: len(shape)], iterations=3000)
    assert_close(layer(plane), plane, rtol=0, atol=1e-3)


@pytest.mark.parametrize("scale", [1, 4000])
def test_for_noise_beats_the_best_tv_on_slopes_in_any_unit(scale):
    y, x = torch.meshgrid(*[torch.linspace(0, 1, 64)] * 2, indexing="ij")
    clean = torch.where(torch.hypot(x - 0.5, y - 0.5) < 0.3, 1 - 0.9 * y, 0.8 * x)[None, None]
    z = clean + 0.05 * torch.randn_like(clean)
    best = max(psnr(TotalVariation(lam)(z), clean) for lam in (0.03, 0.04, 0.05, 0.06, 0.08))
    assert psnr(TGV.for_noise(0.05 * scale)(scale * z) / scale, clean) > best


def test_it_is_saved_and_unrolled(tmp_path):
    z, layer = blocks(1, 1).float(), TGV.for_noise(0.1, iterations=4, learn=("lam", "beta"))
    unrolled.save(layer, tmp_path / "tgv.safetensors")
    assert_close(unrolled.load(tmp_path / "tgv.safetensors")(z), layer(z))
    assert_close(unrolled.Unrolled(layer, 4)(z), layer(z))
    assert {name for name, _ in layer.named_parameters()} == {"log_lam", "log_beta"}


def test_what_is_for_real_values_says_so():
    z = torch.randn(1, 1, 4, 4, dtype=torch.cfloat)
    for layer in (TGV(0.1, 0.1), TotalVariation(0.1, data_term="poisson")):
        with pytest.raises(TypeError, match="real values"):
            layer(z)


@pytest.mark.parametrize("in_fourier", [False, True])
def test_complex_tv_matches_cvxpy(in_fourier):
    z = torch.complex(blocks(1, 1, 4, 5), blocks(1, 1, 4, 5))
    known = torch.rand(4, 5) > (0.3 if in_fourier else -1)
    waves = (
        np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in (4, 5)))
        if in_fourier
        else np.eye(20)
    )
    u = cp.Variable(20, complex=True)
    slopes = matrix_of(L.Differences(), z.shape) @ u
    parts = [part(slopes[k : k + 20]) for k in (0, 20) for part in (cp.real, cp.imag)]
    fit = cp.sum_squares(cp.multiply(known.flatten().numpy(), waves @ u - z.flatten().numpy()))
    best = cp.Problem(cp.Minimize(fit / 2 + 0.1 * norms(parts))).solve("CLARABEL")
    layer = TotalVariation(0.1, operator=L.Fourier() if in_fourier else None, tol=1e-7)
    result = layer.solve(z, mask=known if in_fourier else None)
    assert result.x.dtype == torch.cdouble
    assert result.energy.item() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("stop", [{"iterations": 8}, {"tol": 1e-12}], ids=["unrolled", "implicit"])
def test_gradients_of_complex_tv(stop):
    def denoise(z, lam):
        return torch.view_as_real(TotalVariation(1.0, **stop)(torch.view_as_complex(z), lam=lam))

    inputs = [torch.randn(1, 1, 4, 4, 2).double(), torch.tensor(0.2).double()]
    assert_gradients_match_finite_differences(denoise, inputs, rtol=1e-3, step=1e-5)
