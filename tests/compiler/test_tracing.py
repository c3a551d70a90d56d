"""PyTorch's functions in a trace, and what becomes of a user's own terms and operators."""

import math
import random

import numpy as np
import pytest
import torch
from helpers import assert_fused_matches_plain, blocks, launches
from torch.nn import functional as nnf
from torch.testing import assert_close

import proxtorch
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.compiler import Relay, trace
from proxtorch.compiler.cpu import _machine
from proxtorch.functional._elementwise import Elementwise

FORMULAS = {
    "arithmetic": lambda x, y: (2.5 - x) / (1.5 + y) * -x + 3 / (2 + y) + x.add(y, alpha=0.3),
    "powers": lambda x, y: x**3 + y**-2 + y**1.7 + 1.3**x + y**x + y.rsqrt() + (-y) ** 11.0,
    "logarithms": lambda x, y: y.log() + x.expm1() + y.log1p() * x.exp() + y.log2() + y.xlogy(y),
    "saturating": lambda x, y: x.tanh() + x.sigmoid() + nnf.softplus(x, 2) + nnf.logsigmoid(y),
    "waves": lambda x, y: x.sin() * y.cos() + x.cosh() - y.sinh() + (3 * x).floor() * y.ceil(),
    "bounds": lambda x, y: x.clamp(-0.3, 0.4) + x.clamp(max=y) + torch.max(x, y) + nnf.relu(x),
    "shrinking": lambda x, y: nnf.softshrink(x, 0.3) + nnf.hardshrink(y, 0.7) + y.copysign(x),
    "logic": lambda x, y: x * ((x > 0) & ~(y > 1) | (x < -1)) + y.masked_fill(x > y, 0.3),
    "mixing": lambda x, y: x.lerp(y, y) + x.hypot(y) + x.addcmul(x, y) + x.logaddexp(y),
    "in place": lambda x, y: (x * 2).add_(y).abs_().clamp_(min=0.2),
    "short sums": lambda x, y: x / x.norm(dim=1, keepdim=True) + y.amin(1, keepdim=True),
    "long sums": lambda x, y: (
        x * y.mean((2, 3), keepdim=True) + x.flatten(1).sum(1).view(2, 1, 1, 1)
    ),
    "long maxima": lambda x, y: x / y.amax((1, 2, 3), keepdim=True) - y.amax(-1, keepdim=True),
    "parts": lambda x, y: torch.stack([x[:, 0], y[:, -1], x[:, 1:].sum(1)], 1) * y.roll(1, 1),
    "slices": lambda x, y: torch.cat([x[..., 1:] - y[..., :-1], x[..., :1]], -1) * y,
    "rolls": lambda x, y: (x * y).roll((2, -40), (2, 3)).sin().roll(-1, 2) + x.roll(36, -1),
    "turned": lambda x, y: (x.mT * y.mT).mT + x.movedim(1, -1).square().sum(-1)[:, None],
}


def traced(function):
    return lambda *inputs: trace(function, inputs, inputs[0].device)(*inputs)[0]


def fused_or_plain(function):
    return lambda *x: (
        function if proxtorch._runtime.backend.current_backend() == "torch" else traced(function)
    )(*x)


@pytest.mark.parametrize("name", FORMULAS)
def test_pytorchs_functions(name):
    x, y = torch.randn(2, 3, 35, 37).double(), 0.5 + torch.rand(2, 3, 35, 37).double()
    assert_fused_matches_plain(fused_or_plain(FORMULAS[name]), [x, y])


@pytest.mark.parametrize("seed", range(4))
def test_random_arithmetic_of_images_and_numbers(seed):
    """Signs and constant factors are moved about, which must not change a value."""

    def formula(*inputs):
        draw = random.Random(seed)

        def expression(depth):
            if depth == 0:
                return draw.choice(inputs)
            a, b = expression(depth - 1), expression(draw.randrange(depth))
            a, b = draw.sample([a, b], 2)
            return draw.choice([a + b, a - b, a * b, a * b, -a * b, a / draw.choice(inputs)])

        return sum((expression(4) for _ in range(12)), inputs[0])

    shapes = [(1, 35, 37), (1, 35, 37), (35, 1), (), (), ()]
    inputs = [0.5 + torch.rand(shape).double() for shape in shapes]
    assert_fused_matches_plain(fused_or_plain(formula), inputs)


@pytest.mark.cpu_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_to_the_last_digits(name, dtype):
    limits = torch.finfo(dtype)
    sizes = torch.logspace(
        math.log10(limits.tiny) - 5, math.log10(limits.max), 4001, dtype=torch.float64
    )
    special = torch.tensor([0, 1, math.inf, math.nan], dtype=torch.float64)
    x = torch.cat([sizes, special, torch.linspace(0, 720, 2001).double()]).to(dtype)
    x = torch.stack([x, -x])
    exact = getattr(torch, name)(x.double()).to(dtype)
    found = traced(getattr(torch, name))(x)
    assert_close(found, exact, rtol=4 * limits.eps, atol=4 * limits.tiny, equal_nan=True)


class Shrink(T.Term):
    """A user's own term, in ordinary arithmetic."""

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, x):
        return self.weight * x.abs().flatten(1).sum(1)

    def prox(self, x, gamma=1.0):
        return x.sign() * (x.abs() - gamma * self.weight).clamp(min=0)


class Branching(Shrink):
    def prox(self, x, gamma=1.0):
        return super().prox(x, gamma) if x.abs().max() > 0 else x


class Reversing(Shrink):
    """Its backward pass is its own, and is not what its forward pass suggests."""

    class Function(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 0.5 * x)
        backward = staticmethod(lambda ctx, grad: -grad)

    def prox(self, x, gamma=1.0):
        return super().prox(self.Function.apply(x), gamma)


class Counting(Shrink):
    calls = 0

    def prox(self, x, gamma=1.0):
        self.calls += 1
        return super().prox(x, gamma / self.calls)


class Noisy(Shrink):
    def prox(self, x, gamma=1.0):
        return super().prox(x + 0.01 * torch.randn(x.shape), gamma)


def denoise(kind, **stop):
    def solve(z, weight):
        torch.manual_seed(1)
        objective = T.SquaredError(T.INPUT) + kind(weight) @ L.Differences()
        return S.ChambollePock(objective, **(stop or {"iterations": 4}))(z)

    return solve, [blocks(2, 1, 9, 19), torch.tensor(0.05).double()]


def test_a_users_term_is_fused():
    assert_fused_matches_plain(*denoise(Shrink))
    assert_fused_matches_plain(*denoise(Shrink, tol=1e-10), 1e-6)


@pytest.mark.parametrize("kind", [Branching, Reversing, Noisy])
def test_a_term_that_cannot_be_traced_falls_back_by_itself(kind):
    solve, (z, weight) = denoise(kind)
    with launches() as seen:
        solve(z, weight)
    assert len(seen) >= 8, "what lies around the term is still fused"
    assert_fused_matches_plain(solve, [z, weight], backend="auto")
    with proxtorch.backend("fused"), pytest.raises(NotImplementedError, match=kind.__name__):
        solve(z.requires_grad_(), weight)


def test_a_term_that_keeps_count_is_called_at_each_step():
    solve, inputs = denoise(Counting)
    with proxtorch.backend("torch"):
        expected = solve(*inputs)
    assert_close(solve(*inputs), expected)


def test_a_users_operator():
    class Turn(L.LinearOperator):
        def forward(self, x):
            return x.roll(1, -1) - 0.5 * x

        def adjoint(self, y, shape=None):
            return y.roll(-1, -1) - 0.5 * y

        def norm_bound(self, x):
            return x.new_full((1,), 1.5)

    class InNumPy(Turn):
        def forward(self, x):
            return torch.from_numpy(np.roll(x.numpy(), 1, -1)) - 0.5 * x

    def solve(z, kind=Turn):
        return S.CondatVu(T.SquaredError(T.INPUT) + T.L1(0.1) @ kind(), iterations=5)(z)

    z = blocks()
    assert_fused_matches_plain(solve, [z])
    assert_close(solve(z, InNumPy), solve(z))
    with proxtorch.backend("fused"), pytest.raises(NotImplementedError, match="InNumPy"):
        solve(z, InNumPy)


def test_what_lies_between_opaque_stages_is_fused():
    def solve(z, matrix, weight):
        objective = T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.TV1D(weight) + T.Box(0, 0.1)
        return S.FISTA(objective, iterations=6)(z)

    inputs = torch.rand(3, 40), torch.rand(40, 45), torch.tensor(0.1)
    assert_fused_matches_plain(solve, [x.double() for x in inputs])


@pytest.mark.parametrize("solver", [S.ForwardBackward, S.FISTA, S.ChambollePock])
@pytest.mark.parametrize("stop", [{"iterations": 7}, {"iterations": 12}, {"tol": 1e-3}])
def test_steps_around_a_matrix_are_repeated_on_the_same_buffers(solver, stop, monkeypatch):
    leaps, advance = [], Relay.advance
    monkeypatch.setattr(Relay, "advance", lambda *x: (leaps.append(x[2]), advance(*x))[1])
    matrix, z = torch.randn(9, 5).double(), torch.randn(3, 9).double()
    z[0] = 0  # It stops before the others do.
    layer = solver(T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.L1(0.3), **stop)
    start = torch.zeros(3, 5).double()
    with proxtorch.backend("torch"):
        expected = layer.solve(z, start=start)
    with proxtorch.backend("fused"):
        found = layer.solve(z, start=start)
    assert leaps
    assert not start.any()
    assert_close(found.state, expected.state)
    assert_close(found.iterations, expected.iterations)


def test_a_matrix_alone_gets_its_gradient():
    def solve(matrix):
        objective = T.SquaredError(T.INPUT) @ L.Matrix(matrix) + T.L1(0.3)
        return S.ForwardBackward(objective, step=0.02, iterations=6)(z, start=z[:, :5])

    z = torch.randn(3, 9).double()
    assert_fused_matches_plain(solve, [torch.rand(9, 5).double()])


def test_a_new_prox_is_written_once():
    class Pull(Elementwise):
        @staticmethod
        def formula(x, gamma):
            return x / torch.sqrt(1 + gamma * x * x)

    class Own(T.Term):
        def prox(self, x, gamma=1.0):
            return Pull.call(x, gamma=(gamma, None))

    z, step = torch.randn(2, 37).double().requires_grad_(), torch.tensor(0.4).double()
    assert torch.autograd.gradcheck(Own().prox, (z, step.requires_grad_()), fast_mode=True)
    assert_fused_matches_plain(Own().prox, [z, step])
    objective = T.SquaredError(T.INPUT) + Own()
    assert_fused_matches_plain(
        lambda z, s: S.ForwardBackward(objective, step=s, iterations=3)(z), [z, step]
    )


@pytest.mark.cpu_only
def test_weights_steps_and_sizes_do_not_recompile():
    def solve(shape, weight, step, spacing):
        variation = T.GroupL2(weight, dim=2, learn=["weight"]) @ L.Differences(spacing=spacing)
        layer = S.ChambollePock(
            T.SquaredError(T.INPUT) + variation, step=step, iterations=shape[-1]
        )
        layer(torch.rand(shape, requires_grad=True)).sum().backward()

    solve((2, 3, 9, 19), 0.1, 0.2, 0.7)
    compiled = len(_machine._engines)
    solve((5, 7, 33, 6), 1.0, 0.5, 1.3)
    assert len(_machine._engines) == compiled


def test_second_derivatives_pass_through_kernels():
    def solve(z, weight, kind):
        objective = T.SquaredError(T.INPUT) + T.Huber(0.3, weight) @ L.Differences(1) + T.Entropy()
        with proxtorch.backend("fused"):
            return kind(objective, iterations=3)(z)

    z, weight = torch.rand(1, 7).double().requires_grad_(), torch.tensor(0.4).double()
    for kind in (S.CondatVu, S.FISTA):
        inputs = z, weight.requires_grad_(), kind
        assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_second_derivatives_where_a_group_is_zero(dtype):
    z = blocks(noise=0, dtype=dtype).requires_grad_()
    layer = S.ChambollePock(
        T.SquaredError(T.INPUT) + T.GroupL2(0.1, dim=2) @ L.Differences(), iterations=3
    )

    def curvature(backend):
        with proxtorch.backend(backend):
            (slope,) = torch.autograd.grad(layer(z).sin().sum(), z, create_graph=True)
            return torch.autograd.grad(slope.square().sum(), z)

    assert_close(curvature("auto"), curvature("torch"))
