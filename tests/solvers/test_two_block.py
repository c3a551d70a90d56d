"""PALM and SL-PAM on non-negative matrix factorisation."""

import pytest
import torch
from helpers import assert_gradients_match_finite_differences
from scipy.optimize import nnls
from torch import nn

from proxtorch.solvers import PALM, SLPAM, TwoBlockProblem


class Factorisation(TwoBlockProblem):
    """½‖xy − a‖² + ridge/2·(‖x‖² + ‖y‖²) over non-negative x and y."""

    def __init__(self, a, ridge=0.0):
        super().__init__()
        self.a, self.ridge = a, ridge

    def coupling(self, x, y):
        squares = [m.square().sum(dim=(1, 2)) for m in (x @ y - self.a, x, y)]
        return (squares[0] + self.ridge * (squares[1] + squares[2])) / 2

    def step_x(self, y):
        return 1 / (torch.linalg.matrix_norm(y @ y.mT, keepdim=True) + self.ridge)

    def step_y(self, x):
        return self.step_x(x.mT)

    def prox_x(self, x, step):
        return x.relu()

    prox_y = prox_x

    def minimize_y(self, x, y):
        """Exact in each row in turn, which keeps the sufficient decrease."""
        gram, target, rows = x.mT @ x, x.mT @ self.a, list(y.unbind(1))
        for k, row in enumerate(rows):
            slope = (gram[:, k, None] @ torch.stack(rows, 1))[:, 0] - target[:, k]
            curvature = gram[:, k, k, None] + self.ridge + 1e-3
            rows[k] = (row - (slope + self.ridge * row) / curvature).relu()
        return torch.stack(rows, 1)


def random_problem(noise=0.0, rank=2):
    x, y = torch.rand(2, 7, rank).double(), torch.rand(2, rank, 6).double()
    return x @ y + noise * torch.randn(2, 7, 6), torch.rand_like(x), torch.rand_like(y)


@pytest.mark.parametrize("solver", [PALM, SLPAM])
def test_each_factor_is_scipys_optimum_given_the_other(solver):
    a, *start = random_problem(noise=0.2)
    result = solver(Factorisation(a), tol=1e-10).solve(*start, history=True)
    assert result.converged.all()
    assert (result.history.diff(dim=0) <= 1e-13).all()
    for matrix, x, y in zip(a.numpy(), result.x.numpy(), result.y.numpy(), strict=True):
        for column, found in zip(matrix.T, y.T, strict=True):
            assert found == pytest.approx(nnls(x, column)[0], abs=1e-7)
        for row, found in zip(matrix, x, strict=True):
            assert found == pytest.approx(nnls(y.T, row)[0], abs=1e-7)


@pytest.mark.parametrize("solver", [PALM, SLPAM])
def test_recovers_a_low_rank_matrix(solver):
    a, *start = random_problem()
    x, y = solver(Factorisation(a), tol=1e-8)(*start)
    torch.testing.assert_close(x @ y, a, rtol=0, atol=1e-4)


@pytest.mark.parametrize("solver", [PALM, SLPAM])
@pytest.mark.parametrize("options", [{"iterations": 30}, {"tol": 1e-12, "backward_tol": 1e-8}])
def test_gradients_reach_the_tensors_that_a_problem_holds(solver, options):
    a, *start = random_problem(noise=0.3, rank=1)  # at rank 1 the factors are unique

    def product(a, ridge):
        return torch.matmul(*solver(Factorisation(a, ridge), **options)(*start))

    assert_gradients_match_finite_differences(product, [a, torch.tensor(0.2).double()])


def test_recomputed_steps_use_the_parameters_of_the_call():
    class Learnable(Factorisation, nn.Module):
        pass

    a, *start = random_problem(noise=0.1)
    solver = PALM(Learnable(a, nn.Parameter(torch.tensor(5.0).double())), iterations=16)

    def product(ridge):
        return torch.matmul(
            *torch.func.functional_call(solver, {"problem.ridge": ridge}, (*start,))
        )

    assert_gradients_match_finite_differences(product, [torch.tensor(0.2).double()])


def test_bad_arguments():
    a, x, y = random_problem()
    with pytest.raises(TypeError, match="TwoBlockProblem"):
        PALM(a)
    with pytest.raises(ValueError, match="batch dimension"):
        PALM(Factorisation(a))(x[0], y[0])
    with pytest.raises(ValueError, match=r"y has \d+ NaN"):
        PALM(Factorisation(a))(x, y * torch.nan)


class Regression(TwoBlockProblem):
    """½‖a·x + y − z‖², with an intercept y."""

    def __init__(self, a, z, shorter=1.0):
        self.a, self.z, self.shorter = a, z, shorter

    def coupling(self, x, y):
        return (x @ self.a.T + y - self.z).square().sum(1) / 2

    def step_x(self, y):
        return self.shorter / torch.linalg.matrix_norm(self.a, 2) ** 2

    def step_y(self, x):
        return 1 / len(self.a)

    def minimize_y(self, x, y):
        return (0.01 * y + (self.z - x @ self.a.T).mean(1, keepdim=True)) / 1.01


@pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")
@pytest.mark.parametrize("solver", [PALM, SLPAM])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("column", "offset", "shorter", "is_easy"),
    [(1, 0, 1, True), (1, 100, 1, True), (1000, 0, 1, False), (1, 0, 1e-9, False)],
)
def test_converged_means_near_the_least(solver, dtype, column, offset, shorter, is_easy):
    a = (torch.randn(30, 3) * torch.tensor([column, 1, 1])).to(dtype)
    z = (a.sum(1) + offset + 0.1 * torch.randn(30))[None]
    whole = torch.cat([a, torch.ones_like(a[:, :1])], 1).double()
    least = (whole @ torch.linalg.pinv(whole) @ z[0].double() - z).square().sum() / 2
    start = torch.full((1, 3), 2.0, dtype=dtype), torch.zeros(1, 1, dtype=dtype)
    result = solver(Regression(a, z, shorter), max_iter=200).solve(*start)
    assert result.converged == is_easy
    assert (result.energy < 1.01 * least) == is_easy
