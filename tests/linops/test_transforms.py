"""Wavelets, the Fourier transform, sparse and complex operators, and those of a user's own."""

import numpy as np
import pytest
import pywt
import torch
from helpers import assert_fused_matches_plain, matrix_of
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from proxtorch import ConvergenceWarning
from proxtorch import functional as F
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym5", "coif2"])
@pytest.mark.parametrize("size", [(32,), (16, 24), (8, 16, 8)])
@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelets_match_pywavelets(name, size):
    x = torch.randn(2, *size, dtype=torch.float64)
    bands = pywt.wavedecn(x[1].numpy(), name, "periodization", level=3)
    expected = torch.from_numpy(pywt.coeffs_to_array(bands)[0])
    assert_close(L.Wavelet(name, levels=3, dims=len(size))(x)[1], expected)


@pytest.mark.parametrize("size", [(1,), (13,), (7, 10), (1, 5), (3, 5, 4)])
def test_a_wavelet_is_orthonormal_at_any_size(size):
    wavelet, x = L.Wavelet("db4", levels=4, dims=len(size)), torch.randn(2, *size).double()
    matrix = matrix_of(wavelet, (1, *size))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-10)
    assert_close(wavelet.adjoint(wavelet(x)), x)


def test_a_wavelets_kernel_and_gradients():
    wavelet = L.Wavelet("db3", levels=2)
    assert_fused_matches_plain(wavelet, [torch.randn(2, 75, 70).double()])
    assert gradgradcheck(wavelet, [torch.randn(1, 5, 6).double().requires_grad_()])


@pytest.mark.parametrize("name", ["bior2.2", "dmey", "morl", "db0"])
def test_a_wavelet_that_is_not_orthogonal_is_refused(name):
    with pytest.raises(ValueError, match=f"name must be .* got '{name}'"):
        L.Wavelet(name)


def test_fourier_is_numpys_unitary_transform():
    x = torch.randn(2, 3, 5, 6, dtype=torch.cdouble)
    assert_close(L.Fourier()(x), torch.from_numpy(np.fft.fft2(x.numpy(), norm="ortho")))


def waves(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


OPERATORS = {
    "fourier": L.Fourier,
    "wavelet": lambda: L.Wavelet("sym4", 2),
    "haar": lambda: L.Haar(2),
    "frame": L.UndecimatedHaar,
    "hessian": L.Hessian,
    "symmetric": lambda: L.SymmetricGradient(spacing=(2, 0.5)) @ L.Differences(),
    "periodic": lambda: L.SymmetricGradient(boundary="periodic") @ L.Differences(),
    "decimation": lambda: L.Decimation(2),
    "real blur": lambda: L.Convolution(torch.rand(3, 2).double(), boundary="reflect"),
    "blur": lambda: L.Convolution(waves(3, 2)),
    "valid blur": lambda: L.Convolution(waves(3, 2), boundary="unknown"),
    "diagonal": lambda: L.Diagonal(waves(5, 6)),
    "coils": lambda: L.Diagonal(waves(4, 5, 6), along=1),
    "real matrix": lambda: L.Matrix(torch.randn(4, 6).double()),
    "matrix": lambda: L.Matrix(waves(2, 4, 6)),
    "sparse": lambda: L.Matrix((waves(4, 6) * (torch.rand(4, 6) > 0.5)).to_sparse()),
    "graph": lambda: L.GraphDifferences(torch.randint(6, (9, 2)), 6),
    "stack": lambda: L.Stack(L.Fourier(), 2 * L.Identity() - L.Haar()),
    "function": lambda: L.LinearFunction(lambda x: 1j * x.flip(-1)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [torch.cdouble, torch.float64])
def test_least_squares_with_each_operator_on_complex_data(name, dtype):
    operator, x = OPERATORS[name](), waves(2, 1, 5, 6)
    L.check_adjoint(operator, x)
    z, start = torch.randn_like(operator(x)), torch.zeros(x.shape, dtype=dtype)
    u = S.FISTA(T.SquaredError(T.INPUT) @ operator + T.SquaredError(), tol=1e-8)(z, start=start)
    force = operator.adjoint(operator(u.cdouble()) - z, x.shape) + u
    assert u.dtype == dtype
    assert (force if dtype.is_complex else force.real).abs().max() < 1e-5


def test_the_symmetric_gradient_of_differences_is_the_hessian_inside():
    x = torch.randn(1, 7, 8).double()
    found = L.SymmetricGradient()(L.Differences()(x))
    assert_close(found[..., 1:-1, 1:-1], L.Hessian()(x)[..., 1:-1, 1:-1])


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("shape", [(1, 6), (2, 3, 6)])
@pytest.mark.filterwarnings("ignore:Sparse CS")
def test_a_sparse_matrix_equals_the_dense_one(layout, shape):
    dense, x = torch.randn(5, 6).relu().double(), torch.randn(shape).double()
    sparse = L.Matrix(dense.to_sparse(layout=layout), learn=["matrix"])
    assert_close(sparse(x), x @ dense.T)
    assert_close(sparse.adjoint(sparse(x)), x @ dense.T @ dense)
    assert 1 <= sparse.norm_bound(x) / torch.linalg.matrix_norm(dense, 2) < 1.06

    def apply(entries, x):
        return torch.func.functional_call(sparse, {"matrix": entries}, x)

    leaves = sparse.matrix, x.requires_grad_()
    assert gradcheck(apply, leaves)
    assert gradgradcheck(apply, leaves)


@pytest.mark.parametrize("solver", [S.FISTA, S.ADMM, S.ChambollePock])
def test_a_sparse_lasso_in_awkward_units(solver):
    dense = torch.randn(30, 8).relu().double() * torch.tensor([1000] + [1] * 7)
    z = torch.randn(2, 30).double()
    found, expected = (
        solver(T.SquaredError(T.INPUT) @ L.Matrix(a) + T.L1(0.3), tol=1e-7)(z)
        for a in (dense.to_sparse(), dense)
    )
    assert_close(found, expected, rtol=0, atol=1e-5)


class Smear(L.LinearOperator):
    def forward(self, x):
        return x + 0.5 * x.roll(1, -1)


class Halves(L.LinearOperator):
    def forward(self, x):
        return x[:, ::2] - x[:, 1::2]


def test_an_operator_needs_only_forward_and_is_fused():
    def solve(operator):
        objective = T.SquaredError(T.INPUT) @ operator + T.L1(0.1)
        return lambda z, **stop: S.ForwardBackward(objective, **stop)(z)

    z = torch.randn(2, 40).double()
    twin = L.Convolution(torch.tensor([0, 1, 0.5]), dims=1)
    assert_close(solve(Smear())(z, tol=1e-9), solve(twin)(z, tol=1e-9))
    assert_fused_matches_plain(lambda z: solve(Smear())(z, iterations=4), [z])
    assert 1.5 <= Smear().norm_bound(z).min() <= 1.5 * 1.051


def test_an_operator_that_changes_the_shape_is_told_it():
    z, operator = torch.randn(2, 3).double(), Halves()
    layer = S.FISTA(T.SquaredError(T.INPUT) @ operator + T.SquaredError(), tol=1e-9)
    with pytest.raises(RuntimeError, match="give the solver start="):
        layer(z)
    found = layer(z, start=torch.zeros(2, 6))
    assert_close(found[:, ::2], z / 3)
    operator.shape = (6,)
    assert_close(layer(z), found)


@pytest.mark.parametrize("number", [float, np.float32, torch.tensor])
def test_methods_may_be_written_in_the_plainest_way(number):
    class Half(L.LinearOperator):
        def forward(self, x):
            return x / 2

        def adjoint(self, y):
            return y / 2

        def norm_bound(self, x):
            return number(0.5)

    class Ridge(T.Term):
        def forward(self, x):
            return x.square().sum(1) / 8

        def lipschitz(self, x):
            return number(0.25)

    z = torch.rand(2, 8)
    found = S.FISTA(T.SquaredError(T.INPUT) @ Half() + Ridge() + T.L1(0.1))(z)
    assert_close(found, F.prox_l1(z, 0.2), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("adjoint", lambda self, y: self(y), "adjoint is not that of its forward"),
        ("adjoint", lambda self, y: 1.01 * (y + 0.5 * y.roll(-1, -1)), "adjoint is not that"),
        ("adjoint", lambda self, y: y[:, 1:], "the adjoint gives shape"),
        ("norm_bound", lambda self, x: 1.2, "norm_bound is 1.2, but its norm is at least 1.5"),
        ("forward", lambda self, x: x + 1, "Broken is not linear"),
    ],
)
def test_check_adjoint_finds_each_fault(method, wrong, message):
    L.check_adjoint(Smear(), torch.empty(2, 50))
    with pytest.raises(ValueError, match=message):
        L.check_adjoint(type("Broken", (Smear,), {method: wrong})(), torch.empty(2, 50))


def test_a_run_that_diverges_names_the_check():
    broken = type("Broken", (Smear,), {"norm_bound": lambda self, x: 0.2})()
    with pytest.warns(ConvergenceWarning, match="check_adjoint"):
        S.FISTA(T.SquaredError(T.INPUT) @ broken + T.L1(0.1), max_iter=200)(torch.rand(1, 9))
