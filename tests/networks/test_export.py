"""`torch.export` and ONNX."""

import pytest
import torch
from helpers import blocks, exhaustive, launches, run_python
from layer_cases import LAYERS, layer_and_inputs
from torch import nn
from torch.testing import assert_close

import proxtorch
from proxtorch import MumfordShah, TotalVariation, linops, solvers
from proxtorch import terms as T

pytestmark = pytest.mark.cpu_only
STOPS = [{"iterations": 3}, {"tol": 1e-2}]


def _image():
    return blocks(2, dtype=torch.float32)


def _network(**stop):
    objective = T.SquaredError(T.INPUT) + T.L1(0.1, learn=["weight"]) @ linops.Differences()
    layers = TotalVariation(0.1, learn=["lam"], **stop), solvers.CondatVu(objective, **stop)
    return nn.Sequential(nn.Conv2d(1, 1, 1), *layers)


@pytest.mark.parametrize("imports", ["proxtorch, torch", exhaustive("torch._dynamo, proxtorch")])
def test_a_program_runs_in_another_process(imports, tmp_path):
    z = _image()
    for k, stop in enumerate(STOPS):
        network = _network(**stop)
        torch.export.save(torch.export.export(network, (z,)), tmp_path / f"{k}.pt2")
        torch.save((z + 0.1, network(z + 0.1).detach()), tmp_path / f"{k}.pt")
    script = f"""
        import {imports}
        for k in range({len(STOPS)}):
            z, expected = torch.load({str(tmp_path)!r} + f"/{{k}}.pt")
            program = torch.export.load({str(tmp_path)!r} + f"/{{k}}.pt2")
            print(torch.allclose(program.module()(z), expected))
    """
    assert run_python(script).split() == ["True"] * len(STOPS)


@pytest.mark.parametrize("stop", STOPS)
def test_a_program_keeps_the_kernels_and_the_gradients(stop):
    z, network = _image(), _network(**stop)
    program = torch.export.export(network, (z,)).module()
    with launches() as seen:
        found = torch.autograd.grad(program(z).sin().sum(), list(program.parameters()))
    assert seen
    assert_close(found, torch.autograd.grad(network(z).sin().sum(), list(network.parameters())))


@pytest.mark.parametrize("name", [exhaustive(name) for name in LAYERS])
def test_every_layer_exports(name, tmp_path):
    layer, inputs = layer_and_inputs(name)
    torch.export.save(torch.export.export(layer, inputs), tmp_path / "layer.pt2")
    assert_close(torch.export.load(tmp_path / "layer.pt2").module()(*inputs), layer(*inputs))


def test_a_result_and_the_calls_own_arguments():
    class Contours(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = MumfordShah(0.02, 2.0, tol=1e-2)

        def forward(self, z):
            return self.layer.solve(z, lam=0.05 * z.mean((1, 2, 3)), beta=3.0).edges

    z = _image()
    assert_close(torch.export.export(Contours(), (z,)).module()(2 * z), Contours()(2 * z))


def test_a_users_own_term_is_recorded_as_plain_pytorch():
    class Shrunk(T.L1):
        pass

    z, objective = _image(), T.SquaredError(T.INPUT) + Shrunk(0.1)
    layer = solvers.ForwardBackward(objective, iterations=2)
    program = torch.export.export(layer, (z,))
    assert "proxtorch" not in program.graph_module.code
    assert_close(program.module()(z), layer(z))
    with pytest.raises(NotImplementedError, match=r"cannot be exported .* of your own"):
        torch.export.export(solvers.ForwardBackward(objective), (z,))


def test_the_plain_back_end_gives_a_program_that_needs_no_proxtorch():
    z, network = _image(), _network(iterations=2)
    with proxtorch.backend("torch"):
        program = torch.export.export(network, (z,))
    assert "proxtorch" not in program.graph_module.code
    assert_close(program.module()(z), network(z))


@pytest.mark.parametrize(("stop", "is_unsafe"), list(zip(STOPS, [False, True], strict=True)))
@pytest.mark.parametrize("how", ["export", "compile"])
def test_a_run_to_a_tolerance_is_kept_out_of_cuda_graphs(how, stop, is_unsafe):
    graphs, z, layer = [], _image(), TotalVariation(0.1, **stop)
    if how == "export":
        graphs.append(torch.export.export(layer, (z,)).graph_module)
    else:
        torch.compile(layer, backend=lambda graph, _: graphs.append(graph) or graph)(z)
    (ours,) = [n.target for n in graphs[0].graph.nodes if str(n.target).startswith("proxtorch")]
    assert (torch.Tag.cudagraph_unsafe in getattr(ours, "default", ours).tags) == is_unsafe


@pytest.mark.parametrize(
    "name",
    ["tv", *map(exhaustive, ["mumford_shah", "tv_blur", "mumford_shah_blur", "chambolle_pock"])],
)
def test_onnx_runtime_gives_the_same(name, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    layer, (z,) = layer_and_inputs(name)
    torch.onnx.export(layer.eval(), (z,), tmp_path / "layer.onnx", input_names=["z"])
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    (found,) = session.run(None, {"z": z.flip(2).numpy()})
    assert_close(torch.from_numpy(found), layer(z.flip(2)))
