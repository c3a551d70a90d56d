"""The Triton kernels: on a GPU if the tests have one, and else in Triton's interpreter."""

import os
import re
import subprocess
import sys
from collections import Counter, defaultdict
from contextlib import nullcontext
from functools import cache

import pytest
import torch
import triton_cases
from foreign import Wrapper
from helpers import HostTraffic, assert_fused_matches_plain, blocks, exhaustive
from scipy.optimize import isotonic_regression
from triton_cases import CASES

import proxtorch
from proxtorch import TotalVariation, kernels
from proxtorch import functional as F

pytest.importorskip("triton")


@pytest.fixture(autouse=True)
def watch(device, monkeypatch):
    from triton_interpreter import interpreted

    from proxtorch.compiler import _trial

    monkeypatch.setattr(_trial, "_failed", set())
    monkeypatch.setattr(_trial, "_unable", set())
    with nullcontext() if device == "cuda" else interpreted() as watch:
        yield watch


@pytest.fixture
def untried(monkeypatch):
    from proxtorch.compiler import _trial
    from proxtorch.compiler.triton import _launch

    monkeypatch.setattr(_trial, "_verdicts", {})
    _launch._prepared.cache_clear()
    yield
    _launch._prepared.cache_clear()


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name, watch):
    """Each kernel also passes its trial, as a warning would be an error."""
    function, inputs = CASES[name]()
    assert_fused_matches_plain(function, inputs, 1e-9 if inputs[0].itemsize == 8 else 2e-5)
    assert watch is None or watch.launches


@pytest.mark.parametrize("name", ["multilabel linear", "nltv squared", exhaustive("nltv linf")])
def test_a_tile_too_large_for_the_registers_is_taken_in_parts(name, monkeypatch):
    from proxtorch.kernels.cuda import _stencil

    monkeypatch.setattr(_stencil, "_LEAST_BLOCK", _stencil._TILE // 2)
    monkeypatch.setattr(_stencil, "_MOST_TILE", _stencil._TILE)
    monkeypatch.setattr(_stencil, "_planned", _stencil.Space._plan)
    function, inputs = CASES[name]()
    assert_fused_matches_plain(function, inputs, 1e-9 if inputs[0].itemsize == 8 else 2e-5)


def build(folder, *arguments):
    """How many kernels were built, and the bytes that ptxas says each spills."""
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(folder)}
    environment |= {"TRITON_DISABLE_LINE_INFO": "1", "TRITON_DUMP_PTXAS_LOG": "1"}
    command = [sys.executable, triton_cases.__file__, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    spills = re.findall(r"(\d+) bytes spill stores", done.stdout)
    return int(done.stdout.split()[-1]), list(map(int, spills))


@pytest.mark.parametrize("capability", [80, 90])
def test_each_kernel_compiles(capability, tmp_path):
    assert build(tmp_path, capability)[0] > 2 * len(CASES)


@pytest.mark.exhaustive
def test_no_kernel_spills_registers_at_512_channels(tmp_path):
    count, spills = build(tmp_path, 80, "wide")
    assert len(spills) >= count > 2 * len(triton_cases.WIDE)
    assert not any(spills)


def test_awkward_chains():
    x = torch.randn(4, 7).double()
    x[0], x[1, 3] = x[0].sort().values, torch.nan
    with proxtorch.backend("fused"):
        u = F.project_isotonic(x)
        flat = F.prox_tv1d(x[2:], torch.tensor([[0.0], [1e30]]).double())
    assert u[1].isnan().all()
    for k in (0, 2, 3):
        assert u[k].numpy() == pytest.approx(isotonic_regression(x[k].numpy()).x)
    torch.testing.assert_close(flat, torch.stack([x[2], x[3].mean().expand(7)]))


def test_differences_whose_square_is_denormal():
    z = 1e-20 * torch.rand(1, 1, 3, 4)
    assert_fused_matches_plain(TotalVariation(0.1, iterations=1), [z], 2e-5)


def test_a_few_programs_share_the_rows_when_memory_is_short(monkeypatch):
    new_empty = torch.Tensor.new_empty

    def scarce(x, shape, **options):
        if shape == (2, 6 * 3, 32):
            refused.append(shape)
            raise torch.OutOfMemoryError
        return new_empty(x, shape, **options)

    refused = []
    monkeypatch.setattr(torch.Tensor, "new_empty", scarce)
    assert_fused_matches_plain(lambda x: F.prox_tv1d(x, 0.2), [torch.rand(37, 3).double()])
    assert refused


@pytest.mark.parametrize(("rows", "warps"), [(16_384, 512), (1 << 20, 853)])
def test_long_chains_fill_an_a100_within_an_eighth_of_its_memory(rows, warps):
    from proxtorch.kernels.cuda.chains import new_scratch

    scratch = new_scratch(torch.empty(1, rows, 4096, device="meta"))
    assert len(scratch) == warps
    assert scratch.nbytes <= 5 << 30


@pytest.fixture
def stubbed(untried, monkeypatch):
    """No kernel runs. It counts the launches, and each kind of work that prepares one."""
    from proxtorch.compiler.triton import _launch as compiled
    from proxtorch.kernels.cuda import _launch, _stencil

    counts = Counter()

    def binary_of(*_, **__):
        counts["binaries"] += 1
        return defaultdict(lambda: lambda *_: counts.update(["launches"]))

    def counted(name, function):
        return lambda *arguments: (counts.update([name]), function(*arguments))[1]

    for module in (compiled, _launch):
        monkeypatch.setattr(module, "binary_of", binary_of)
    monkeypatch.setattr("proxtorch.compiler._trial._fault", lambda _: None)
    monkeypatch.setattr("proxtorch._checks.arguments.is_readable", lambda _: False)
    monkeypatch.setattr(_launch, "_binaries", counted("unprepared", cache(lambda _: {})))
    monkeypatch.setattr(_stencil, "_planned", cache(counted("plans", _stencil.Space._plan)))
    monkeypatch.setattr(compiled._Launch, "__init__", counted("chains", compiled._Launch.__init__))
    return counts


@pytest.mark.parametrize(
    "name",
    ["total_variation usual", "nltv l2", "nltv kl", "multilabel potts", "multilabel linear"],
)
def test_more_steps_prepare_no_more_launches(name, stubbed, monkeypatch):
    def counts(steps):
        monkeypatch.setattr(triton_cases, "STEPS", steps)
        function, inputs = CASES[name]()
        stubbed.clear()
        function(*(x.requires_grad_() for x in inputs)).sum().backward()
        return stubbed.pop("launches"), dict(stubbed)

    (_, first), (few, short), (many, long) = counts(4), counts(4), counts(12)
    assert many > 2 * few
    assert short == long
    assert "binaries" in first
    assert not {"binaries", "plans"} & set(long)


def test_a_replay_tells_tensors_apart_and_checks_new_ones():
    from proxtorch.kernels.cuda._launch import Replay
    from proxtorch.kernels.cuda._stencil import Space

    def formula(a, b, c, factor):
        return a + factor * b * c

    def launches(given, factor):
        recorded.append(factor)
        Space("replayed", (1, 1, 9)).run(
            formula, [given[0][0], given[1][1], weight, factor], given[2:]
        )

    (x, y), weight, out = torch.rand(2, 2, 1, 1, 9), torch.rand(1, 1, 9), torch.empty(1, 1, 9)
    replay, recorded = Replay(), []
    for a, b, factor in (x, x, 2.0), (x, y, 3.0), (y, x, 4.0):
        replay.run(launches, (a, b, out), factor)
        torch.testing.assert_close(out, formula(a[0], b[1], weight, factor))
    assert recorded == [2.0]
    with pytest.raises(NotImplementedError, match="subclass Wrapper"):
        replay.run(launches, (x, Wrapper(y), out), 1.0)
    weight.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="freed"):
        replay.run(launches, (x, y, out), 1.0)


@pytest.mark.exhaustive
def test_samples_stop_by_themselves_and_get_implicit_gradients(monkeypatch):
    monkeypatch.setattr("proxtorch.solvers._driver.Iteration.check_every", 2)
    z = torch.tensor([[0.0, 1.0], [0.4, 0.6]]).double().view(2, 1, 1, 2)
    layer, lam = TotalVariation(1, tol=1e-2, backward_tol=0.1), torch.tensor([0.1, 0.3]).double()
    assert len(layer.solve(z, lam=lam).iterations.unique()) == 2
    assert_fused_matches_plain(lambda z, lam: layer(z, lam=lam), [z, lam], 1e-6)


@pytest.mark.parametrize("name", ["mumford_shah impulse", "nltv squared", "multilabel linear"])
@pytest.mark.filterwarnings("ignore:proxtorch's")
def test_the_fallback_is_right(name, untried, monkeypatch):
    monkeypatch.setattr("proxtorch.compiler._trial._fault", lambda _: "is broken")
    assert_fused_matches_plain(*CASES[name](), backend="auto")


def _wrong_sign(monkeypatch):
    from proxtorch.compiler.triton import _launch

    build = _launch.build
    monkeypatch.setattr(_launch, "build", lambda text: build(text.replace(" - v", " + v")))


def _no_compiler(monkeypatch):
    monkeypatch.setattr("proxtorch.compiler.triton._launch.build", lambda _: 1 / 0)


@pytest.mark.parametrize(
    ("spoil", "reason"), [(_wrong_sign, "disagrees"), (_no_compiler, "failed to build")]
)
def test_a_bad_kernel_warns_once_and_is_not_used(spoil, reason, untried, monkeypatch):
    spoil(monkeypatch)
    with pytest.warns(UserWarning, match=f"compiled kernel {reason}") as seen:  # noqa: PT031
        for _ in range(2):
            assert_fused_matches_plain(
                TotalVariation(0.1, iterations=2), [blocks()], backend="auto"
            )
    assert len(seen) == 1
    with proxtorch.backend("fused"), pytest.raises(NotImplementedError, match="trial"):
        TotalVariation(0.1, iterations=2)(blocks())


def test_no_launch_takes_a_tensor_without_memory():
    from proxtorch.kernels.cuda._stencil import Space

    x = torch.rand(1, 1, 9)
    with pytest.raises(NotImplementedError, match="subclass Wrapper"):
        Space("copy", x.shape).run(lambda x, y: x + y, [x, Wrapper(x)], [torch.empty_like(x)])


def test_without_triton_the_plain_path_serves(monkeypatch, watch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(kernels, "_has_triton", kernels._has_triton.__wrapped__)
    monkeypatch.setattr(kernels, "_module", kernels._module.__wrapped__)
    assert kernels.find_kernels("chains", blocks()) is None


@pytest.mark.parametrize("name", ["mumford_shah impulse", "nltv linf", "multilabel linear"])
def test_the_kernels_host_code_never_waits(name, monkeypatch):
    monkeypatch.setattr("proxtorch.compiler._trial._verdicts", {})
    monkeypatch.setattr("proxtorch.compiler._trial._fault", lambda _: None)
    monkeypatch.setattr("proxtorch._runtime.context.is_captured", lambda _: True)
    function, inputs = CASES[name]()
    with HostTraffic() as traffic:
        function(*(x.requires_grad_() for x in inputs)).sum().backward()
    assert not traffic.reads


def test_the_watch_sees_a_race(watch):
    if watch is None:
        pytest.skip("it needs the interpreter")
    from proxtorch.kernels.cuda._language import moved
    from proxtorch.kernels.cuda._stencil import Space

    x = torch.rand(1, 1, 600)
    with pytest.raises(AssertionError, match="what another writes"):
        Space("in place", x.shape).run(lambda x: moved(x, 2, 1), [x], [x])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU")
@pytest.mark.parametrize("name", CASES)
def test_a_cuda_graph_replays_a_run(name):
    with torch.device("cuda"), torch.no_grad(), proxtorch.backend("fused"):
        function, inputs = CASES[name]()
        graph, _ = torch.cuda.CUDAGraph(), function(*inputs)
        with torch.cuda.graph(graph):
            replayed = function(*inputs)
        inputs[0].mul_(0.9)
        graph.replay()
        torch.testing.assert_close(replayed, function(*inputs))
