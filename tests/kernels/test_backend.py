"""`backend("fused")` runs kernels or says why it cannot, in both passes."""

import foreign
import pytest
import torch
from call_cases import STOPS, make_call, outcome
from helpers import blocks, exhaustive, launches

import proxtorch
from proxtorch import TotalVariation, solvers
from proxtorch import functional as F
from proxtorch.linops import Convolution

pytestmark = pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")


@pytest.mark.parametrize("stop", STOPS)
def test_an_unfused_step_names_its_cause(stop):
    class Branching(solvers.TwoBlockProblem):
        def coupling(self, x, y):
            return (x - y).square().sum(1)

        def step_x(self, y):
            return 0.2 if y.numel() == 0 or y.max() > 0 else 0.1

        step_y = step_x

    layer, x = solvers.PALM(Branching(), **STOPS[stop]), torch.rand(2, 5)
    with proxtorch.backend("fused"):
        layer(x[:0], x[:0])  # An empty batch computes no step.
        with pytest.raises(NotImplementedError, match="Branching"):
            layer(x, 1 + x)


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize(
    "name",
    [
        "tv warm",
        "tv blur",
        "mumford_shah warm",
        "mumford_shah palm",
        "mumford_shah blur",
        "nltv warm",
        "splitting FISTA",
        "splitting ChambollePock",
        "two_block slpam",
        exhaustive("multilabel bound"),
        exhaustive("multilabel intermediate"),
        exhaustive("nltv mlfbf"),
    ],
)
def test_a_fused_model_gives_what_the_plain_path_gives(name, stop):
    function, tensors = make_call(name, stop=stop)
    with proxtorch.backend("fused"), launches() as seen:
        found = outcome(function, tensors)
    assert seen
    with proxtorch.backend("torch"):
        expected = outcome(function, tensors)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    "operator",
    [lambda x: F.prox_l1(x, 0.3), lambda x: Convolution(torch.ones(3, 5))(x)],
    ids=["prox", "convolution"],
)
@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_an_operator_uses_its_kernel_at_any_size(operator, backend):
    x = blocks(1, 1, 18, 19).requires_grad_()
    with proxtorch.backend(backend), launches() as forward:
        u = operator(x)
    with launches() as backward:
        u.sum().backward()
    assert bool(forward) == bool(backward) == (backend == "fused")


@pytest.mark.parametrize("position", ["z", "lam", "init1"])
def test_a_tensor_that_the_gate_keeps_out(position):
    function, tensors = make_call("tv warm")
    with proxtorch.backend("fused"), pytest.raises(NotImplementedError, match="Wrapper"):
        function(**tensors | {position: foreign.Wrapper(tensors[position])})


def test_a_backward_pass_that_would_fall_back():
    x = blocks().requires_grad_()
    with proxtorch.backend("fused"):
        u = F.prox_tv1d(x, 0.1)
    with pytest.raises(NotImplementedError, match="Wrapper"):
        u.backward(foreign.Wrapper(torch.ones_like(u)))


def test_a_compiled_layer():
    layer, z = TotalVariation(0.1, iterations=2), blocks()
    with proxtorch.backend("fused"), launches() as seen:
        found = torch.compile(layer, backend="eager", fullgraph=True)(z)
    assert seen
    assert torch.equal(found, layer(z))
