"""The fused step against the plain PyTorch one, in values, gradients and the duality gap."""

import pytest
import torch
from helpers import assert_fused_matches_plain, exhaustive

import proxtorch
from proxtorch import MultiLabel

pytestmark = pytest.mark.usefixtures("three_threads")


def check(shape, penalty, dtype=torch.float64, tolerance=1e-9, **options):
    cost = torch.rand(shape, dtype=dtype)
    lam, labels = 0.3 * torch.rand_like(cost[:, :1]), torch.rand(shape[1]).cumsum(0)

    def label(cost, lam, smoothing=None):
        return MultiLabel(lam, penalty, labels=labels, smoothing=smoothing, iterations=14)

    inputs = [cost, lam, *(torch.tensor(x, dtype=dtype) for x in options.values())]
    assert_fused_matches_plain(lambda *x: label(*x)(x[0]), inputs, tolerance)
    with proxtorch.backend("fused"):
        fused = label(*inputs).solve(cost)  # in place, as nothing requires a gradient
    with proxtorch.backend("torch"):
        plain = label(*inputs).solve(cost)
    for name in ("x", "residual", "energy"):
        torch.testing.assert_close(
            getattr(fused, name), getattr(plain, name), atol=tolerance, rtol=tolerance
        )


@pytest.mark.parametrize("penalty", ["potts", "linear"])
@pytest.mark.parametrize(
    "shape",
    [
        (2, 9, 37, 31),
        (1, 20, 1, 1001),
        (1, 10, 3, 1001),
        *map(exhaustive, [(1, 2, 1, 1), (1, 3, 19, 1)]),
    ],
)
def test_awkward_sizes(shape, penalty):
    check(shape, penalty)


def test_both_penalties_with_smoothing():
    check((2, 9, 37, 31), "both", smoothing=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_costs_that_tie_are_pooled_as_the_plain_path_pools_them(dtype):
    cost, layer = (
        torch.randint(3, (2, 40, 5, 150)).to(dtype),
        MultiLabel(0.5, "linear", iterations=6),
    )
    with proxtorch.backend("fused"):
        fused = layer(cost)
    with proxtorch.backend("torch"):
        torch.testing.assert_close(fused, layer(cost))


@pytest.mark.exhaustive
def test_float32():
    check((1, 5, 6, 19), "potts", torch.float32, 1e-4)
