import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

from proxtorch import linops as L
from proxtorch import terms as T


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def ring(nodes):
    edges = torch.stack([torch.arange(nodes), torch.arange(nodes).roll(2)], 1)
    return L.GraphDifferences(edges, nodes, randn(nodes))


def smoothing(x):
    return torch.nn.functional.avg_pool2d(x, 2, ceil_mode=True)


# Each is built for inputs of shape (2, 2, h, w).
OPERATORS = {
    "identity": lambda h, w: L.Identity(),
    "diagonal": lambda h, w: L.Diagonal(randn(2, 1, h, w)),
    "mask": lambda h, w: L.Diagonal(randn(h, w) > -0.5),
    "matrix": lambda h, w: L.Matrix(randn(3, w)),
    "matrices": lambda h, w: L.Matrix(randn(2, 9, w)),
    **{
        f"{kind.__name__} {dims} {boundary}": lambda h, w, k=kind, d=dims, b=boundary: k(
            d, spacing=(2.0, 0.5, 1.0)[:d], boundary=b
        )
        for kind in (L.Differences, L.Hessian)
        for dims in (1, 2, 3)
        for boundary in ("neumann", "periodic")
    },
    **{
        f"convolution {boundary} {shape}": lambda h, w, b=boundary, s=shape: L.Convolution(
            randn(*s), boundary=b
        )
        for boundary in ("periodic", "reflect")
        for shape in [(3, 3), (2, 2, 4), (2, 1, 9, 1)]
    },
    "decimation": lambda h, w: L.Decimation((2, 3)),
    "haar": lambda h, w: L.Haar(2),
    "haar frame": lambda h, w: L.UndecimatedHaar(2),
    "graph": lambda h, w: ring(w),
    "nonlocal": lambda h, w: L.NonlocalDifferences(
        L.NonlocalGraph(torch.randint(h * w, (2, 3, h, w)), randn(2, 3, h, w).abs())
    ),
    "function": lambda h, w: L.LinearFunction(smoothing),
    "product": lambda h, w: L.Differences() @ L.Decimation(2) @ L.Convolution(randn(3, 3)),
    "combination": lambda h, w: randn(2) * L.Haar() - 3 * L.Identity(),
    "stack": lambda h, w: L.Stack(L.Haar(), L.Diagonal(randn(w))),
}
every_operator = pytest.mark.parametrize("name", OPERATORS)
every_size = pytest.mark.parametrize("size", [(4, 6), (5, 7), (1, 3)])


def matrices(operator, x):
    """Each sample's matrix, from the images of the unit vectors."""
    units = torch.eye(x[0].numel(), dtype=x.dtype)
    return torch.stack([operator(u.view(x.shape[1:]).expand_as(x)).flatten(1) for u in units], 2)


@every_operator
@every_size
def test_adjoint_and_bounds(name, size):
    operator, x = OPERATORS[name](*size), randn(2, 2, *size)
    image = operator(x)
    y = torch.randn_like(image)
    assert_close((image * y).sum(), (x * operator.adjoint(y, x.shape)).sum())
    matrix, bound = matrices(operator, x), operator.norm_bound(x)
    assert (torch.linalg.matrix_norm(matrix, 2) <= bound * (1 + 1e-12)).all()
    rows, columns = operator._absolute_sums(x)
    scale = rows.expand_as(y).flatten(1)[:, :, None] * columns.expand_as(x).flatten(1)[:, None]
    assert (torch.linalg.matrix_norm(matrix / scale.clamp_min(1e-12).sqrt(), 2) < 1 + 1e-9).all()


@every_operator
@every_size
def test_least_squares_prox(name, size):
    operator, x = OPERATORS[name](*size), randn(2, 2, *size)
    target, matrix = torch.randn_like(operator(x)), matrices(operator, x)
    system = torch.eye(matrix.shape[2]) + 0.7 * matrix.mT @ matrix
    right = x.flatten(1) + 0.7 * (target.flatten(1)[:, None] @ matrix)[:, 0]
    found = (T.SquaredError(target) @ operator).prox(x, 0.7)
    assert_close(found.flatten(1), torch.linalg.solve(system, right))


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "reflect")])
@pytest.mark.parametrize("taps", [(3, 5), (2, 4), (13, 13)])
def test_convolution_matches_scipy(boundary, mode, taps):
    x, kernel = randn(1, 1, 17, 20), randn(*taps)
    expected = ndimage.convolve(x[0, 0].numpy(), kernel.numpy(), mode=mode)
    assert L.Convolution(kernel, boundary=boundary)(x)[0, 0].numpy() == pytest.approx(expected)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_gradients_reach_the_kernel(boundary):
    def both(x, kernel):
        blur = L.Convolution(kernel, boundary=boundary)
        return blur(x), blur.adjoint(x), (T.SquaredError(x) @ blur).prox(x)

    inputs = randn(2, 2, 4, 5).requires_grad_(), randn(2, 3, 2).requires_grad_()
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)


def test_differences_and_hessian_of_a_quadratic():
    y, x = torch.meshgrid(2 * torch.arange(6.0), 0.5 * torch.arange(7.0), indexing="ij")
    image = (3 * x * x + 5 * x * y - y * y)[None]
    found = L.Hessian(spacing=(2, 0.5))(image)[0, :, 2, 3]
    assert_close(found, torch.tensor([6, 5 * 2**0.5, -2]))
    across, down = L.Differences(spacing=(2, 0.5))(image)[0].numpy()
    assert across[:, :-1] == pytest.approx(np.diff(image[0], axis=1) / 0.5)
    assert down[:-1] == pytest.approx(np.diff(image[0], axis=0) / 2)


@pytest.mark.parametrize("kind", [L.Haar, L.UndecimatedHaar])
def test_haar_keeps_energy_and_has_no_details_of_a_constant(kind):
    x = randn(1, 7, 10)
    assert_close(kind(3).adjoint(kind(3)(x)), x)
    kept = (kind(3)(torch.ones(1, 8, 8)).abs() > 1e-6).sum()
    assert kept == (1 if kind is L.Haar else 64)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: L.Matrix(randn(3, 4))(randn(2, 5)), "cannot act on"),
        (lambda: L.Differences()(randn(4, 4)), "batch dimension"),
        (lambda: L.Convolution(randn(3, 3), boundary="zero"), "boundary must be one of"),
        (lambda: L.LinearFunction(torch.relu).norm_bound(randn(2, 5)), "not linear"),
        (lambda: L.Stack(L.Identity(), L.Decimation(2))(randn(1, 4, 4)), "one shape"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
