"""What the table of cases does not reach."""

from math import inf

import cvxpy as cp
import mpmath
import pytest
import torch
from operator_cases import conic
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import proxtorch
from proxtorch import functional as F

both_backends = pytest.mark.parametrize("backend", ["fused", "torch"])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("prox", "model"),
    [
        (F.prox_l2, cp.norm),
        (lambda x, g: F.prox_uniform(x, g, -0.3, 0.5), lambda u: [u >= -0.3, u <= 0.5]),
        (lambda x, g: F.prox_fused_lasso(x, g, 0.4), lambda u: cp.tv(u) + 0.4 * cp.norm1(u)),
        (
            lambda x, g: F.project_isotonic(x, lower=-0.2, upper=0.3),
            lambda u: [cp.diff(u) >= 0, u >= -0.2, u <= 0.3],
        ),
    ],
)
def test_shorthands_match_cvxpy(prox, model):
    x = torch.randn(9).double() + torch.linspace(-1, 1, 9)
    assert prox(x, 0.3).numpy() == pytest.approx(conic(model)(x.numpy(), 0.3)[0], abs=1e-5)
    assert gradcheck(prox, (x.requires_grad_(), torch.tensor(0.3).double().requires_grad_()))


def test_complex_input_keeps_its_phase():
    x = torch.randn(4, 5, dtype=torch.complex128, requires_grad=True)
    gamma = torch.tensor(0.8).double().requires_grad_()
    assert_close(F.prox_l1(x, gamma), x.sgn() * (x.abs() - gamma).relu())
    assert_close(F.prox_group_l2(x, gamma), x * (1 - gamma / x.norm(dim=-1, keepdim=True)).relu())
    for prox in (F.prox_l1, F.prox_group_l2):
        assert gradcheck(prox, (x, gamma))
        assert gradgradcheck(prox, (x, gamma))


@both_backends
def test_a_score_of_minus_infinity_gets_zero(backend):
    x = torch.tensor([[0.3, -inf, 0.1, -inf]], requires_grad=True)
    with proxtorch.backend(backend):
        u = F.project_simplex(x)
    assert_close(u, torch.tensor([[0.6, 0, 0.4, 0]]))
    assert_close(torch.autograd.grad(u[0, 0], x)[0], torch.tensor([[0.5, 0, -0.5, 0]]))


@pytest.mark.parametrize("operator", [lambda x: F.prox_nuclear(x, 0.5), F.project_psd])
@pytest.mark.parametrize("values", [(2, 2, 2), (2, 2, -1), (1, 0.1, 0.1)])
def test_repeated_singular_values(operator, values):
    rotation = torch.linalg.qr(torch.randn(3, 3).double()).Q
    x = rotation * torch.tensor(values).double() @ rotation.T
    assert gradcheck(operator, x.requires_grad_())


def test_subgradient_projection():
    def project(x, level):
        return F.project_subgradient(x, lambda u: u.square().sum(-1), level)

    x, level = torch.tensor([[3.0, 4.0], [0.3, 0.4]]).double(), torch.tensor(1.0).double()
    assert_close(project(x, level), torch.stack([x[0] * (1 - 24 / 50), x[1]]))
    assert gradcheck(project, (x.requires_grad_(), level.requires_grad_()))
    assert gradgradcheck(project, (x, level))


def test_a_users_function_with_a_kink():
    x = torch.linspace(-2, 2, 10).double().requires_grad_()
    u, expected = F.prox_convex(x, 0.7, torch.abs), F.prox_l1(x, 0.7)
    assert_close(u, expected)
    assert_close(*(torch.autograd.grad(v.sum(), x) for v in (u, expected)))


@both_backends
@pytest.mark.parametrize("p", [4 / 3, 1.5, 3, 4, 2.7])
@pytest.mark.parametrize(("x", "gamma"), [(1e-4, 2), (1, 1e-8), (1e6, 1e6), (1e-6, 1e-6)])
def test_powers_keep_their_relative_accuracy_in_float32(backend, p, x, gamma):
    with mpmath.workdps(40):
        logarithm = mpmath.findroot(
            lambda t: (
                mpmath.log(mpmath.exp(t) + gamma * p * mpmath.exp((p - 1) * t)) - mpmath.log(x)
            ),
            (-100, 20),
            solver="anderson",
        )
    with proxtorch.backend(backend):
        u = F.prox_power(torch.tensor([float(x)]), gamma, p)
    assert u.item() == pytest.approx(float(mpmath.exp(logarithm)), rel=1e-5, abs=0)


@both_backends
def test_kl_recovers_a_planted_solution_at_any_scale(backend):
    p, q, gamma = 10 ** (6 * torch.rand(3, 2000).double() - 3)
    start = p + gamma * (p / q).log(), q + gamma * (1 - p / q)
    with proxtorch.backend(backend):
        found = F.prox_divergence(*start, gamma, "kl")
    error = torch.hypot(found[0] - p, found[1] - q)
    assert (error <= 1e-11 * (torch.hypot(*start) + gamma)).all()


X = torch.ones(2, 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: F.prox_l1(X.long(), 1), TypeError, "x must be a real floating"),
        (lambda: F.prox_l1([1.0], 1), TypeError, "x must be a tensor"),
        (lambda: F.prox_l1(X, -1), ValueError, "gamma must be non-negative"),
        (lambda: F.prox_l1(X, float("nan")), ValueError, "gamma must be"),
        (lambda: F.prox_l1(X, torch.ones(3)), ValueError, "do not broadcast"),
        (lambda: F.prox_power(X, 1, 0.5), ValueError, "p must be at least 1"),
        (lambda: F.prox_group_l2(X, X), ValueError, "one value a group"),
        (lambda: F.project_simplex(X, dim=2), ValueError, "names no dimension"),
        (lambda: F.project_box(X, 1, 0), ValueError, "lower must not exceed upper"),
        (lambda: F.prox_tv1d(X, X), ValueError, "number of edges"),
        (lambda: F.prox_divergence(X, X, 1, "js"), ValueError, "kind must be one of"),
        (lambda: F.prox_divergence(X, X, 1, "renyi"), ValueError, "needs an alpha"),
    ],
)
def test_errors_name_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()
