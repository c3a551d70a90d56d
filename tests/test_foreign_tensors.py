"""Tensors that no kernel may take, in every position, and calls that are being traced."""

from functools import partial

import foreign
import pytest
import torch
from call_cases import CALLS, FIXED, ITERATIVE, STOPS, make_call, outcome
from helpers import blocks, exhaustive, launches
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.testing._internal.two_tensor import TwoTensor

import proxtorch
from proxtorch import MumfordShah, TotalVariation
from proxtorch import functional as F
from proxtorch._runtime.gate import obstacle
from proxtorch.kernels.cpu import simplex

pytestmark = [
    pytest.mark.cpu_only,
    pytest.mark.filterwarnings("ignore::proxtorch.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated"),
]
#: Between them they reach every family of kernels.
KERNELS = [
    "entropy",
    "simplex",
    "weighted tv",
    "linear convolution",
    "tv warm",
    "tv blur",
    "mumford_shah warm",
    "nltv guide",
    "nltv warm",
    "nltv norms",
    "multilabel warm",
    "disparity usual",
    "continuous usual",
]
IMPLICIT = ["tv warm", "two_block palm"]
every_call = pytest.mark.parametrize(
    ("name", "stop"),
    [
        (name, stop)
        if name in (KERNELS if stop == "unrolled" else IMPLICIT)
        else exhaustive(name, stop)
        for name in CALLS
        for stop in (STOPS if name in ITERATIVE else ["unrolled"])
    ],
)
every_family = pytest.mark.parametrize("name", KERNELS)


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr("proxtorch.models.stereo._continuous.layer._STEPS", 2)


@pytest.fixture
def group(tmp_path):
    with foreign.process_group(tmp_path):
        yield


def assert_same(found, expected, position=""):
    """In float32, a kernel and the plain path round differently."""
    for a, b in zip(found, expected, strict=True):
        atol = 1e-3 * max(b.abs().max().item(), 1)
        assert_close(foreign.values(a), b, rtol=0, atol=atol, msg=lambda m: f"{position}: {m}")


@every_call
@pytest.mark.parametrize("kind", [foreign.Wrapper, foreign.negated])
def test_each_argument_in_disguise(kind, name, stop, monkeypatch):
    # A whole Krylov cycle would repeat the same operations, which are slow through a wrapper.
    monkeypatch.setattr("proxtorch.solvers._driver.adjoint._BASIS", 2)
    function, tensors = make_call(name, stop=stop)
    expected = outcome(function, tensors)
    for position, x in tensors.items():
        assert_same(outcome(function, tensors | {position: kind(x)}), expected, position)


@every_family
def test_each_argument_as_zeros_without_memory(name):
    function, tensors = make_call(name)
    for position in tensors.keys() - {"labels"}:
        x = tensors[position]
        if name == "entropy" and position == "gamma":
            continue  # It must be positive.
        expected = outcome(function, tensors | {position: torch.zeros_like(x)})
        found = function(**tensors | {position: foreign.zeros(x)})
        assert_same([found], expected[:1], position)


@every_call
def test_cotangents_in_disguise(name, stop):
    function, tensors = make_call(name, stop=stop)
    expected = outcome(function, tensors)
    for kind in (foreign.Wrapper, foreign.negated, foreign.pending):
        assert_same(outcome(function, tensors, kind), expected, kind.__name__)
    assert not any(x.any() for x in outcome(function, tensors, foreign.zeros)[1:])


@pytest.mark.parametrize("name", ["l1", "weighted tv", "tv warm", "mumford_shah warm"])
@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.usefixtures("group")
def test_distributed_sparse_and_pending_tensors(name, stop):
    function, tensors = make_call(name, stop=stop)
    expected = outcome(function, tensors)
    for kind in (foreign.distributed, foreign.sparse):
        assert_same(outcome(function, tensors, kind), expected, kind.__name__)
    for position, x in tensors.items():
        assert_same([function(**tensors | {position: foreign.pending(x)})], expected[:1], position)
        given = tensors | {position: foreign.distributed(x)}
        if position in ("z", "mask"):
            with pytest.raises(TypeError, match=f"{position} is a DTensor"):
                function(**given)
        elif position not in ("x", "parameter0") or (name, position) == ("l1", "x"):
            assert_same([function(**given)], expected[:1], position)


@every_family
@pytest.mark.parametrize(
    ("kind", "error", "cause"),
    [
        (foreign.freed, ValueError, "freed"),
        (foreign.sparse, TypeError, "must be dense"),
        (foreign.nested, TypeError, "nested"),
    ],
)
def test_what_the_plain_path_cannot_take_is_refused(kind, error, cause, name):
    function, tensors = make_call(name)
    unread = {"gamma"} if name == "simplex" else set()
    for position in tensors.keys() - unread:
        with pytest.raises(error, match=cause):
            function(**tensors | {position: kind(tensors[position])})


def test_a_freed_cotangent_is_refused():
    with pytest.raises(ValueError, match="freed"):
        outcome(*make_call("tv warm"), foreign.freed)


def test_cotangents_that_no_one_array_stands_for():
    z = blocks().requires_grad_()
    u = TotalVariation(0.1, iterations=2)(z)
    seeds = torch.stack([u.detach().cos(), u.detach().sin()])
    pull = partial(torch.autograd.grad, u, z, retain_graph=True)
    expected = torch.stack([pull(seed)[0] for seed in seeds])
    (both,) = pull(TwoTensor(*map(torch.clone, seeds)))
    torch.testing.assert_close(torch.stack([both.a, both.b]), expected)
    torch.testing.assert_close(pull(seeds, is_grads_batched=True)[0], expected)
    u = TotalVariation(0.1, tol=0.01)(z)
    with pytest.raises(NotImplementedError, match="TwoTensor"):
        torch.autograd.grad(u, z, TwoTensor(u.detach().cos(), u.detach().sin()), retain_graph=True)
    with pytest.raises(NotImplementedError, match="batched"):
        torch.autograd.grad(u, z, torch.ones(2, *u.shape).double(), is_grads_batched=True)


def test_a_weight_whose_storage_moves_between_the_passes():
    """FSDP frees a weight after the forward pass, and gathers it again elsewhere."""
    z, lam = blocks().requires_grad_(), 0.1 * torch.rand(1, 1, 12, 11).double()
    layer = MumfordShah(1, 2, iterations=3)
    (expected,) = torch.autograd.grad(layer(z, lam=lam).square().sum(), z)
    loss, kept = layer(z, lam=lam).square().sum(), lam.clone()
    lam.untyped_storage().resize_(0)
    squatters = [torch.full_like(kept, torch.nan) for _ in range(50)]
    with pytest.raises(ValueError, match="freed"):
        torch.autograd.grad(loss, z, retain_graph=True)
    lam.untyped_storage().resize_(kept.nbytes)
    lam.data.copy_(kept)
    assert torch.equal(torch.autograd.grad(loss, z)[0], expected)
    del squatters


@pytest.mark.parametrize(
    "kind", [foreign.Wrapper, foreign.negated, foreign.zeros, torch._to_functional_tensor]
)
def test_the_launcher_checks_what_was_not_shown_to_the_gate(kind):
    x, radii = torch.rand(2, 5), torch.ones(2, 1)
    assert obstacle(x, None, radii) is None
    assert obstacle(x, None, kind(radii))
    with pytest.raises(NotImplementedError, match="fused kernel"):
        simplex._project(1, x, kind(radii), torch.empty_like(x))


def test_subclasses_that_only_name_a_tensor_keep_their_kernels():
    class Named(torch.Tensor):
        pass

    for x in (torch.nn.Parameter(torch.rand(2, 5)), torch.rand(2, 5).as_subclass(Named)):
        with launches() as seen:
            F.project_simplex(x)
        assert seen


@pytest.mark.parametrize("name", ["weighted tv", "tv warm", "mumford_shah warm", "nltv warm"])
@pytest.mark.parametrize("stop", STOPS)
def test_a_tangent_is_right_or_refused(name, stop):
    """Reverse mode is the oracle, and gradients are off, which must not drop a tangent."""
    function, tensors = make_call(name, stop=stop)
    output, *gradients = outcome(function, tensors)
    moving = [position for position in tensors if position not in FIXED]
    for position, gradient in zip(moving, gradients, strict=True):
        tangent, refusal = torch.rand_like(gradient), None
        with forward_ad.dual_level(), torch.no_grad():
            dual = forward_ad.make_dual(tensors[position], tangent)
            try:
                moved = forward_ad.unpack_dual(function(**tensors | {position: dual})).tangent
            except NotImplementedError as error:
                refusal = str(error)
        if refusal is None:
            found = (output.cos() * (0 if moved is None else moved)).sum()
            assert_same([found], [(gradient * tangent).sum()], position)
        else:
            assert "forward-mode" in refusal


def _traced(how, function, inputs):
    if how == "jit":
        return torch.jit.trace(function, tuple(inputs), check_trace=False)
    if how == "pre_dispatch":
        return make_fx(function, pre_dispatch=True)(*inputs)
    return make_fx(function, tracing_mode=how, _allow_non_fake_inputs=True)(*inputs)


TRACERS = ["jit", "real", "fake", exhaustive("symbolic"), exhaustive("pre_dispatch")]


@pytest.mark.parametrize("how", TRACERS)
@pytest.mark.parametrize(
    "name",
    ["simplex", "linear convolution"]
    + [f"layer {name}" for name in ("tv", "mumford_shah", "potts", "nltv", "chambolle_pock")],
)
def test_a_trace_serves_other_inputs(name, how):
    # torch.jit.trace cannot take a function that closes over trainable weights.
    function, tensors = CALLS[name](2, **({"is_frozen": True} if "layer" in name else {}))
    example = [x * torch.rand_like(x) for x in tensors.values()]
    traced = _traced(how, lambda *x: function(**dict(zip(tensors, x, strict=True))), example)
    assert_same([traced(*tensors.values())], [function(**tensors)])


@pytest.mark.parametrize("how", TRACERS)
@pytest.mark.parametrize(
    "function",
    [lambda z: F.prox_entropy(z, 1.0), lambda z: F.prox_tv1d(z, 0.1), TotalVariation(0.1).forward],
    ids=["root", "chain", "tolerance"],
)
def test_a_loop_on_values_is_not_traced(function, how):
    with pytest.raises(NotImplementedError, match="depends on the data"):
        _traced(how, lambda z: function(z), [blocks()])


def test_a_fused_backward_pass_is_not_traced():
    z = blocks().requires_grad_()
    with proxtorch.backend("fused"):
        u = TotalVariation(0.1, iterations=2)(z)
    with pytest.raises(NotImplementedError, match="being traced"):
        make_fx(lambda grad: torch.autograd.grad(u, z, grad))(torch.ones_like(u))
