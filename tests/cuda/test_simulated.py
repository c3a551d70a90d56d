"""Operators, layers and commands within the limits of MPS and TF32, as imitated on the CPU."""

import pytest
import simulated
import torch
from helpers import blocks, run
from layer_cases import LAYERS, layer_and_inputs, value_and_gradients
from operator_cases import CASES
from skimage import data
from skimage.metrics import structural_similarity
from torch.testing import assert_close

import proxtorch
import unrolled
from proxtorch import MumfordShah, TotalVariation, io, linops, metrics, solvers
from proxtorch import terms as T

pytestmark = pytest.mark.cpu_only


@pytest.fixture(autouse=True)
def _plain():
    """That is the path of MPS, and it compiles nothing."""
    with proxtorch.backend("torch"):
        yield


def check_on_mps(function, inputs, **tolerances):
    expected = value_and_gradients(function, inputs)
    with simulated.mps():
        if isinstance(function, torch.nn.Module):
            function.to("mps")
        moved = [x.to("mps") if torch.is_tensor(x) else x for x in inputs]
        found = value_and_gradients(function, moved)
        assert found[0].is_mps
    assert_close(found, expected, **{"rtol": 1e-3, "atol": 1e-4} | tolerances)


def test_the_imitation_has_the_limits():
    with simulated.mps():
        x = 2 * torch.eye(2, device="mps")
        for missing in torch.linalg.pinv, torch.linalg.svdvals, torch.linalg.matrix_exp:
            with pytest.raises(NotImplementedError):
                missing(x)
        with pytest.raises(TypeError):
            x.double()
        with pytest.raises(TypeError):
            x.cpu().double().to("mps")
    with simulated.Tf32():
        one = torch.ones(1, 1, 1)
        assert torch.conv1d(one + 2**-12, one) == 1 < torch.conv1d(one + 2**-10, one)


# The tight frame's case makes its own matrix, in float64.
@pytest.mark.parametrize(
    "case", [case for case in CASES if case.name != "tight frame"], ids=lambda case: case.name
)
def test_operators_on_mps(case):
    inputs = [torch.randn(2, *case.shape), torch.tensor(0.7), *case.tensors(torch.float32)]
    check_on_mps(case.prox, inputs)


def test_the_value_of_the_nuclear_norm_on_mps():
    check_on_mps(T.Nuclear(), [torch.randn(2, 4, 3)])


@pytest.mark.parametrize("name", LAYERS)
def test_layers_on_mps(name, monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)
    check_on_mps(*layer_and_inputs(name))


@pytest.mark.parametrize("solver", [solvers.FISTA, solvers.ADMM, solvers.CondatVu])
def test_a_dense_matrix_and_an_implicit_gradient_on_mps(solver):
    def lasso(z, matrix):
        return solver(T.SquaredError(T.INPUT) @ linops.Matrix(matrix) + T.L1(0.1))(z)

    check_on_mps(lasso, [torch.randn(2, 12), torch.randn(12, 3)], atol=1e-3)


def test_a_state_dict_can_be_mapped_to_mps():
    saved, layer = MumfordShah(0.1, 1 / 3).state_dict(), MumfordShah(1, 1)
    with simulated.mps():
        saved.update({key: x.to("mps") for key, x in saved.items()})
        layer.load_state_dict(saved)
    assert (layer.lam.item(), layer.beta.item()) == (0.1, 1 / 3)


@pytest.mark.parametrize(
    "options",
    [
        ("smooth",),
        ("restore",),
        ("restore", "--blur", 1, "--iterations", 5),
        ("restore", "--model", "nltv", "--iterations", 5),
        ("restore", "--weights", "denoiser-gray"),
    ],
    ids=lambda options: " ".join(map(str, options)),
)
def test_commands_choose_mps(options, tmp_path):
    source, expected, found = (tmp_path / f"{name}.npy" for name in ("in", "cpu", "mps"))
    io.write_image(source, blocks(1, 1, 24, 24, dtype=torch.float32)[0])
    assert run(*options, source, "-o", expected, "--device", "cpu") == 0
    with simulated.mps() as device, pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: False)
        assert run(*options, source, "-o", found) == 0
    assert device.operations
    assert_close(io.read_image(found), io.read_image(expected), rtol=0, atol=1e-3)


def test_ssim_is_unmoved_by_tf32():
    clean = torch.full((1, 1, 48, 48), 0.9)  # bright and flat, where a variance cancels most
    noisy = clean + 0.01 * torch.randn_like(clean)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = structural_similarity(*(x[0, 0].double().numpy() for x in (noisy, clean)), **options)
    with simulated.Tf32():
        assert metrics.ssim(noisy, clean).item() == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    "name", [n for n in LAYERS if n not in ("denoiser", "deep_disparity") and "learned" not in n]
)
def test_layers_without_a_network_are_unmoved_by_tf32(name, monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)
    layer, inputs = layer_and_inputs(name)
    expected = layer(*inputs)
    with simulated.Tf32():
        assert torch.equal(layer(*inputs), expected)


def test_a_reflecting_blur_is_unmoved_by_tf32():
    blur = linops.Convolution(torch.rand(3, 3) / 4, boundary="reflect")
    layer, z = TotalVariation(0.1, operator=blur, iterations=3), blocks(dtype=torch.float32)
    expected = layer(z)
    with simulated.Tf32():
        assert torch.equal(layer(z), expected)


def test_the_shipped_denoiser_loses_nothing_to_tf32():
    clean = torch.from_numpy(data.camera()[100:164, 200:264] / 255).float()[None, None]
    noisy, network = clean + 0.1 * torch.randn_like(clean), unrolled.load("denoiser-gray")
    # With gradients on, the frame takes the path that it takes on a GPU.
    expected = metrics.psnr(network(noisy, 0.1), clean)
    with simulated.Tf32():
        assert_close(metrics.psnr(network(noisy, 0.1), clean), expected, rtol=0, atol=0.005)
