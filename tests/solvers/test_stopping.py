"""`converged` means that the energy is near the least, in any units."""

import warnings

import numpy as np
import pytest
import torch
from helpers import blocks, exhaustive
from scaled_problems import FAMILIES, GENERAL, SOLVERS, batch
from torch.testing import assert_close

from proxtorch import ConvergenceWarning
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

pytestmark = pytest.mark.cpu_only
quietly = pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
F32, F64 = torch.float32, torch.float64


def solved(problems, name, **options):
    """Which samples converged, having checked that those are right and that the others warned."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = problems.solve(SOLVERS[name], **options)
    converged = result.converged.numpy()
    assert (problems.excess(result.x)[converged] < 0.01).all(), (name, problems.family)
    has_warned = any(each.category is ConvergenceWarning for each in seen)
    assert has_warned == (not converged.all() and "iterations" not in options)
    return converged


@pytest.mark.parametrize("dtype", [F64, exhaustive(F32)])
@pytest.mark.parametrize("name", SOLVERS)
def test_converged_means_near_the_least(name, dtype):
    families = ["lasso", "box", "signal"] if name in GENERAL else ["lasso", "box"]
    found = [solved(batch(family, dtype), name, max_iter=250) for family in families]
    assert np.mean(found) >= 0.7


@pytest.mark.exhaustive
def test_converged_means_near_the_least_in_every_family():
    found = []
    for k, (family, kind) in enumerate(FAMILIES.items()):
        # The solvers take turns. Conjugate gradients would make ADMM's and PPXA's slow.
        is_slow = family == "fused lasso"
        names = [name for name in kind.solvers if not (is_slow and name in ("admm", "ppxa"))]
        for turn, dtype in enumerate((F64, F32)):
            name = names[(k + 4 * turn) % len(names)]
            found.append(solved(batch(family, dtype), name, max_iter=600))
    assert np.mean(found) >= 0.7


@pytest.mark.parametrize("dtype", [F64, exhaustive(F32)])
@pytest.mark.parametrize("name", SOLVERS)
def test_fixed_steps_claim_no_more_than_they_reach(name, dtype):
    assert not solved(batch("lasso", dtype), name, iterations=30).all()


@quietly
@pytest.mark.parametrize(
    ("name", "family"),
    [*((name, "lasso") for name in SOLVERS), *(exhaustive(name, "signal") for name in GENERAL)],
)
def test_gradients_in_any_units(name, family):
    problems = batch(family)
    z, scale = problems.data().requires_grad_(), torch.tensor(problems.scale)[:, None]
    result = problems.solve(SOLVERS[name], z, max_iter=300)
    # Each element counts in its own units.
    weights = torch.randn_like(result.x) * torch.tensor(problems.lengths) / scale
    (gradient,) = torch.autograd.grad((weights * result.x).sum(), z)
    change = 1e-4 * scale * torch.randn_like(z)
    with torch.no_grad():
        up, down = (
            problems.solve(S.ADMM, z + c, tol=1e-9, max_iter=200) for c in (change, -change)
        )
    numerical = (weights * (up.x - down.x)).sum(1) / 2
    errors = ((gradient * change).sum(1) - numerical) / (gradient * change).norm(dim=1)
    assert result.converged.sum() >= 6
    assert (errors[result.converged].abs() < 0.01).all(), errors


def lasso(column, dtype=F64):
    matrix = torch.randn(40, 4, dtype=F64) * torch.tensor([column, 1, 1, 1])
    z = matrix @ torch.tensor([1, 0.5, -0.5, 0.3], dtype=F64) + 0.01 * torch.randn(40)
    matrix, z = matrix.to(dtype).double(), z.to(dtype).double()
    # No weight is zero and their signs are known, so the optimum solves a linear system.
    best = torch.linalg.solve(matrix.T @ matrix, matrix.T @ z - 0.1 * torch.tensor([1, 1, -1, 1]))
    return matrix, z[None].to(dtype), best[None]


def penalised(matrix, lam=0.1):
    return T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.L1(lam)


@every_solver
@pytest.mark.parametrize("dtype", [F32, exhaustive(F64)])
def test_a_feature_in_other_units_is_solved(solver, dtype):
    matrix, z, best = lasso(1000, dtype)
    result = solver(penalised(matrix), max_iter=500).solve(z)
    assert_close(result.x.double(), best, rtol=0, atol=2e-4)
    assert solver(penalised(matrix)).solve(z, init=result.state).iterations <= 10


@every_solver
def test_gradients_reach_a_badly_scaled_matrix_and_the_weight(solver):
    matrix, z, _ = lasso(1e4)
    leaves = matrix.requires_grad_(), torch.tensor(0.1, dtype=F64, requires_grad=True)
    signs = torch.tensor([1, 1, -1, 1])
    exact = torch.linalg.solve(matrix.T @ matrix, matrix.T @ z[0] - leaves[1] * signs)
    found = solver(penalised(*leaves), tol=1e-8)(z)
    for a, b in zip(*(torch.autograd.grad(x.sum(), leaves) for x in (found, exact)), strict=True):
        assert_close(a, b, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", [*GENERAL, "accelerated"])
def test_denoising_commutes_with_an_offset(name):
    options = {"accelerate": True} if name == "accelerated" else {}
    objective = T.SquaredError(T.INPUT) + T.L1(0.1) @ L.Differences(1)
    z, offsets = blocks(width=32)[0, 0, -1], torch.tensor([[0.0], [1e4], [-1e6]], dtype=F64)
    found = SOLVERS.get(name, S.ChambollePock)(objective, **options)(z + offsets) - offsets
    assert_close(found, T.TV1D(0.1).prox(z).expand_as(found), rtol=0, atol=0.002)


@quietly
@every_solver
@pytest.mark.parametrize("dtype", [F64, F32])
def test_a_step_too_short_to_move_is_not_convergence(solver, dtype):
    z = (1000 + torch.randn(1, 5)).to(dtype)
    objective = T.SquaredError(T.INPUT) + T.Translated(T.L1(0.5), 1000.0)
    assert not solver(objective, step=1e-20, max_iter=20).solve(z).converged


@quietly
@pytest.mark.parametrize("solver", [S.FISTA, S.CondatVu])
@pytest.mark.parametrize("dtype", [F64, F32])
def test_a_function_that_hides_its_columns(solver, dtype):
    for column, is_easy in ((1, True), (1000, False)):
        matrix, z, best = lasso(column, dtype)

        def misfit(x, matrix=matrix, z=z):
            return (x @ matrix.T.to(x) - z).square() / 2

        objective = T.Smooth(misfit, torch.linalg.matrix_norm(matrix, 2) ** 2) + T.L1(0.1)
        result = solver(objective, max_iter=200).solve(torch.zeros(1, 4, dtype=dtype))
        assert result.converged or not is_easy
        assert not result.converged or result.energy < 1.01 * objective(best)


@every_solver
@pytest.mark.parametrize("dtype", [F32, exhaustive(F64)])
def test_optima_at_which_every_force_vanishes(solver, dtype):
    z = 1 + torch.rand(2, 5, dtype=dtype)
    for objective, best in [
        (T.SquaredError(T.INPUT) + T.Box(0, 5), z),
        (T.Poisson(T.INPUT) + T.Box(0, 5), z),
        (T.Translated(T.L1(), T.INPUT), z),
        (T.SquaredError(0.0), 0 * z),
    ]:
        found = solver(objective, max_iter=500)(z, start=torch.full_like(z, 3))
        assert_close(found, best, rtol=0, atol=1e-3)


@quietly
@pytest.mark.parametrize("name", ["douglas-rachford", *GENERAL])
def test_an_offset_does_not_hide_infeasibility(name):
    apart = T.Translated(T.Box(lower=1.0), 1e6) + T.Translated(T.L2Ball(1.9), 1e6)
    z = 1e6 + torch.randn(1, 4, dtype=F64)
    for objective in (apart, apart + T.SquaredError(T.INPUT)):
        assert not SOLVERS[name](objective, max_iter=100).solve(z).converged


@pytest.mark.parametrize("solver", [S.FISTA, S.ADMM])
@pytest.mark.parametrize("dtype", [F64, F32])
@pytest.mark.parametrize("gain", [0, 1e-4])
def test_elements_that_the_data_hardly_see(solver, dtype, gain):
    gains = torch.where(torch.rand(4, 4) > 0.3, 1, gain)
    objective = T.SquaredError(T.INPUT) @ L.Diagonal(gains) + T.Nuclear(0.3)
    z = gains * torch.randn(2, 4, 4, dtype=F64)
    least = S.ADMM(objective, iterations=300).solve(z).energy
    assert (solver(objective, max_iter=400).solve(z.to(dtype)).energy < 1.001 * least).all()


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_forces_whose_squares_leave_float32(scale):
    matrix, z, best = lasso(10)
    found = S.FISTA(scale * penalised(matrix, 0.1 * scale), max_iter=200)(scale * z.float())
    assert_close(found.double() / scale, best, rtol=0, atol=2e-4)


@quietly
def test_each_element_is_charged_its_own_rounding():
    """One rounding of the large element is worth more energy than all the others have."""
    z = torch.tensor([[1e7, 0.2, 0.5, 0.9]])
    objective = T.SquaredError(T.INPUT) + T.Box(lower=0.0)
    start = z * torch.tensor([1, 0.5, 0.5, 0.5])
    assert not S.ForwardBackward(objective, step=1e-3, max_iter=20).solve(z, start=start).converged


@every_solver
def test_equilibrating_one_sample_leaves_the_others_alone(solver):
    problems = [lasso(column) for column in (1, 1000)]
    matrices, z = torch.stack([p[0] for p in problems]), torch.cat([p[1] for p in problems])
    together = solver(penalised(matrices)).solve(z)
    for k in range(2):
        alone = solver(penalised(matrices[k])).solve(z[k : k + 1])
        assert alone.iterations == together.iterations[k]
        assert_close(alone.x[0], together.x[k])


@pytest.mark.parametrize("count", [3, 4])
def test_a_least_squares_prox_takes_a_weight_for_each_sample(count):
    matrix, z, x = (torch.randn(*s, dtype=F64) for s in ((5, 4), (count, 5), (count, 4)))
    weights = torch.arange(1.0, count + 1, dtype=F64)
    found = (T.SquaredError(z, weights[:, None]) @ L.Matrix(matrix)).prox(x)
    assert_close(found, (weights * (T.SquaredError(z) @ L.Matrix(matrix))).prox(x))


# The steps taken before energies were certified, in all for a family's eight well-scaled samples.
EARLIER_STEPS = {
    "lasso": (500, 220, 180, 180, 260, 350, 550, 780, 1270),
    "least squares": (430, 180, 300, 500, 80, 500, 500, 700, 1140),
    "box": (230, 160, 240, 250, 180, 220, 350, 330, 580),
    "group lasso": (270, 160, 160, 160, 200, 280, 540, 420, 730),
    "signal": (300, 240, 350, 350, 350, 460),
    "image": (370, 300, 430, 430, 430, 570),
}


@pytest.mark.parametrize(
    "family", [f if f in ("lasso", "image") else exhaustive(f) for f in EARLIER_STEPS]
)
def test_well_scaled_problems_take_few_more_steps(family):
    problems = batch(family, is_plain=True)
    for name, earlier in zip(FAMILIES[family].solvers, EARLIER_STEPS[family], strict=True):
        assert problems.solve(SOLVERS[name]).iterations.sum() <= 1.5 * earlier, name
