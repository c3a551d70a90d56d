"""Every operator through the same checks."""

from itertools import product

import pytest
import torch
from operator_cases import CASES, SCALAR
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import proxtorch
from proxtorch.terms import ConvexSet


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


every_case = over(CASES)
convex_cases = over([case for case in CASES if case.build(*case.tensors()).convex])
both_backends = pytest.mark.parametrize("backend", ["fused", "torch"])


def sample(case, batch=3):
    """Samples of different sizes, so that they reach different pieces of the operator."""
    scales = torch.tensor([1.5, 0.4, 3.0]).repeat(batch)[:batch].reshape(-1, *[1] * len(case.shape))
    return scales * torch.randn(batch, *case.shape, dtype=torch.float64)


def arguments(case, batch=3):
    return [sample(case, batch), torch.tensor(0.7).double(), *case.tensors()]


def value_and_gradients(case, inputs, cotangent):
    leaves = [x.detach().requires_grad_() for x in inputs]
    u = case.prox(*leaves)
    return u.detach(), *torch.autograd.grad(u, leaves, cotangent.to(u), materialize_grads=True)


@every_case
@pytest.mark.parametrize("gamma", [0.7, 4.0])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*approximated")
def test_prox_and_value_match_the_oracle(case, gamma):
    x, parameters = sample(case), case.tensors()
    answers = [case.oracle(row.numpy(), gamma, *(p.numpy() for p in parameters)) for row in x]
    term = case.build(*parameters)
    for backend in ("fused", "torch"):
        with proxtorch.backend(backend):
            u = term.prox(x, gamma)
        for found, value, (expected, expected_value) in zip(u, term(u), answers, strict=True):
            assert found.numpy() == pytest.approx(expected, abs=2e-5)
            assert value.item() == pytest.approx(float(expected_value), abs=1e-4)


@every_case
def test_first_and_second_derivatives(case):
    inputs = [x.requires_grad_() for x in arguments(case)]
    assert gradcheck(case.prox, inputs)
    assert gradgradcheck(case.prox, inputs, fast_mode=True)


@every_case
def test_vmap_and_jacrev(case):
    x, gamma, *parameters = inputs = arguments(case)
    stacked = [torch.stack([value, 1.1 * value]) for value in inputs]
    looped = torch.stack([case.prox(*(value[k] for value in stacked)) for k in range(2)])
    assert_close(torch.vmap(case.prox)(*stacked), looped)
    by_gamma = torch.vmap(lambda gamma: case.prox(x, gamma, *parameters))(stacked[1])
    assert_close(by_gamma[1], case.prox(x, 1.1 * gamma, *parameters))
    expected = torch.autograd.functional.jacobian(case.prox, tuple(inputs))
    assert_close(torch.func.jacrev(case.prox, tuple(range(len(inputs))))(*inputs), expected)


@convex_cases
def test_firmly_nonexpansive(case):
    term, x, y = case.build(*case.tensors()), sample(case, 60), sample(case, 60)
    change = (term.prox(x, 0.7) - term.prox(y, 0.7)).flatten(1)
    assert (change.square().sum(1) <= (change * (x - y).flatten(1)).sum(1) + 1e-12).all()


@convex_cases
def test_moreau_identity(case):
    """x splits into u and a subgradient y at u, so u is the prox of u + s·y for every step s."""
    term, x = case.build(*case.tensors()), sample(case)
    u, y = term.prox(x, 0.7), term.prox_conjugate(x / 0.7, 1 / 0.7)
    assert_close(u + 0.7 * y, x)
    assert_close(term.prox(u + 2.5 * y, 2.5), u)


@over([case for case in CASES if isinstance(case.build(*case.tensors()), ConvexSet)])
def test_feasible_points_do_not_move(case):
    term = case.build(*case.tensors())
    x = 10 * sample(case, 12)
    u = term.project(x)
    for point in (u, (u + u.flip(0)) / 2):
        assert_close(term.project(point), point, rtol=1e-10, atol=1e-10)
    assert torch.equal(term(x).isinf(), (x - u).flatten(1).norm(dim=1) > 1e-3)


@every_case
@both_backends
def test_layouts_and_unchanged_inputs(case, backend):
    x, *rest = inputs = arguments(case)
    before = [value.clone() for value in inputs]
    with proxtorch.backend(backend):
        expected = value_and_gradients(case, inputs, x)
        for view in (
            torch.stack([x, x], -1)[..., 0],
            x.transpose(0, -1).contiguous().transpose(0, -1),
        ):
            assert_close(value_and_gradients(case, [view, *rest], view), expected)
        small = [x[:0], x[:1], x[..., :1]] if case.any_length else [x[:0], x[:1]]
        for part in small:
            u, *gradients = value_and_gradients(case, [part, *rest], part)
            assert u.shape == part.shape
            assert all(value.isfinite().all() for value in (u, *gradients))
    assert_close(inputs, before, rtol=0, atol=0)


@every_case
@both_backends
def test_extreme_scales(case, backend):
    scales = [1e-6, 1e-3, 1.0, 1e3, 1e6]
    shape = (-1, *[1] * len(case.shape))
    size, gamma = (
        torch.tensor(v).repeat(4).reshape(shape) for v in zip(*product(scales, scales), strict=True)
    )
    unit = torch.randn(100, *case.shape)
    unit[50:75], unit[75:] = unit[50:75].round(), 0 * unit[75:]  # ties, and zeros
    x, results = size * unit, []
    for dtype in (torch.float32, torch.float64):
        inputs = [x.to(dtype), gamma.to(dtype), *case.tensors(dtype)]
        with proxtorch.backend(backend):
            u, *gradients = value_and_gradients(case, inputs, torch.randn_like(x))
            assert all(value.isfinite().all() for value in (u, *gradients))
            assert case.build(*inputs[2:])(u).isfinite().all()
        results.append(u.double().flatten(1))
    # An output far larger than its input cannot be nearer than its own last digit.
    allowed = 1e-5 * (size.flatten() + case.offset) + 4 * torch.finfo(torch.float32).eps * results[
        1
    ].abs().amax(1)
    assert ((results[0] - results[1]).abs().amax(1) <= allowed).all()


@every_case
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_computes_in_float32(case, dtype):
    term, x = case.build(*case.tensors(torch.float32)), sample(case).to(dtype)
    assert torch.equal(term.prox(x, 0.7), term.prox(x.float(), 0.7).to(dtype))


@every_case
@both_backends
def test_a_nan_stays_in_its_element_or_sample(case, backend):
    term, x = case.build(*case.tensors()), sample(case)
    spoiled = x.clone()
    spoiled.view(3, -1)[1, 1] = torch.nan
    with proxtorch.backend(backend):
        clean, u = term.prox(x, 0.7), term.prox(spoiled, 0.7)
    assert u[spoiled.isnan()].isnan().all()
    untouched = ~spoiled.isnan() if case in SCALAR else [0, 2]
    assert_close(u[untouched], clean[untouched])


@over(SCALAR)
@pytest.mark.usefixtures("three_threads")
def test_fused_formulas_match_plain_ones(case):
    x = sample(case, 2801)
    inputs, cotangent = (
        [x, 3 * torch.rand(2801, 1).double() + 0.01, *case.tensors()],
        torch.randn_like(x),
    )
    with proxtorch.backend("torch"):
        expected = value_and_gradients(case, inputs, cotangent)
    with proxtorch.backend("fused"):
        found = value_and_gradients(case, inputs, cotangent)
    assert_close(found, expected, rtol=1e-9, atol=1e-11)
