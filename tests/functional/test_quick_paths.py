"""What small calls and long rows take, against the plain path."""

from math import inf, nan

import pytest
import torch
from torch.testing import assert_close

import proxtorch
from proxtorch import functional as F

pytestmark = pytest.mark.cpu_only

CALLS = {
    "huber": lambda x: F.prox_huber(x, 0.7, 0.4),
    "box": lambda x: F.project_box(x, -1, inf),
    "gamma": lambda x: F.prox_gamma(x, 0.7, 1.3, 0.2),
    "chi": lambda x: F.prox_chi(x, 0.7, 1.3),
    "elastic net": lambda x: F.prox_elastic_net(x, 0.7, 2),
    "entropy": lambda x: F.prox_entropy(x, 0.7),
}


def plainly(function, *inputs):
    with proxtorch.backend("torch"):
        return function(*inputs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_one_kernel_serves_every_small_size(name, dtype, monkeypatch):
    from proxtorch.compiler.cpu._flat import Flat

    kernels, call = [], Flat.__call__
    monkeypatch.setattr(Flat, "__call__", lambda *x: (kernels.append(x[0]), call(*x))[1])
    shapes = (), (0, 3), (1,), (3, 11), (2, 3, 200)
    for shape in shapes:
        x = 2 * torch.randn(shape, dtype=dtype)
        x.view(-1)[1:2] = nan
        assert_close(CALLS[name](x), plainly(CALLS[name], x), equal_nan=True)
    assert kernels == kernels[:1] * len(shapes)
    assert_close(CALLS[name](x[1, :, ::2]), plainly(CALLS[name], x[1, :, ::2]))
    assert len(kernels) == len(shapes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("project", [F.project_simplex, F.project_l1_ball])
@pytest.mark.parametrize("size", [1, 7, 203])
def test_long_rows_at_every_scale_of_the_radius(project, size, dtype):
    radii = torch.tensor([0, 1e-12, 0.1, 1, 30, 1e4, 1e12], dtype=dtype)[:, None, None]
    x = torch.randn(4, size, dtype=dtype)
    x[1], x[2], x[3] = 0, x[2].round(), x[3] + 1e6
    scale = radii.clamp_min(1e-12)
    with proxtorch.backend("fused"):
        assert_close(project(x, radii) / scale, plainly(project, x, radii) / scale)
        x[0, -1] = nan
        is_nan = project(x, 1.0).isnan()
    assert is_nan[0].all()
    assert not is_nan[1:].any()
