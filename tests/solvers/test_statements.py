"""Several unknowns, several inputs and complex values, against cvxpy and finite differences."""

from functools import partial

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
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

GENERAL = [S.ChambollePock, S.CondatVu, exhaustive(S.ADMM), exhaustive(S.PPXA), exhaustive(S.MLFBF)]
EVERY = [S.FISTA, S.DavisYin, exhaustive(S.ForwardBackward), S.DouglasRachford, *GENERAL]
STOPS = [{"iterations": 8}, {"tol": 1e-10}]
every_stop = pytest.mark.parametrize("stop", STOPS, ids=["unrolled", "implicit"])


def least(energy, *constraints):
    return cp.Problem(cp.Minimize(energy), constraints).solve("CLARABEL")


def complex_noise(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


def tgv(lam, beta):
    u, w = L.Unknown("u"), L.Unknown("w")
    return (
        T.SquaredError(T.INPUT) @ u
        + T.GroupL2(lam, dim=2) @ (L.Differences() @ u - w)
        + T.GroupL2(beta, dim=2) @ L.SymmetricGradient() @ w
    )


def robust_pca(lam, beta):
    low, sparse = L.Unknown("low"), L.Unknown("sparse")
    return T.SquaredError(T.INPUT) @ (low + sparse) + T.Nuclear(lam) @ low + T.L1(beta) @ sparse


def lasso(matrix, lam):
    return T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.L1(lam)


@pytest.mark.parametrize("solver", GENERAL)
def test_tgv_matches_cvxpy(solver):
    z = blocks(1, 1, 4, 5) + torch.linspace(0, 1, 5)
    first, second = (
        matrix_of(L.Differences(), z.shape),
        matrix_of(L.SymmetricGradient(), (1, 2, 4, 5)),
    )
    u, w = cp.Variable(20), cp.Variable(40)
    jumps, bends = (
        cp.sum(cp.norm(cp.reshape(x, (-1, 20), order="C"), axis=0))
        for x in (first @ u - w, second @ w)
    )
    best = least(cp.sum_squares(u - z.flatten().numpy()) / 2 + 0.1 * jumps + 0.08 * bends)
    result = solver(tgv(0.1, 0.08), tol=1e-6).solve(z)
    assert result.x["w"].shape == (1, 1, 2, 4, 5)
    assert_close(result.x["u"].flatten(), torch.from_numpy(u.value), rtol=0, atol=1e-3)
    assert result.energy.item() == pytest.approx(best, rel=1e-4)
    assert_close(
        tgv(0.1, 0.08).terms[1](result.x), 0.1 * z.new_tensor([jumps.value]), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("solver", EVERY)
def test_robust_pca_matches_cvxpy(solver):
    z = (torch.randn(1, 6, 1) @ torch.randn(1, 1, 5) + 3 * (torch.rand(6, 5) > 0.85)).double()
    low, sparse = cp.Variable((6, 5)), cp.Variable((6, 5))
    fit = cp.sum_squares(low + sparse - z[0].numpy()) / 2
    best = least(fit + 0.5 * cp.normNuc(low) + 0.2 * cp.sum(cp.abs(sparse)))
    result = solver(robust_pca(0.5, 0.2), tol=1e-6).solve(z)
    assert result.energy.item() == pytest.approx(best, rel=1e-4)
    assert_close(result.x["low"][0], torch.from_numpy(low.value), rtol=0, atol=3e-3)


@pytest.mark.parametrize("solver", EVERY)
@pytest.mark.parametrize("longest", [1, 1000])
def test_a_complex_lasso_matches_cvxpy(solver, longest):
    matrix, z = complex_noise(9, 5) * torch.tensor([longest, 1, 1, 1, 1]), complex_noise(1, 9)
    u = cp.Variable(5, complex=True)
    best = least(cp.sum_squares(matrix.numpy() @ u - z[0].numpy()) / 2 + 1.5 * cp.norm1(u))
    result = solver(lasso(matrix, 1.5), tol=1e-6).solve(z)
    assert result.energy.item() == pytest.approx(best, rel=1e-4)
    assert_close(result.x[0], torch.from_numpy(u.value), rtol=0, atol=1e-3)


@every_stop
def test_gradients_of_tgv(stop):
    assert_gradients_match_finite_differences(
        lambda z, lam, beta: S.ChambollePock(tgv(lam, beta), **stop)(z)["u"],
        [blocks(1, 1, 4, 4, noise=0.3), *torch.tensor([0.05, 0.03]).double()],
        rtol=1e-3,
    )


@every_stop
def test_gradients_of_robust_pca(stop):
    assert_gradients_match_finite_differences(
        lambda z, lam, beta: S.FISTA(robust_pca(lam, beta), **stop)(z)["low"],
        [torch.randn(2, 4, 5).double(), *torch.tensor([0.5, 0.25]).double()],
        rtol=1e-3,
        step=1e-5,
    )


@every_stop
def test_gradients_of_a_complex_lasso(stop):
    def solve(z, matrix, lam):
        z, matrix = map(torch.view_as_complex, (z, matrix))
        return torch.view_as_real(S.FISTA(lasso(matrix, lam), **stop)(z))

    inputs = [torch.randn(2, 9, 2), torch.randn(9, 5, 2), torch.tensor(2.0)]
    assert_gradients_match_finite_differences(solve, [x.double() for x in inputs], rtol=1e-3)


def test_several_unknowns_and_complex_values_run_on_kernels():
    def denoise(z, lam):
        objective = T.SquaredError(T.INPUT) @ L.Diagonal(1 + 0.5j) + T.L1(lam) @ L.Differences()
        return torch.view_as_real(S.CondatVu(objective, iterations=5)(torch.view_as_complex(z)))

    lam = torch.tensor(0.1).double()
    assert_fused_matches_plain(denoise, [torch.randn(2, 1, 7, 9, 2).double(), lam])
    assert_fused_matches_plain(
        lambda z, lam: S.ChambollePock(tgv(lam, 0.1), iterations=5)(z)["w"], [blocks(2, 3), lam]
    )


@pytest.mark.parametrize("solver", [S.FISTA, S.ChambollePock])
def test_unknowns_of_unlike_shapes_and_units(solver):
    """A non-negative regression with an intercept, in which one feature is far larger."""
    features = torch.randn(60, 40).double() * torch.tensor([1000] + [1] * 39)
    z = (features[:, 1:4].sum(1) + 5 + 0.1 * torch.randn(60))[None]
    w, b = L.Unknown("w"), L.Unknown("b")
    prediction = L.Matrix(features) @ w + L.Matrix(torch.ones(60, 1)) @ b
    result = solver(T.SquaredError(T.INPUT) @ prediction + (T.L1(0.5) + T.Box(0)) @ w).solve(z)
    weights, offset = cp.Variable(40), cp.Variable()
    fit = cp.sum_squares(features.numpy() @ weights + offset - z[0].numpy()) / 2
    assert result.energy.item() == pytest.approx(
        least(fit + 0.5 * cp.sum(weights), weights >= 0), rel=1e-3
    )
    assert result.x["b"].shape == (1, 1)
    assert result.x["w"].min() == 0


def test_a_real_unknown_behind_a_complex_operator():
    clean, mask = blocks(1, 1, 4, 5), torch.rand(4, 5) > 0.4
    operator = L.Diagonal(T.Input("mask")) @ L.Fourier()
    objective = T.SquaredError(T.INPUT) @ operator + T.L1(0.05) @ L.Differences() + T.Box(0, 0.7)
    z = mask * (torch.fft.fft2(clean, norm="ortho") + 0.05 * complex_noise(4, 5))
    result = S.CondatVu(objective, tol=1e-6).solve(z, start=torch.zeros_like(clean), mask=mask)
    waves = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in (4, 5))) * mask.numpy().reshape(
        -1, 1
    )
    u = cp.Variable(20)
    fit = cp.sum_squares(waves @ u - z.flatten().numpy()) / 2
    best = least(
        fit + 0.05 * cp.norm1(matrix_of(L.Differences(), clean.shape) @ u), u >= 0, u <= 0.7
    )
    assert result.x.dtype == torch.float64
    assert result.energy.item() == pytest.approx(best, rel=1e-4)
    with pytest.raises(TypeError, match="Box is for real values"):
        S.CondatVu(objective)(z, mask=mask)


@every_stop
def test_inputs_at_the_call_equal_tensors_in_the_objective(stop):
    def objective(coils, mask, lam):
        scanner = L.Diagonal(mask) @ L.Fourier() @ L.Diagonal(coils, along=1)
        return T.SquaredError(T.INPUT) @ scanner + T.L1(lam) @ L.Wavelet("db2")

    z, coils = complex_noise(2, 3, 4, 6), complex_noise(2, 3, 4, 6).requires_grad_()
    given = {"coils": coils, "mask": torch.rand(2, 1, 4, 6) > 0.2, "lam": 0.3}
    found = S.FISTA(objective(*map(T.Input, given)), **stop)(z, **given)
    expected = S.FISTA(objective(**given), **stop)(z)
    assert found.shape == (2, 1, 4, 6)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.real.sum(), coils) for x in (found, expected)))


def test_inputs_are_checked_by_name():
    layer, z = S.FISTA(T.SquaredError(T.INPUT, T.Input("trust")) + T.L1(0.1)), torch.rand(1, 4)
    with pytest.raises(TypeError, match="the call needs trust="):
        layer(z)
    with pytest.raises(TypeError, match="unexpected argument trusts"):
        layer(z, trust=z, trusts=z)
    with pytest.raises(ValueError, match="trust must be non-negative"):
        layer(z, trust=-z)
    with pytest.raises(ValueError, match="only a solver fills in"):
        T.L1(T.Input("trust"))(z)
    with pytest.raises(ValueError, match="must not be 'start'"):
        T.Input("start")


def test_what_is_unclear_about_an_unknown_is_refused():
    u, w, z = L.Unknown("u"), L.Unknown("w"), torch.rand(2, 5)
    fit = T.SquaredError(T.INPUT) @ u
    layer = S.FISTA(fit + T.SquaredError(1.0) @ w)
    with pytest.raises(ValueError, match="nothing in objective tells the shape of 'w'"):
        layer(z)
    assert_close(layer(z, start={"w": torch.zeros(2, 3, 2)}), {"u": z, "w": torch.ones(2, 3, 2)})
    with pytest.raises(TypeError, match="start must be a dict"):
        layer(z, start={"v": z})
    with pytest.raises(ValueError, match="L1 in objective acts on none of its unknowns"):
        S.FISTA(fit + T.L1())(z)
    with pytest.raises(ValueError, match="Differences in objective acts on none"):
        S.CondatVu(fit + T.L1() @ L.Differences(1))(z)


STATED = {
    "tgv": lambda: (S.CondatVu(tgv(0.1, 0.2), iterations=3), blocks(2).float(), {}),
    "complex": lambda: (
        S.FISTA(
            T.Perturbed(T.L1(0.1), 0.1j)
            + T.SquaredError(T.INPUT) @ L.Matrix(torch.randn(4, 3) * 1j),
            iterations=3,
        ),
        torch.randn(2, 4, dtype=torch.cfloat),
        {},
    ),
    "open": lambda: (
        S.ADMM(lasso(T.Input("a"), S.Schedule(1.0, 0.1)), step=S.Schedule(2, 1, 2), iterations=3),
        torch.randn(2, 4),
        {"a": torch.randn(4, 3)},
    ),
    "sparse": lambda: (
        S.DavisYin(
            lasso(torch.randn(4, 3).relu().to_sparse(), 0.1) + T.SortedL1(torch.ones(3)),
            iterations=3,
        ),
        torch.randn(2, 4),
        {},
    ),
}


@pytest.mark.parametrize("name", STATED)
def test_a_stated_layer_is_saved_compiled_and_unrolled(name, tmp_path):
    layer, z, inputs = STATED[name]()
    expected = layer(z, **inputs)
    unrolled.save(layer, tmp_path / "layer.safetensors")
    assert_close(unrolled.load(tmp_path / "layer.safetensors")(z, **inputs), expected)
    assert_close(torch.compile(layer, backend="eager", fullgraph=True)(z, **inputs), expected)
    assert_close(unrolled.Unrolled(layer, 3)(z, **inputs), expected)
    empty = layer(z[:0], **inputs)
    assert len(empty["u"] if name == "tgv" else empty) == 0


@pytest.mark.parametrize("relaxation", [1.0, 1.5])
def test_davis_yin_matches_cvxpy_with_three_parts(relaxation):
    matrix, z = torch.randn(12, 8).double(), torch.randn(1, 12).double()

    def layer(z, lam, **options):
        objective = T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.Simplex() + T.TV1D(lam)
        return S.DavisYin(objective, relaxation=relaxation, **options)(z)

    u = cp.Variable(8)
    fit = cp.sum_squares(matrix.numpy() @ u - z[0].numpy()) / 2
    least(fit + 0.3 * cp.tv(u), u >= 0, cp.sum(u) == 1)
    assert_close(layer(z, 0.3, tol=1e-7)[0], torch.from_numpy(u.value), rtol=0, atol=1e-4)
    for stop in STOPS:
        inputs = [z, torch.tensor(0.3).double()]
        assert_gradients_match_finite_differences(partial(layer, **stop), inputs, 1e-3, 1e-5)


@pytest.mark.parametrize("dim", [None, 1])
def test_tv_on_a_graph_matches_cvxpy(dim):
    edges, weights = torch.randint(9, (20, 2)), 0.3 * torch.rand(20).double()
    z, u = torch.randn(1, 2, 9).double(), cp.Variable((2, 9))
    jumps = u[:, edges[:, 1].numpy()] - u[:, edges[:, 0].numpy()]
    sizes = cp.sum(cp.abs(jumps), axis=0) if dim is None else cp.norm(jumps, axis=0)
    least(cp.sum_squares(u - z[0].numpy()) / 2 + weights.numpy() @ sizes)
    objective = T.SquaredError(T.INPUT) + T.GraphTV(edges, 9, weights, dim=dim)
    found = S.ChambollePock(objective, tol=1e-7)(z)
    assert_close(found[0], torch.from_numpy(u.value), rtol=0, atol=1e-4)
