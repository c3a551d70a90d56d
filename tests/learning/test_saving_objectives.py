"""`save` keeps every built-in model, term and operator with its options."""

import math

import pytest
import torch
from helpers import blocks
from layer_cases import LAYERS, layer_and_inputs
from operator_cases import CASES
from torch.testing import assert_close

import proxtorch
import unrolled
from proxtorch import ContinuousDisparity, Disparity, MultiLabel, TotalVariation, solvers
from proxtorch import linops as L
from proxtorch import terms as T
from proxtorch.models import stereo

pytestmark = pytest.mark.cpu_only
TWO = {"iterations": 2}


@pytest.fixture
def again(tmp_path):
    def reload(model):
        unrolled.save(model, tmp_path / "model.safetensors")
        loaded = unrolled.load(tmp_path / "model.safetensors")
        assert dict(loaded.named_parameters()).keys() == dict(model.named_parameters()).keys()
        return loaded

    with proxtorch.backend("torch"):
        yield reload


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer(name, again):
    layer, inputs = layer_and_inputs(name)
    assert_close(again(layer)(*inputs), layer(*inputs))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_term(case, again):
    term, x = case.build(*case.tensors()), torch.randn(2, *case.shape).double()
    if any(isinstance(part, T.ConvexFunction | T.Smooth) for part in term.modules()):
        with pytest.raises(TypeError, match=r"its own .*function"):
            again(term)
    else:
        assert_close(again(term).prox(x, 0.7), term.prox(x, 0.7))


def _graph():
    return L.NonlocalGraph(torch.randint(48, (1, 2, 8, 6)), torch.rand(1, 2, 8, 6))


OPERATORS = {
    "convolution": lambda: L.Convolution(
        torch.rand(3), boundary="reflect", dims=1, learn=["kernel"]
    ),
    "decimation": lambda: L.Decimation((2, 3)),
    "diagonal": lambda: L.Diagonal(torch.rand(8, 1)),
    "graph": lambda: L.GraphDifferences(torch.tensor([[0, 1], [2, 5]]), 6, 0.3),
    "haar": lambda: L.Haar(1, dims=1),
    "hessian": lambda: L.Hessian(spacing=(1, 2), boundary="periodic"),
    "matrix": lambda: L.Matrix(torch.rand(4, 6)),
    "non-local": lambda: L.NonlocalDifferences(_graph()),
    "algebra": lambda: L.UndecimatedHaar(2) @ (0.3 * L.Identity() + L.Diagonal(2.0)),
    "stack": lambda: L.Stack(L.Identity(), -1.5 * L.Identity(), dim=2),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name, again):
    z = blocks(2, 1, 8, 6, dtype=torch.float32)
    layer = solvers.CondatVu(T.SquaredError(T.INPUT) + T.L1(0.1) @ OPERATORS[name](), **TWO)
    assert_close(again(layer)(z), layer(z))


def _objective():
    box = T.Box(torch.tensor([0.2, -math.inf] * 4))
    return T.SquaredError(T.INPUT) + 0.3 * T.L1(0.2, learn=["weight"]) + box


MODELS = {
    "steps": lambda: solvers.ChambollePock(
        _objective(), step=0.3, dual_step=0.7, accelerate=True, learn=["dual_step"], **TWO
    ),
    "relaxation": lambda: solvers.PPXA(_objective(), relaxation=1.2, tol=0.1),
    "unrolled": lambda: unrolled.Unrolled(solvers.ADMM(_objective()), 2),
    "operator": lambda: TotalVariation.for_noise(0.05, operator=L.Decimation(2), **TWO),
    "levels": lambda: MultiLabel(0.1, on_levels=True, smoothing=0.1, learn=["smoothing"], **TWO),
    "cost": lambda: Disparity(2, cost=stereo.PowerCost(0.5, 0.2), **TWO),
    "priors": lambda: ContinuousDisparity(
        2,
        bounds={"tv": 3.0, "haar": None},
        penalties={"second_order": 0.2},
        learn=["second_order"],
        **TWO,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_options(name, again):
    model = MODELS[name]()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1
    images = torch.rand(1 + isinstance(model, Disparity | ContinuousDisparity), 2, 3, 9, 8)
    assert_close(again(model)(*images), model(*images))


def test_a_users_own_part_is_named_and_nothing_is_written(tmp_path):
    layer = TotalVariation(0.1, operator=2 * L.LinearFunction(torch.fliplr))
    with pytest.raises(TypeError, match=r"its own operator\.operator\.function"):
        unrolled.save(layer, tmp_path / "layer.safetensors")
    assert not list(tmp_path.iterdir())
