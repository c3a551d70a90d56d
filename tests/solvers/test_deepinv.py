"""deepinv's physics as our operators, and our terms as its priors."""

import deepinv
import pytest
import torch
from helpers import assert_gradients_match_finite_differences, blocks, matrix_of
from torch.testing import assert_close

from proxtorch import TGV, TotalVariation
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

pytestmark = pytest.mark.cpu_only
TV = T.GroupL2(dim=2) @ L.Differences()


def as_matrix(physics, x):
    return L.Matrix(torch.from_numpy(matrix_of(physics.A, x.shape)))


def test_a_physics_solves_as_its_matrix_does():
    physics = deepinv.physics.Blur(torch.rand(1, 1, 3, 3).double() / 4, padding="valid")
    x = blocks(1, 1, 6, 7)
    z, matrix = physics.A(x), as_matrix(physics, x)
    L.check_adjoint(physics, x)

    def solve(z, operator):
        return S.FISTA(
            T.SquaredError(T.INPUT) @ operator + T.ElasticNet(ridge=2.0, weight=0.02), tol=1e-9
        )(z)

    assert_close(solve(z, physics).flatten(1), solve(z.flatten(1), matrix), rtol=0, atol=1e-6)
    assert_gradients_match_finite_differences(lambda z: solve(z, physics), [z], 1e-3, 1e-5)


@pytest.mark.parametrize("model", [TotalVariation, lambda lam, **options: TGV(lam, 9.0, **options)])
def test_a_model_takes_measurements_that_are_no_image(model):
    physics, x = deepinv.physics.CompressedSensing(120, (1, 16, 16)), torch.zeros(2, 1, 16, 16)
    x[..., 4:11, 3:9] = 1
    z, known = physics.A(x), torch.arange(120) > 5
    found = model(0.01, operator=physics, iterations=400)(z + 9 * ~known, mask=known)
    assert_close(found, x, rtol=0, atol=0.05)


def test_an_adjoint_that_is_only_near_is_found_out():
    physics = deepinv.physics.Tomography(8, 16, adjoint_via_backprop=False, normalize=False)
    with pytest.raises(ValueError, match="Tomography's adjoint is not that of its forward"):
        L.check_adjoint(physics, torch.empty(1, 1, 16, 16))


@pytest.mark.parametrize("term", [T.L1() @ L.Wavelet("db2"), TV], ids=["prox", "solved"])
def test_deepinvs_optimiser_minimises_our_term(term):
    physics = deepinv.physics.Blur(
        (torch.eye(3) * torch.tensor([0.1, 0.8, 0.1]))[None, None], padding="circular"
    )
    z = physics.A(blocks(1, 1, 8, 8).float())
    theirs = deepinv.optim.optim_builder(
        "PGD",
        prior=S.DeepinvPrior(term),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 0.05},
        max_iter=25,
    )
    ours = S.CondatVu(T.SquaredError(T.INPUT) @ physics + 0.05 * term)
    assert_close(theirs(z, physics), ours(z), rtol=0, atol=3e-3)
