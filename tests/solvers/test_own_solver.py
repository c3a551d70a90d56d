"""A user's solver on `IterativeSolver`, and Anderson acceleration."""

from typing import NamedTuple

import cvxpy as cp
import pytest
import torch
from helpers import assert_fused_matches_plain, assert_gradients_match_finite_differences, blocks
from torch.testing import assert_close

import proxtorch
import unrolled
from proxtorch import functional as F
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T


class Pair(NamedTuple):
    x: torch.Tensor
    before: torch.Tensor


class HeavyBall(S.IterativeSolver):
    def __init__(self, smooth, other, step=0.2, momentum=0.3, **options):
        super().__init__({"step": step, "momentum": momentum}, **options)
        self.smooth, self.other = smooth, other

    def start(self, z):
        return Pair(z, z)

    def update(self, state, z, k):
        x = state.x
        ahead = x - self.step * self.smooth.gradient(x) + self.momentum * (x - state.before)
        return Pair(self.other.prox(ahead, self.step), x)

    def energy(self, state, z):
        return self.smooth(state.x) + self.other(state.x)


def smoothing(weight=0.3):
    return T.SquaredError(T.INPUT) + T.SquaredError(0.0, weight) @ L.Differences()


def lasso(samples=3):
    matrix = torch.randn(20, 30).double()
    return (
        T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.L1(1.0),
        matrix,
        torch.randn(samples, 20).double(),
    )


@pytest.mark.parametrize("anderson", [0, 3])
def test_it_reaches_a_built_in_solvers_answer(anderson):
    z = blocks()
    found = HeavyBall(smoothing(), T.L1(0.2), tol=1e-9, anderson=anderson).solve(z, history=True)
    expected = S.FISTA(smoothing() + T.L1(0.2), tol=1e-9).solve(z)
    assert found.converged.all()
    assert_close(found.x, expected.x, rtol=0, atol=1e-6)
    assert_close(found.history[-1], expected.energy)


@pytest.mark.parametrize("stop", [{"iterations": 6}, {"tol": 1e-11}], ids=["unrolled", "implicit"])
def test_its_gradients_match_finite_differences_and_its_steps_are_fused(stop):
    def solve(z, weight, lam):
        return HeavyBall(smoothing(weight), T.L1(lam), **stop)(z)

    inputs = [blocks(), *torch.tensor([0.3, 0.2]).double()]
    assert_gradients_match_finite_differences(solve, inputs)
    assert_fused_matches_plain(solve, inputs, tolerance=1e-8)


def test_it_takes_inputs_complex_values_and_a_warm_start():
    z = torch.randn(2, 7, dtype=torch.cdouble)
    layer = HeavyBall(T.SquaredError(T.INPUT), T.L1(T.Input("lam")), tol=1e-8)
    cold = layer.solve(z, lam=0.5)
    assert_close(cold.x, F.prox_l1(z, 0.5), rtol=0, atol=1e-6)
    assert (layer.solve(z, lam=0.5, init=cold.state).iterations == 1).all()


def test_it_is_unrolled_and_its_weights_are_learned():
    z, layer = blocks().float(), HeavyBall(smoothing(), T.L1(0.2), iterations=4, learn=["step"])
    network = unrolled.Unrolled(layer, 4)
    assert_close(network(z), layer(z))
    (gradient,) = torch.autograd.grad(layer(z).square().sum(), layer.log_step)
    assert gradient.abs() > 0
    network(z).square().sum().backward()
    assert any(x.grad is not None and x.grad.abs().sum() > 0 for x in network.parameters())


def test_an_update_that_reads_values_falls_back_or_is_named():
    class Halving(S.IterativeSolver):
        def update(self, x, z, k):
            return x / 2 if x.max() > 1 else x

    z = torch.tensor([[8.0, 4.0]])
    assert_close(Halving()(z), z / 8)
    with proxtorch.backend("fused"), pytest.raises(NotImplementedError, match="Halving"):
        Halving()(z)


def test_a_state_that_changes_its_form_is_refused():
    class Shrinking(S.IterativeSolver):
        def update(self, x, z, k):
            return x[:, 1:]

    with pytest.raises(ValueError, match="update must give a state like start's"):
        Shrinking()(torch.rand(1, 4))
    with pytest.raises(ValueError, match="must not have the name 'tol'"):
        Shrinking({"tol": 1.0})


@pytest.mark.parametrize("solver", [S.ForwardBackward, S.DavisYin])
def test_anderson_reaches_the_least_energy_in_fewer_steps(solver):
    objective, matrix, z = lasso()
    fast, plain = (solver(objective, anderson=m).solve(z) for m in (5, 0))
    for row, energy in zip(z.numpy(), fast.energy, strict=True):
        u = cp.Variable(30)
        cost = cp.sum_squares(matrix.numpy() @ u - row) / 2 + cp.norm1(u)
        assert energy.item() == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(), rel=1e-4)
    assert fast.iterations.sum() < plain.iterations.sum() / 2


def test_anderson_leaves_a_finished_sample_and_the_gradient_alone():
    z = torch.stack([torch.zeros(1, 9, 8).double(), blocks(1, 1, 9, 8)[0]]).requires_grad_()
    objective = T.SquaredError(T.INPUT) + T.L1(0.1) @ L.Differences()
    fast, plain = (S.ChambollePock(objective, tol=1e-9, anderson=m)(z) for m in (5, 0))
    assert not fast[0].any()
    assert_close(fast, plain, rtol=0, atol=1e-6)
    gradients = (torch.autograd.grad(u.square().sum(), z) for u in (fast, plain))
    assert_close(*gradients, rtol=0, atol=1e-5)


def test_anderson_is_refused_with_a_fixed_number_of_steps():
    with pytest.raises(ValueError, match="anderson is for a run to a tolerance"):
        S.FISTA(T.L1(), anderson=5, iterations=3)
    with pytest.raises(ValueError, match="anderson must"):
        S.FISTA(T.L1(), anderson=-1)
