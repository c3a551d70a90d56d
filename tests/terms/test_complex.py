"""Terms of complex values."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from proxtorch import functional as F
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

RNG = np.random.default_rng(0)
SHIFT, ROWS = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(3, 3), (2, 3)])
WAVES = np.fft.fft(np.eye(3), norm="ortho")
shift, rows = torch.tensor(SHIFT), torch.tensor(ROWS)


def sizes(u, axis=None):
    return cp.sum(cp.abs(u), axis=axis)


#: Each term, and from a cvxpy variable its value or its constraints.
CASES = {
    "squares": (T.SquaredError(shift, 2.0), lambda u: cp.sum_squares(u - SHIFT)),
    "l1": (T.L1(0.6), lambda u: 0.6 * sizes(u)),
    "huber": (T.Huber(0.5), lambda u: cp.sum(cp.huber(cp.abs(u), 0.5)) / 2),
    "power": (T.Power(3), lambda u: cp.sum(cp.abs(u) ** 3)),
    "group": (T.GroupL2(dim=1), lambda u: cp.sum(cp.norm(cp.abs(u), axis=0))),
    "linf": (T.Linf(), lambda u: cp.sum(cp.max(cp.abs(u), axis=1))),
    "nuclear": (T.Nuclear(), cp.normNuc),
    "l1 ball": (T.L1Ball(1.0), lambda u: [sizes(u, 1) <= 1]),
    "affine": (T.AffineSet(rows, 1j), lambda u: [u @ ROWS.T == 1j]),
    "psd": (T.PSDCone(), lambda u: [u == u.H, u >> 0]),
    "translated": (T.Translated(T.L1(), shift), lambda u: sizes(u - SHIFT)),
    "dilated": (0.5 * T.Dilated(T.L1(), -2.0), sizes),
    "perturbed": (
        T.Perturbed(T.L1(), shift, 2.0),
        lambda u: sizes(u) + cp.sum(cp.real(cp.multiply(SHIFT.conj(), u))) + cp.sum_squares(u),
    ),
    "envelope": (T.MoreauEnvelope(T.L1(), 1.0), lambda u: cp.sum(cp.huber(cp.abs(u), 1)) / 2),
    "support": (T.SupportFunction(T.L1Ball(1.0)), lambda u: cp.sum(cp.max(cp.abs(u), axis=1))),
    "sum": (T.L1() + T.SquaredError(shift, 2.0), lambda u: sizes(u) + cp.sum_squares(u - SHIFT)),
    "spectrum": (T.L1() @ L.Fourier(dims=1), lambda u: sizes(u @ WAVES)),
    "least squares": (
        T.SquaredError(1j) @ L.Matrix(rows),
        lambda u: cp.sum_squares(u @ ROWS.T - 1j) / 2,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_prox_the_value_and_a_solver_match_cvxpy(name):
    (term, stated), u = CASES[name], cp.Variable((3, 3), complex=True)
    x = 1.5 * torch.randn(1, 3, 3, dtype=torch.cdouble)
    found = stated(u)
    value, constraints = (cp.Constant(0), found) if isinstance(found, list) else (found, [])
    energy = cp.sum_squares(u - x[0].numpy()) / 2 + 0.7 * value
    cp.Problem(cp.Minimize(energy), constraints).solve("CLARABEL")
    nearest = term.prox(x, 0.7)
    assert_close(nearest[0], torch.from_numpy(u.value), rtol=0, atol=3e-4)
    assert term(nearest).item() == pytest.approx(value.value, abs=1e-3)
    solved = S.CondatVu(T.SquaredError(T.INPUT) + 0.7 * term, tol=1e-7)(x)
    assert_close(solved, nearest, rtol=0, atol=1e-5)


@pytest.mark.parametrize("term", [T.L0(0.5), T.MCP(0.5), T.Huber(0.5), T.SortedL1(torch.ones(4))])
def test_a_phase_passes_through_and_zero_has_a_gradient(term):
    x, phase = torch.tensor([[0.0, 0.3, -0.9, 2.0]]).double(), torch.tensor(0.6 + 0.8j).cdouble()
    turned = (x * phase).requires_grad_()
    assert_close(term.prox(turned), term.prox(x) * phase)
    assert_close(term(turned), term(x), rtol=1e-6, atol=0)
    assert torch.autograd.grad(term.prox(turned).real.sum(), turned)[0].isfinite().all()


@pytest.mark.parametrize(
    "term", [T.Box(0, 1), T.Poisson(1.0), T.TV1D(), 2 * T.Hinge(), T.Simplex()]
)
def test_a_term_for_real_values_says_so(term):
    x = torch.randn(2, 4, dtype=torch.cfloat)
    for call in (term, term.prox, S.CondatVu(T.SquaredError(T.INPUT) + term)):
        with pytest.raises(TypeError, match="is for real values"):
            call(x)


def test_no_error_advises_dropping_the_imaginary_part():
    with pytest.raises(TypeError, match="for real values") as error:
        F.prox_hinge(torch.randn(3, dtype=torch.cfloat), 1.0)
    assert "float()" not in str(error.value)


def test_a_complex_weight_is_learned_whole():
    term = T.SquaredError(shift, learn=["target"])
    term(torch.zeros(1, 3, 3, dtype=torch.cdouble)).backward()
    assert_close(term.target.grad, shift)
