"""Sets and conjugates have no unit of their own."""

import pytest
import torch
from torch.testing import assert_close

from proxtorch import functional as F
from proxtorch import terms as T

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
SCALES = [1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6]


def projection_and_gradients(project, inputs, factors):
    """With the gradients in the unscaled inputs, which the factors must not change."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    u = project(*(x * factor for x, factor in zip(leaves, factors, strict=True)))
    return u, *torch.autograd.grad(u.sin().sum(), leaves)


@DTYPES
def test_an_affine_set_is_unmoved_by_its_rows_scales(dtype):
    inputs = [torch.randn(shape, dtype=dtype) for shape in [(3, 50), (4, 50), (4,)]]
    rows = torch.tensor([1e-20, 1.0, 1e6, -1e20], dtype=dtype)
    found = projection_and_gradients(F.project_affine, inputs, [1, rows[:, None], rows])
    assert_close(found, projection_and_gradients(F.project_affine, inputs, [1, 1, 1]))


def test_long_rows_keep_their_rank_and_dependent_ones_do_not():
    first = torch.ones(100_000)
    matrix = torch.stack([first, 1 + 0.01 * torch.randn(100_000), 0.3 * first])
    target = matrix.double() @ torch.randn(100_000).double()
    u = F.project_affine(torch.randn(100_000), matrix, target.float())
    assert_close(matrix.double() @ u.double(), target, rtol=0, atol=1e-3)


@pytest.mark.parametrize("row", [[0.0, 0.0], [1e-9, 1e-9]])
def test_an_empty_affine_set_is_seen_in_a_small_row(row):
    with pytest.raises(ValueError, match="the set is empty"):
        F.project_affine(torch.zeros(2), torch.tensor([[1.0, 1], row]), torch.tensor([1, 5e-9]))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_slab_is_unmoved_by_its_normals_scale(scale):
    inputs = [torch.randn(8, 5), torch.randn(5), torch.tensor(-0.2), torch.tensor(0.3)]
    inputs = [x.double() for x in inputs]
    found = projection_and_gradients(F.project_hyperslab, inputs, [1, scale, scale, scale])
    assert_close(found, projection_and_gradients(F.project_hyperslab, inputs, [1] * 4))


SETS = {
    "box": lambda s: T.Box(-s, s),
    "ball": lambda s: T.L2Ball(s),
    "simplex": lambda s: T.Simplex(s),
    "halfspace": lambda s: T.Halfspace(torch.ones(6), -9 * s),
    "affine": lambda s: T.AffineSet(torch.randn(2, 6), s),
    "cone": lambda s: T.PSDCone(),
    "far ball": lambda s: T.Translated(T.L2Ball(s), 1e4 * s),
}


@DTYPES
@pytest.mark.parametrize("name", SETS)
def test_membership_has_no_unit(name, dtype):
    for scale in [1e-12, *SCALES]:
        term, x = SETS[name](scale), 3 * scale * torch.randn(5, 6, 6, dtype=dtype)
        assert term(x).isinf().all()
        assert not term(term.prox(x)).any()


@DTYPES
def test_a_projection_that_is_zero_belongs_to_its_set(dtype):
    normal = torch.tensor([0.1, 0.7, 0.3], dtype=dtype)
    x = normal * 2.0 ** torch.arange(-9, 9)[:, None]
    for term in (T.Halfspace(normal, 0), T.AffineSet(torch.eye(3) + 0.1, 0)):
        assert not term(term.prox(x)).any()


def test_a_large_entry_does_not_excuse_another():
    assert T.Box(0)(torch.tensor([[1e4, -1.0]])).isinf()


CONJUGATES = {
    "nuclear": lambda: T.Conjugate(T.Nuclear()),
    "l1": lambda: T.Conjugate(T.L1(0.3)),
    "linf": lambda: T.Conjugate(T.Linf()),
    "tv": lambda: T.Conjugate(T.TV1D()),
    "huber": lambda: T.Conjugate(T.Huber(0.5)),
    "shifted": lambda: T.Conjugate(T.Translated(T.GroupL2(), 2.0)),
    "simplex": lambda: T.SupportFunction(T.Simplex()),
    "halfspace": lambda: T.SupportFunction(T.Halfspace(torch.arange(6.0), 1)),
    "cone": lambda: T.SupportFunction(T.PSDCone()),
}


@DTYPES
@pytest.mark.parametrize("name", CONJUGATES)
def test_a_conjugate_is_finite_at_its_prox(name, dtype):
    term = CONJUGATES[name]()
    x = torch.tensor(SCALES, dtype=dtype)[:, None, None] * torch.randn(6, 6, 6, dtype=dtype)
    assert term(term.prox(x, 0.7)).isfinite().all()


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_conjugates_value_at_any_scale(size):
    x = torch.tensor(SCALES).double()[:, None] * torch.randn(6, 5).double()
    for term, expected in [
        (T.SupportFunction(T.L2Ball(size)), size * x.norm(dim=1)),
        (T.SupportFunction(T.L1Ball(size)), size * x.abs().amax(1)),
        (T.SupportFunction(T.Box(-size, size)), size * x.abs().sum(1)),
        (T.Conjugate(T.SquaredError(weight=size)), x.square().sum(1) / (2 * size)),
        (T.Conjugate(T.Power(3, size / 3)), x.abs().pow(1.5).sum(1) / (1.5 * size**0.5)),
    ]:
        assert_close(term(x), expected, rtol=1e-6, atol=0)
    edge = size * x / x.abs().amax(1, keepdim=True)
    assert not T.Conjugate(T.L1(size))(0.99 * edge).any()
    assert T.Conjugate(T.L1(size))(1.01 * edge).isinf().all()
    shifted = T.Conjugate(T.Translated(T.L1(size), 3.0))
    assert_close(shifted(edge.float()), 3 * edge.sum(1).float(), rtol=0, atol=1e-4 * size)


def test_a_support_functions_gradients():
    x, radius = torch.randn(3, 5).double().requires_grad_(), torch.tensor(2.0).requires_grad_()
    T.SupportFunction(T.L2Ball(radius))(x).sum().backward()
    assert_close(x.grad, 2 * x / x.norm(dim=1, keepdim=True))
    assert_close(radius.grad, x.norm(dim=1).sum().float())
