"""Operators and layers under `torch.compile`."""

import operator
from enum import Enum
from types import MethodType

import pytest
import torch
from helpers import blocks, exhaustive, launches
from layer_cases import LAYERS, VARIANTS, layer_and_inputs, value_and_gradients
from operator_cases import CASES
from torch import nn
from torch.testing import assert_close

import proxtorch
from proxtorch import MumfordShah, TotalVariation, kernels, linops, solvers
from proxtorch import functional as F
from proxtorch import terms as T
from proxtorch._library import tapes
from proxtorch._library.operation import _register
from proxtorch._library.structure import take_apart
from proxtorch.compiler import _kernel


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.fixture
def _no_cpu_kernels(monkeypatch):
    """Numba would take far longer than the test."""
    monkeypatch.delitem(kernels._FOLDERS, "cpu")
    monkeypatch.delitem(_kernel.FOLDERS, "cpu")


def check(function, inputs, parameters=(), **options):
    compiled = torch.compile(function, **{"fullgraph": True, "backend": "aot_eager", **options})
    found, expected = (
        value_and_gradients(f, inputs, list(parameters)) for f in (compiled, function)
    )
    assert_close(found, expected)
    return compiled


@pytest.mark.usefixtures("_no_cpu_kernels")
@pytest.mark.parametrize(
    "case",
    [case if k % 6 == 0 else exhaustive(case) for k, case in enumerate(CASES)],
    ids=lambda case: case.name,
)
def test_operators(case):
    x, gamma = torch.randn(3, *case.shape).double(), torch.tensor(0.7).double()
    check(case.prox, [x, gamma, *case.tensors()], fullgraph=case.name != "own function")


@pytest.mark.usefixtures("_no_cpu_kernels")
@pytest.mark.parametrize(
    "name", [exhaustive(name) if name in VARIANTS else name for name in LAYERS]
)
def test_layers(name, monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)
    layer, inputs = layer_and_inputs(name)
    inputs = [x.double() if torch.is_tensor(x) else x for x in inputs]
    check(layer.double(), inputs, [*layer.parameters()])


@pytest.mark.parametrize("backend", ["aot_eager", exhaustive("inductor")])
def test_a_network_keeps_its_fused_kernels_at_any_size(backend):
    # Inductor compiles any convolution anew for each size.
    first = nn.PReLU() if backend == "inductor" else nn.Conv2d(1, 1, 1)
    network = nn.Sequential(first, MumfordShah(0.02, 2, iterations=5)).double()
    compiled = check(network, [blocks()], [*network.parameters()], backend=backend, dynamic=True)
    z = blocks(1, 1, 7, 30).requires_grad_()
    with torch.compiler.set_stance("fail_on_recompile"), launches() as seen:
        found = compiled(z)
    assert seen
    assert_close(found, network(z))


@pytest.mark.usefixtures("_no_cpu_kernels")
@pytest.mark.parametrize("backend", ["aot_eager", exhaustive("inductor")])
def test_the_backward_pass_does_not_repeat_the_forward_pass(backend, monkeypatch):
    layer, runs = TotalVariation(0.1, learn=["lam"], tol=1e-8).double(), []

    def network(z):
        return layer(2 * z).square() * 3

    z = blocks().requires_grad_()
    expected = torch.autograd.grad(network(z).sum(), [z, layer.log_lam])
    compiled, run = torch.compile(network, fullgraph=True, backend=backend), TotalVariation._run
    torch.autograd.grad(compiled(z).sum(), z)
    monkeypatch.setattr(TotalVariation, "_run", lambda *x: (runs.append(1), run(*x))[1])
    loss, unused = compiled(z).sum(), compiled(z + 1)
    assert len(runs) == len(tapes._tapes) == 2
    del unused
    assert_close(torch.autograd.grad(loss, [z, layer.log_lam]), expected)
    assert len(runs) == 2
    assert not tapes._tapes


def test_a_second_backward_pass_gives_the_same():
    z = blocks().requires_grad_()
    loss = torch.compile(TotalVariation(0.1, iterations=4), backend="eager")(z).square().sum()
    assert_close(*(torch.autograd.grad(loss, z, retain_graph=True) for _ in range(2)))


def test_results_tolerances_and_changed_options():
    layer, z = TotalVariation(0.1, tol=1e-3), blocks()

    def solve(z):
        result = layer.solve(z)
        return result.x * result.energy * result.converged

    compiled = check(solve, [z])
    layer.lam, layer.iterations = 0.02, 3
    assert_close(compiled(z), solve(z))
    with torch.inference_mode():
        assert_close(compiled(z), solve(z))
    with pytest.raises(ValueError, match="z has 132 NaN"):
        compiled(z * torch.nan)


@pytest.mark.usefixtures("_no_cpu_kernels")
@pytest.mark.parametrize("compose", [T.Composed, operator.matmul])
def test_a_solver_may_be_built_inside(compose):
    if compose is operator.matmul and torch.__version__ < "2.14":
        pytest.skip("an older Dynamo cannot trace @ between modules")

    def restore(z, weight):
        objective = T.SquaredError(z) + compose(T.L1(weight), linops.Differences())
        return solvers.CondatVu(objective, iterations=3)(z)

    check(restore, [blocks(), torch.tensor(0.1).double()])


@pytest.mark.usefixtures("_no_cpu_kernels")
def test_a_closure_or_a_callback_breaks_the_graph_and_loses_nothing():
    weight, steps = torch.tensor(0.5, requires_grad=True), []
    smooth = T.Smooth(lambda x: weight * x.square().sum(1), 1.0)
    check(
        solvers.ForwardBackward(smooth + T.L1(0.1), iterations=2),
        [torch.randn(2, 5)],
        [weight],
        fullgraph=False,
    )
    layer = TotalVariation(0.1, iterations=2)
    check(lambda z: layer.solve(z, callback=steps.append).x, [blocks()], fullgraph=False)
    assert len(steps) == 4


def _net(factor):
    class Net(nn.Module):
        def forward(self, x):
            return factor * x

    return Net()


class _Holder(nn.Module):
    def __init__(self, part):
        super().__init__()
        self.part = part

    def forward(self, x):
        return self.part.factor * x


def _class(factor):
    return _Holder(type("Part", (), {"factor": factor}))


def _enum(factor):
    return _Holder(Enum("Part", "ONE", type=type("Base", (), {"factor": factor})).ONE)


def _lambda(factor):
    return lambda x, factor=factor: factor * x


def _keyword_default(factor):
    return lambda x, *, factor=factor: factor * x


def _method(factor):
    return _net(factor).forward


def _foreign_method(factor):
    def forward(self, x):
        return factor * x

    return MethodType(forward, nn.Identity())


def _denoising(denoiser):
    return solvers.ForwardBackward(T.SquaredError(T.INPUT) + T.Denoiser(denoiser), iterations=2)


@pytest.mark.parametrize(
    "make", [_net, _class, _enum, _lambda, _keyword_default, _method, _foreign_method]
)
def test_a_compiled_layer_never_runs_its_namesakes_code(make):
    """As when a notebook's cell is run again. The denoiser scales the input by its factor."""
    z, factors = torch.rand(2, 5, requires_grad=True), (0.5, 0.1)
    is_whole = make is not _foreign_method
    layers = [
        torch.compile(_denoising(make(factor)), backend="aot_eager", fullgraph=is_whole)
        for factor in factors
    ]
    outputs = [layer(z) for layer in layers]
    for layer, factor, output in zip(layers, factors, outputs, strict=True):
        expected = _denoising(lambda x, factor=factor: factor * x)(z)
        assert_close((output, layer(z)), (expected, expected))
        assert_close(*(torch.autograd.grad(y.sum(), z) for y in (output, expected)))


def test_an_attribute_that_only_one_layer_has():
    class Net(nn.Module):
        factor = 0.5

        def forward(self, x):
            return self.factor * x

    plain, changed = Net(), Net()
    changed.factor = 0.1
    for net in plain, changed:
        check(_denoising(net), [torch.rand(2, 5)])


def test_namesakes_in_one_graph():
    first, second = _denoising(_net(0.5)), _denoising(_net(0.1))
    check(lambda z: first(z) - second(z), [torch.rand(2, 5)])


@pytest.mark.parametrize("make", [_lambda, lambda factor: factor.mul], ids=["default", "method"])
def test_a_tensor_hidden_in_a_callable_keeps_its_gradient(make):
    for value in 0.5, 0.1:
        factor = torch.tensor(value, requires_grad=True)
        check(_denoising(make(factor)), [torch.rand(2, 5)], [factor], fullgraph=False)


class _Product(solvers.TwoBlockProblem):
    def __init__(self, target):
        self.target = target

    def coupling(self, x, y):
        return (x * y - self.target).square().sum(1)

    def step_x(self, y):
        return 0.1

    step_y = step_x


def test_a_two_block_problem_need_not_be_a_module():
    def factor(x, y, target):
        return solvers.PALM(_Product(target), iterations=2)(x, y)[0]

    check(factor, torch.rand(3, 2, 4))


def test_a_network_inside_is_not_run_twice_while_it_trains():
    norm = nn.BatchNorm2d(1).double()
    layer = solvers.ForwardBackward(T.SquaredError(T.INPUT) + T.Denoiser(norm), iterations=1)
    layer(blocks().requires_grad_()).sum().backward()
    once = norm.num_batches_tracked.item()
    torch.compile(layer, backend="aot_eager")(blocks().requires_grad_()).sum().backward()
    assert norm.num_batches_tracked == 2 * once


@pytest.mark.parametrize("kind", ["operator", "layer"])
def test_opcheck(kind):
    x, tensors = blocks().requires_grad_(), []
    if kind == "layer":
        function, arguments = (
            MumfordShah.forward.__wrapped__,
            (MumfordShah(0.02, 2, iterations=2), x),
        )
    else:
        bound = torch.full((1, 1, 1, 1), 0.1).double().requires_grad_()
        function, arguments = f"{F._chains.__name__}._Chain", (x, -bound.detach(), bound, 0)
    key, ops = _register(function, take_apart((arguments, {}), tensors), ()), torch.ops.proxtorch
    torch.library.opcheck(ops.call.default, (key, tensors))
    needed, tensors = [t.requires_grad for t in tensors], [t.detach() for t in tensors]
    outputs = ops.call(key, tensors)
    torch.library.opcheck(ops.pull_back.default, (key, tensors, outputs, [x.detach() + 1], needed))


def test_the_back_end_switch_reaches_a_compiled_layer(monkeypatch):
    monkeypatch.setattr(kernels, "_module", None)
    with proxtorch.backend("torch"):
        compiled = check(MumfordShah(0.02, 2, iterations=2), [blocks()])
        output = compiled(blocks().requires_grad_())
    output.sum().backward()
