"""The fused step against the plain PyTorch one, in values and gradients."""

import pytest
import torch
from helpers import blocks, exhaustive, launches

import proxtorch
from proxtorch import MumfordShah


def assert_backends_agree(layer, z, lam, beta, mask=None, tolerance=1e-9):
    outcomes = []
    for backend in ("fused", "torch"):
        inputs = [x.detach().requires_grad_() for x in (z, lam, beta)]
        with proxtorch.backend(backend):
            result = layer.solve(inputs[0], lam=inputs[1], beta=inputs[2], mask=mask)
        loss = result.x.sin().sum() + result.edges.exp().sum()
        outcomes.append([result.x, result.edges, *torch.autograd.grad(loss, inputs)])
    for fused, plain in zip(*outcomes, strict=True):
        atol = tolerance * max(plain.abs().max().item(), 1)
        torch.testing.assert_close(fused, plain, rtol=0, atol=atol)


def scalars(dtype=torch.float64):
    return torch.tensor(0.02, dtype=dtype), torch.tensor(2.0, dtype=dtype)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize(
    ("penalty", "data_term", "shared"),
    [
        exhaustive("quadratic_l1", "gaussian", True),
        ("l1", "poisson", False),
        exhaustive("l0", "l1", False),
        ("ambrosio_tortorelli", "gaussian", True),
    ],
)
def test_maps_and_masks_across_threads(penalty, data_term, shared):
    z = blocks(2, 3, 61, 53, noise=0.15).clamp(min=0)
    lam, beta = (scale * (0.5 + torch.rand(2, 1, 61, 53).double()) for scale in (0.02, 2))
    layer = MumfordShah(1, 1, penalty, data_term=data_term, shared_edges=shared, iterations=7)
    assert_backends_agree(layer, z, lam, beta, mask=torch.rand(2, 1, 61, 53) > 0.2)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("penalty", ["quadratic_l1", exhaustive("ambrosio_tortorelli")])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 1, 19), (2, 19, 1), (1, 2, 8), (3, 7, 9), (1, 3, 17), (1, 2, 9001)]
)
def test_awkward_sizes(shape, penalty):
    z = torch.rand(shape[0], 1, *shape[1:], dtype=torch.float64)
    assert_backends_agree(MumfordShah(1, 1, penalty, iterations=5), z, *scalars())


@pytest.mark.usefixtures("three_threads")
def test_float32_with_per_sample_weights():
    z = blocks(2, 3, 67, 45, dtype=torch.float32)
    lam, beta = torch.tensor([0.02, 0.05]), torch.tensor([2.0, 1.0])
    assert_backends_agree(MumfordShah(1, 1, iterations=6), z, lam, beta, tolerance=1e-4)


@pytest.mark.parametrize(
    "view",
    [
        lambda z: z[..., ::2, 1::3],
        lambda z: z.mT,
        lambda z: z[:1].expand(3, -1, -1, -1),
        lambda z: z.contiguous(memory_format=torch.channels_last),
    ],
)
def test_strided_views(view):
    assert_backends_agree(MumfordShah(1, 1, iterations=5), view(blocks(2, 1, 21, 30)), *scalars())


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("penalty", ["quadratic_l1", "ambrosio_tortorelli"])
@pytest.mark.parametrize("size", [(1, 97), (2, 50), (4, 31), (7, 10), (1, 24), (1, 13), (5, 1)])
def test_several_steps_a_pass_are_exactly_the_single_steps(size, penalty):
    z = torch.rand(size[0], 1, size[1], 20_000 // (size[0] * size[1]), dtype=torch.float64)
    layer = MumfordShah(0.02, 2, penalty, iterations=20)
    with proxtorch.backend("fused"):
        together, singly = (layer.solve(z, callback=callback).state for callback in (None, id))
    assert all(map(torch.equal, together, singly))


def test_implicit_gradients():
    assert_backends_agree(MumfordShah(1, 1, tol=1e-11), blocks(2), *scalars(), tolerance=1e-7)


@pytest.mark.cpu_only
def test_the_kernel_is_the_default_and_the_switch_turns_it_off():
    layer = MumfordShah(0.02, 2, iterations=3)
    with proxtorch.backend("torch"), launches() as seen:
        layer(blocks())
    assert not seen
    with launches() as seen:
        layer(blocks())
    assert seen
