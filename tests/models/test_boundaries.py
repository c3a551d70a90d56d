"""`boundary=` on `Convolution` and on the models."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_gradients_match_finite_differences, blocks, exhaustive, matrix_of
from scipy import ndimage, signal
from skimage import data
from torch.testing import assert_close

import unrolled
from proxtorch import NLTV, MumfordShah, TotalVariation
from proxtorch.linops import Convolution, Differences
from proxtorch.metrics import psnr

KERNEL = torch.tensor([[0.1, 0.4, 0.0, 0.05], [0.05, 0.2, 0.1, 0.1]], dtype=torch.float64)
MODELS = [TotalVariation, MumfordShah, NLTV]


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_the_kernel_is_the_picture_of_a_point_at_its_centre(boundary):
    point = torch.zeros(1, 9, 9, dtype=torch.float64)
    point[0, 4, 4] = 1
    assert_close(Convolution(KERNEL, boundary=boundary)(point)[0, 3:5, 2:6], KERNEL)


@pytest.mark.parametrize("taps", [(2, 4), (3, 3), (12, 13)])
def test_an_unknown_border_is_scipys_valid_convolution(taps):
    kernel, x = torch.randn(taps).double(), torch.randn(1, 14, 15).double()
    blur = Convolution(kernel, boundary="unknown")
    expected = signal.convolve2d(x[0].numpy(), kernel.numpy(), "valid")
    assert_close(blur(x)[0], torch.from_numpy(expected))
    matrix, y = torch.from_numpy(matrix_of(blur, x.shape)), torch.randn_like(blur(x))
    assert_close(blur.adjoint(y).flatten(), y.flatten() @ matrix)
    assert torch.linalg.matrix_norm(matrix, 2) <= blur.norm_bound(x)
    with pytest.raises(ValueError, match="at least as large as the kernel"):
        blur(x[:, :1])


@pytest.mark.parametrize("boundary", ["reflect", "unknown"])
def test_total_variation_reaches_cvxpys_optimum(boundary):
    z, lam = blocks(1, 1, 5, 6), 0.02
    shape = (1, 1, 6, 9) if boundary == "unknown" else z.shape
    blur, jumps = (
        matrix_of(op, shape) for op in (Convolution(KERNEL, boundary=boundary), Differences())
    )
    u = cp.Variable(blur.shape[1])
    length = cp.sum(cp.norm(cp.reshape(jumps @ u, (2, -1), order="C"), axis=0))
    energy = cp.sum_squares(blur @ u - z.flatten().numpy()) / 2 + lam * length
    best = cp.Problem(cp.Minimize(energy)).solve("CLARABEL")
    result = TotalVariation(lam, blur=KERNEL, boundary=boundary, tol=1e-7).solve(z)
    assert result.energy.item() == pytest.approx(best, rel=1e-5)
    inner = u.value.reshape(shape)[..., :5, 1:7] if boundary == "unknown" else u.value
    assert_close(result.x, torch.from_numpy(inner).reshape(z.shape), rtol=0, atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("side", [5, exhaustive(13)])
def test_a_crop_of_a_blurred_scene_comes_back_without_ringing(model, side):
    scene = data.camera()[60:140, 180:260] / 255
    kernel = np.eye(side) / side
    clean, blurred = (
        torch.from_numpy(x[8:-8, 8:-8]).float()[None, None]
        for x in (scene, ndimage.convolve(scene, kernel))
    )
    blur, noise = torch.from_numpy(kernel).float(), 0.01 * torch.randn_like(clean)

    def quality(z, boundary):
        layer = model.for_noise(0.01, blur=blur, boundary=boundary, iterations=150)
        return psnr(layer(z + noise), clean)

    periodic, mirrored, unknown = (quality(blurred, b) for b in ("periodic", "reflect", "unknown"))
    assert unknown > max(mirrored, periodic, psnr(blurred, clean))
    if side == 5:  # A wide blur takes too much of so small an image beyond the border.
        assert unknown > quality(Convolution(blur)(clean), "periodic") - 1


@pytest.mark.parametrize("model", MODELS)
def test_maps_masks_warm_starts_and_files_with_an_unknown_border(model, tmp_path):
    z, mask = blocks(2, 1, 9, 8).abs(), torch.rand(9, 8) > 0.2
    weights = (0.05, 2.0) if model is MumfordShah else (0.05,)
    layer = model(*weights, blur=KERNEL, boundary="unknown", iterations=4)
    result = layer.solve(z, mask=mask)
    assert result.x.shape == z.shape
    assert model is not MumfordShah or result.edges.shape == (2, 1, 2, 9, 8)
    assert_close(layer(z, mask=mask, lam=torch.full_like(z, 0.05)), result.x)
    assert layer.solve(z, mask=mask, init=result.state).energy.sum() < result.energy.sum()
    unrolled.save(layer, tmp_path / "layer.safetensors")
    assert_close(unrolled.load(tmp_path / "layer.safetensors")(z, mask=mask), result.x)


@pytest.mark.parametrize("boundary", [exhaustive("reflect"), "unknown"])
def test_gradients_reach_the_data_and_the_blur(boundary):
    assert_gradients_match_finite_differences(
        lambda z, blur: TotalVariation(0.02, blur=blur, boundary=boundary, iterations=6)(z),
        [blocks(1, 1, 5, 6), KERNEL],
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_boundary_that_would_be_ignored_is_refused(model):
    with pytest.raises(ValueError, match="boundary='unknown' is for blur="):
        model.for_noise(0.1, boundary="unknown")
    with pytest.raises(ValueError, match="boundary must be one of"):
        model.for_noise(0.1, blur=KERNEL, boundary="wrap")
