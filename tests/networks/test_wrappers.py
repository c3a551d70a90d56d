"""Learned weights under the tools that move, shard or replace a module's parameters."""

import copy
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import blocks, run_python
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from proxtorch import MumfordShah, TotalVariation, solvers
from proxtorch import terms as T
from unrolled import Unrolled

pytestmark = pytest.mark.cpu_only


def _layer(lam=0.1):
    return TotalVariation(lam, iterations=3, learn=["lam"])


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: Unrolled(x, 3)], ids=["alone", "unrolled"])
def test_a_parametrized_logarithm(wrap):
    z, layer = blocks(dtype=torch.float32), _layer(0.5)
    parametrize.register_parametrization(layer, "log_lam", nn.Hardtanh(-5, -2))
    assert_close(layer.lam, torch.tensor(-2.0).exp())
    assert_close(wrap(layer)(z), _layer(layer.lam.item())(z))
    layer.parametrizations.log_lam.original.data.fill_(math.log(0.05))
    wrap(layer)(z).square().sum().backward()
    (expected := _layer(0.05))(z).square().sum().backward()
    assert_close(layer.parametrizations.log_lam.original.grad, expected.log_lam.grad)


def test_a_parametrized_signed_weight():
    z, term = blocks(dtype=torch.float32), T.Box(-1.0, 3.0, learn=["upper"])
    parametrize.register_parametrization(term, "upper", nn.Hardtanh(0, 0.5))
    layer = solvers.ForwardBackward(T.SquaredError(T.INPUT) + term, iterations=2)
    assert_close(layer(z), z.clamp(-1, 0.5))


def test_a_replica_as_data_parallel_makes_it():
    z, layer = blocks(dtype=torch.float32), _layer()
    replica = layer._replicate_for_data_parallel()
    replica.log_lam = layer.log_lam.clone()
    found, expected = (
        torch.autograd.grad(f(z).square().sum(), layer.log_lam) for f in (replica, layer)
    )
    assert_close(found, expected)


def test_a_learned_weight_keeps_its_shape():
    shapes = [(), (1,), (1, 1, 2, 2)]
    assert [_layer(torch.full(shape, 0.1)).lam.shape for shape in shapes] == shapes
    fixed = TotalVariation(1.0)
    fixed.load_state_dict(_layer(0.25).state_dict())
    assert_close(fixed.lam, torch.tensor(0.25).double())


@pytest.mark.parametrize(
    "kind", ["Adam", "SGD", "RMSprop", "Adagrad", "Adadelta", "Adamax", "ASGD", "Rprop", "NAdam"]
)
def test_training_resumes_from_scalar_parameters_and_their_optimiser(kind):
    """Format 1 stored a learned number, and so its moments, without a dimension."""

    def make(parameters):
        options = {"momentum": 0.9} if kind == "SGD" else {}
        return getattr(torch.optim, kind)(parameters, lr=0.1, **options)

    def step(optimizer, logarithms):
        optimizer.zero_grad()
        sum(x.sin().sum() for x in logarithms).backward()
        optimizer.step()

    old = {name: nn.Parameter(torch.tensor(0.3)) for name in ("log_lam", "log_beta")}
    step(earlier := make(old.values()), old.values())
    layer = MumfordShah(1, 1, learn=["lam", "beta"])
    layer.load_state_dict(old)
    (resumed := make(layer.parameters())).load_state_dict(copy.deepcopy(earlier.state_dict()))
    step(earlier, old.values()), step(resumed, list(layer.parameters()))
    assert_close(layer.lam, old["log_lam"].exp())


_TWO_RANKS = """
    import copy, os, sys, torch, torch.distributed as dist
    from datetime import timedelta
    from torch import nn
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
    from proxtorch import MumfordShah, TotalVariation, solvers, terms as T

    rank = int(os.environ["OWN_RANK"])
    store = dist.FileStore(os.environ["STORE"], 2)
    limit = timedelta(minutes=3)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=limit)
    mesh = init_device_mesh("cpu", (2,))

    def second(network):
        fully_shard(denoiser(network).denoiser, mesh=mesh)
        fully_shard(network[1], mesh=mesh)
        return fully_shard(network, mesh=mesh)

    def first(network, **options):
        wrap = lambda x: FullyShardedDataParallel(x, device_id=torch.device("cpu"), **options)
        denoiser(network).denoiser = wrap(denoiser(network).denoiser)
        return wrap(network)

    def denoiser(network):
        return network[3].objective.terms[1]

    def train(network, z):
        optimizer = torch.optim.SGD(network.parameters(), lr=0.5)
        for _ in range(2):
            optimizer.zero_grad()
            (network(z) - z.flip(2)).square().mean().backward()
            optimizer.step()

    torch.manual_seed(0)
    z = torch.rand(4, 1, 8, 9)
    prior = T.Denoiser(nn.Conv2d(1, 1, 3, padding=1))
    objective = T.SquaredError(T.INPUT, learn=["weight"]) + prior
    start = nn.Sequential(
        nn.Conv2d(1, 1, 1),
        TotalVariation(0.02, iterations=3, learn=["lam"]),
        MumfordShah(0.02, 1.0, iterations=3, learn=["lam", "beta"]),
        solvers.ForwardBackward(objective, step=0.5, iterations=5),
    )
    train(alone := copy.deepcopy(start), z)
    assert not torch.allclose(alone[1].lam, start[1].lam, rtol=1e-6, atol=0)
    shards = [
        second,
        first,
        lambda network: first(network, use_orig_params=True),
        lambda network: fully_shard(network, mesh=mesh),
    ]
    for shard in shards:
        train(network := shard(copy.deepcopy(start)), z.chunk(2)[rank])
        repr(network)
        with torch.no_grad():
            torch.testing.assert_close(network(z), alone(z), rtol=1e-5, atol=1e-6)
    dist.destroy_process_group()
    print(len(shards))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it names the loopback interface")
def test_two_sharded_ranks_train_as_one_process_does(tmp_path):
    def run(rank):
        where = {"STORE": str(tmp_path / "store"), "GLOO_SOCKET_IFNAME": "lo"}
        return run_python(_TWO_RANKS, OWN_RANK=rank, **where).split()[-1]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, "01")) == ["4", "4"]
