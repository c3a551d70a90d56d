import pytest
import scipy.optimize
import torch
from helpers import assert_gradients_match_finite_differences, blocks
from skimage import data
from torch.testing import assert_close

import unrolled
from proxtorch import ConvergenceWarning, TotalVariation
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.metrics import psnr
from unrolled import LearnedDenoiser, LearnedPrior, load, save
from unrolled._networks import tiles
from unrolled._prior.views import View

CLEAN = torch.tensor(data.camera()[120:184, 200:264] / 255).float()[None, None]
SHAKE, BINOMIAL = torch.eye(7) / 7, torch.tensor([1.0, 4, 6, 4, 1]) / 16
KNOWN = torch.rand(64, 64, generator=torch.Generator().manual_seed(0), device="cpu").to(CLEAN) > 0.6
OPERATORS = {
    "blur": L.Convolution(SHAKE),
    "mask": L.Diagonal(KNOWN),
    "operator": L.Decimation(2) @ L.Convolution(BINOMIAL.outer(BINOMIAL)),
}
#: In dB over total variation. Super-resolution gains least.
GAINS = {"blur": 0.8, "mask": 0.8, "operator": 0.2}
OPTIONS = {"blur": SHAKE, "mask": KNOWN, "operator": OPERATORS["operator"]}


def small(channels=1, **options):
    """With random weights, so that every part of it acts."""
    prior = LearnedPrior(channels, patch=4, width=4, depth=1, **{"stages": 2} | options).double()
    for parameter in prior.network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return prior


def observed(task):
    exact = OPERATORS[task](CLEAN)
    return exact + 0.01 * (exact != 0) * torch.randn_like(exact)


@pytest.mark.parametrize("task", OPERATORS)
def test_it_beats_the_best_total_variation_and_more_steps_do_no_harm(task):
    prior, z, options = load("prior-gray"), observed(task), {task: OPTIONS[task]}
    result = prior.solve(z, 0.01, history=True, **options)
    weights = 0.0005, 0.001, 0.002, 0.004
    rivals = (TotalVariation(lam, operator=OPERATORS[task], iterations=300)(z) for lam in weights)
    assert psnr(result.x, CLEAN) > max(psnr(u, CLEAN) for u in rivals) + GAINS[task]
    assert result.converged.all()
    assert (result.history.diff(dim=0) <= 1e-6 * result.energy).all()
    prior.iterations = 300
    assert psnr(prior(z, 0.01, **options), CLEAN) > psnr(result.x, CLEAN) - 0.01


@pytest.mark.parametrize("task", [None, *OPERATORS])
def test_any_gain_and_offset_give_one_picture(task):
    prior, options = load("prior-gray"), {task: OPTIONS[task]} if task else {}
    prior.stages, z = 4, observed(task or "blur")
    usual = prior(z, 0.01, **options)
    for gain, offset in ((1e-6, 0), (4000, -1000)):
        found = (prior(gain * z + offset, 0.01 * gain, **options) - offset) / gain
        assert psnr(found, usual) > 60


def test_an_operator_of_any_gain_and_complex_data():
    prior, z = load("prior-gray"), observed("blur")
    assert psnr(prior(50 * z, 0.5, blur=50 * SHAKE), prior(z, 0.01, blur=SHAKE)) > 60
    frequency = torch.fft.fftfreq(64).abs()
    scan = L.Diagonal((frequency < 0.1) | KNOWN[0]) @ L.Fourier()
    found = prior(scan(CLEAN), 0.005, operator=scan)
    assert psnr(found.abs(), CLEAN) > psnr(scan.adjoint(scan(CLEAN)).abs(), CLEAN) + 3


def test_an_unknown_border_and_a_measured_noise():
    z = L.Convolution(SHAKE, boundary="unknown")(CLEAN)
    z, inner, prior = z + 0.01 * torch.randn_like(z), CLEAN[..., 3:-3, 3:-3], load("prior-gray")
    found = prior(z, blur=SHAKE, boundary="unknown")
    assert psnr(found, inner) > psnr(prior(z, 0.01, blur=SHAKE), inner) + 3


def test_the_last_energy_is_minimised_as_scipy_does():
    prior, z, kernel = small(tol=1e-12), blocks(1, 1, 7, 6), torch.rand(3, 3).double() / 4
    run = prior.behind(blur=kernel)._prepare(z, 0.05, None)
    penalty, blur = run.iteration.penalty, L.Convolution(kernel)

    def energy(flat):
        u = torch.from_numpy(flat).view_as(z)
        return ((blur(u) - z).square().sum() / 2 + penalty(u)).item()

    best = scipy.optimize.minimize(
        energy, z.flatten().numpy(), method="BFGS", jac="3-point", tol=1e-10
    )
    result = prior.solve(z, 0.05, blur=kernel)
    assert_close(result.x.flatten(), torch.from_numpy(best.x), rtol=0, atol=1e-5)
    assert result.energy.item() == pytest.approx(best.fun)
    prior.iterations = 1
    early = prior.solve(z, 0.05, blur=kernel)
    assert 0 < 1 - best.fun / early.energy <= early.residual


def test_denoising_is_a_gradient_step_on_a_term_of_curvature_at_most_one():
    prior, z = small(views=1), blocks(1, 1, 6, 7)
    term = prior.term(z, 0.1)
    assert_close(prior(z, 0.1), z - term.gradient(z) / term.weight)
    assert_close(term.gradient(z + 1), T.Term.gradient(term, z + 1))
    hessian = torch.autograd.functional.hessian(lambda u: term(u).sum(), z).view(42, 42)
    curvatures = torch.linalg.eigvalsh(hessian) / term.lipschitz(z)
    assert 0.3 <= curvatures.min() <= curvatures.max() <= 1
    near = term.prox(z, 0.02)
    assert_close(z - near, 0.02 * term.gradient(near))


@pytest.mark.parametrize("solver", [S.FISTA, S.CondatVu, S.ChambollePock])
def test_the_term_serves_an_objective_of_ones_own(solver):
    prior, z = load("prior-gray"), CLEAN + 0.1 * torch.randn_like(CLEAN)
    term = 0.1**2 * prior.term(prior(z, 0.1), 0.02)
    u = solver(T.SquaredError(T.INPUT) + term + T.Box(0.1, 1), tol=1e-3)(z)
    assert u.min() > 0.099
    assert psnr(u, CLEAN.clamp_min(0.1)) > psnr(z, CLEAN) + 6


@pytest.mark.parametrize("options", [{"iterations": 3}, {"tol": 1e-20, "backward_tol": 1e-10}])
def test_gradients_reach_the_data_the_noise_and_the_kernel(options):
    prior = small(**options)
    inputs = blocks(1, 1, 7, 6), torch.tensor(0.1).double(), torch.rand(2, 2).double() / 2
    assert_gradients_match_finite_differences(lambda z, s, k: prior(z, s, blur=k), inputs)


@pytest.mark.parametrize("number", range(8))
def test_a_view_is_undone_by_its_adjoint(number):
    image = torch.rand(1, 2, 13, 18)
    view = View(number, 6, image.shape[2:])
    other = torch.rand_like(view.framed(image))
    assert torch.equal(view.undo(view.mirrored(image)), image)
    assert_close((view.framed(image) * other).sum(), (image * view.undo(other)).sum())


def test_tiles_change_nothing(monkeypatch):
    prior, z = small(3), torch.rand(1, 3, 141, 318).double()
    whole = prior(z, 0.1)
    monkeypatch.setattr(tiles, "_SIDE", 10)
    assert_close(prior(z, 0.1), whole, rtol=0, atol=1e-12)


def test_tuning_corrects_a_wrong_noise_level_and_is_saved_with_the_blur(tmp_path):
    prior, z = load("prior-gray").behind(blur=SHAKE), observed("blur")
    prior.stages = 4
    tuned = unrolled.tune(prior, z, CLEAN, sigma=0.005)
    assert tuned.lam > 2
    assert psnr(tuned(z, 0.005), CLEAN) > psnr(prior(z, 0.005), CLEAN) + 1
    save(tuned, tmp_path / "tuned.safetensors")
    loaded = load(tmp_path / "tuned.safetensors")
    assert_close(loaded(z, 0.005), tuned(z, 0.005))
    assert not any(x.requires_grad for x in loaded.parameters())


@pytest.mark.parametrize("kind", ["gray", "color"])
@torch.no_grad()
def test_a_denoisers_state_dict_of_either_design_loads_into_the_other(kind):
    old, new = load(f"denoiser-{kind}-v1"), load(f"denoiser-{kind}")
    z = blocks(1, old.channels, 20, 20, dtype=torch.float32)
    for source, name in ((old, f"denoiser-{kind}"), (new, f"denoiser-{kind}-v1")):
        network = torch.nn.Sequential(load(name))
        with pytest.warns(UserWarning, match="make any optimiser after"):
            network.load_state_dict(torch.nn.Sequential(source).state_dict())
        assert torch.equal(network(z), source(z))


def test_flat_tiny_and_empty_images():
    prior = small()
    for shape in ((1, 1, 1, 2), (2, 1, 5, 5), (0, 1, 4, 4)):
        z = torch.full(shape, 0.5).double()
        for options in ({}, {"mask": z > 0}, {"blur": torch.ones(1, 2) / 2}):
            assert_close(prior(z, 0.0, **options), z, rtol=0, atol=1e-4)


def test_errors():
    prior, z = small(), blocks(1, 1)
    with pytest.raises(ValueError, match="3 channels, but the model is for 1"):
        prior(blocks(1, 3), 0.1, blur=SHAKE)
    with pytest.raises(ValueError, match="is for blur=, which is missing"):
        prior(z, 0.1, boundary="unknown")
    with pytest.raises(ValueError, match="pass blur or operator"):
        prior(z, 0.1, blur=SHAKE, operator=L.Identity())
    with pytest.raises(ValueError, match="sigma = 25 exceeds"):
        prior(z, 25, blur=SHAKE)
    with pytest.raises(ValueError, match="sigma is missing"):
        prior(L.Fourier()(z), operator=L.Fourier())
    with pytest.raises(ValueError, match="the prior's estimate has"):
        prior.term(z, 0.1)(z[..., 1:])
    with pytest.raises(TypeError, match="prior must be a LearnedPrior"):
        LearnedDenoiser(prior="prior-gray")
    with pytest.warns(ConvergenceWarning):
        small(tol=1e-12, max_iter=1)(z, 0.01, blur=SHAKE)
