"""`backend("fused")` runs kernels or says why it cannot, in both passes."""

import foreign
import pytest
import torch
from call_cases import STOPS, make_call, outcome
from helpers import blocks, launches

import proxtorch
from proxtorch import TotalVariation
from proxtorch import functional as F
from proxtorch.linops import Convolution

pytestmark = pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning")


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize(
    ("name", "culprit"),
    [
        ("splitting FISTA", "L1"),
        ("splitting ChambollePock", "L1 @ Differences"),
        ("two_block slpam", "_Springs"),
        ("mumford_shah palm", "solver='palm'"),
        ("mumford_shah blur", "MumfordShah with blur"),
        ("multilabel bound", "bound"),
        ("multilabel intermediate", "splitting='intermediate'"),
        ("nltv mlfbf", "Divergence"),
    ],
)
def test_an_unfused_step_names_its_cause(name, culprit, stop):
    with proxtorch.backend("fused"):
        outcome(*make_call(name, 0, stop))  # An empty batch computes no step.
        with pytest.raises(NotImplementedError, match=culprit):
            outcome(*make_call(name, 2, stop))


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("name", ["tv warm", "tv blur", "mumford_shah warm", "nltv warm"])
def test_a_fused_model_gives_what_auto_gives(name, stop):
    function, tensors = make_call(name, stop=stop)
    with proxtorch.backend("fused"), launches() as seen:
        found = outcome(function, tensors)
    assert seen
    torch.testing.assert_close(found, outcome(function, tensors), rtol=1e-4, atol=1e-5)


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    "operator",
    [lambda x: F.prox_l1(x, 0.3), lambda x: Convolution(torch.ones(17, 17))(x)],
    ids=["too small to pay", "too large to pay"],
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
