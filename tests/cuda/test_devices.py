"""Every operator and layer on tensors with no values, and under autocast."""

from contextlib import contextmanager

import pytest
import torch
from helpers import HostTraffic
from layer_cases import LAYERS, layer_and_inputs, value_and_gradients
from operator_cases import CASES
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.func import functional_call

import proxtorch
from proxtorch import TotalVariation
from proxtorch._runtime.context import shapes_only

pytestmark = pytest.mark.cpu_only
# Only its values tell that a dense matrix is a tight frame.
CASES = [case for case in CASES if case.name != "tight frame"]
every_operator = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
every_layer = pytest.mark.parametrize("name", LAYERS)


def operator_inputs(case):
    return [torch.randn(2, *case.shape), torch.tensor(0.7), *case.tensors(torch.float32)]


@contextmanager
def on_fake_cuda():
    """Gives what moves a tensor there. Anything that then touches the host fails the test."""

    def move(x):
        return torch.empty(x.shape, dtype=x.dtype, device="cuda") if torch.is_tensor(x) else x

    with FakeTensorMode(), torch.no_grad(), HostTraffic() as traffic:
        yield move
    assert not traffic.reads + traffic.copies


def on_meta(inputs):
    return [x.to("meta") if torch.is_tensor(x) else x for x in inputs]


@every_operator
def test_operators(case):
    inputs = operator_inputs(case)
    # These two call autograd, which asks for the real device.
    if case.name not in ("own function", "level set"):
        with on_fake_cuda() as move, shapes_only():  # or each root would take its 200 steps
            assert case.prox(*map(move, inputs)).is_cuda
    results = value_and_gradients(case.prox, on_meta(inputs))
    assert [x.shape for x in results[1:]] == [x.shape for x in inputs]


@every_layer
def test_layers(name, monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)
    layer, inputs = layer_and_inputs(name)
    tensors = dict(layer.named_parameters()) | dict(layer.named_buffers())
    with on_fake_cuda() as move, pytest.MonkeyPatch.context() as patch:
        patch.setattr("proxtorch.kernels._chain_reference.any_left", lambda _: False)
        moved = {key: move(x) for key, x in tensors.items()}
        assert functional_call(layer, moved, tuple(map(move, inputs))).is_cuda
    results = value_and_gradients(layer.to("meta"), on_meta(inputs), layer.parameters())
    assert results[1].shape == inputs[0].shape


def test_a_gpu_is_not_asked_for_values_inside_the_steps(monkeypatch):
    """Meta tensors stand in, made to look as if they had values."""
    asked = []
    monkeypatch.setattr("proxtorch._runtime.context.is_concrete", lambda _: True)
    monkeypatch.setattr(
        "proxtorch._checks.arguments.is_readable",
        lambda x: asked.append(proxtorch._runtime.context.is_readable(x)),
    )

    def count(iterations):
        asked.clear()
        z = torch.empty(1, 1, 4, 4, device="meta", requires_grad=True)
        TotalVariation(0.1, iterations=iterations)(z).sum().backward()
        return sum(asked), len(asked)

    few, many = count(2), count(9)
    assert few[0] == many[0]
    assert few[1] < many[1]


@every_operator
def test_autocast_leaves_operators_in_float32(case):
    inputs = operator_inputs(case)
    with proxtorch.backend("torch"):
        expected = case.prox(*inputs)
        with torch.autocast("cpu"):
            torch.testing.assert_close(case.prox(*inputs), expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "learned_mumford_shah"])
def test_autocast_leaves_layers_in_float32(name):
    layer, (first, *rest) = layer_and_inputs(name)
    coarse = first.bfloat16()
    with proxtorch.backend("torch"):
        expected = layer(coarse.float(), *rest)
        with torch.autocast("cpu"):
            assert torch.equal(layer(coarse.float(), *rest), expected)
            assert torch.equal(layer(coarse, *rest), expected.bfloat16())
