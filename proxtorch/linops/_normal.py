"""Solving (Σ cᵣ·LᵣᵀWᵣLᵣ)·x = b: directly where one transform diagonalises it, else iteratively."""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch._runtime.context import as_tensor_like, is_hollow, refuse_recording, widened
from proxtorch._runtime.warnings import ConvergenceWarning
from proxtorch._tensors.autodiff import Context, first_order_only
from proxtorch._tensors.batch import flat, from_pairs, is_per_sample, lead, ratio, to_pairs
from proxtorch._tensors.linalg import pinv
from proxtorch.compiler import Untraceable, is_traced, stage
from proxtorch.linops._base import (
    ANY_BASIS,
    DENSE,
    DENSE_IN_PAIRS,
    PIXELS,
    Basis,
    LinearOperator,
    common_basis,
    is_dense,
)
from proxtorch.linops._fourier import filtered, spectrum

Map = Callable[[Tensor], Tensor]
#: c, one a sample; L; and a weight W that broadcasts to L's output, if there is one.
Part = tuple[Number, LinearOperator, Tensor | None]

_LARGEST_DENSE = 2048


def is_direct(operators: Sequence[LinearOperator], x: Tensor) -> bool:
    basis = common_basis(*(operator._basis for operator in operators))
    return basis is not None and (not is_dense(basis) or x.shape[-1] <= _LARGEST_DENSE)


def normal_solver(parts: Sequence[Part], x: Tensor) -> Map:
    """b to a solution, for right-hand sides like x. A singular system gets its least-norm one.

    A direct solver also takes b in float64.
    """

    if is_traced(x, *(value for part in parts for value in part)):
        raise Untraceable("it solves a linear system that changes from step to step")

    def gram(v: Tensor) -> Tensor:
        def one(factor: Number, operator: LinearOperator, weight: Tensor | None) -> Tensor:
            y = operator(v)
            if weight is not None:  # The dense solver's probe has a dimension more than x.
                y = y * (lead(weight, y) if uniform else weight)
            return lead(as_tensor_like(factor, v), v) * operator.adjoint(y, v.shape)

        return reduce(torch.add, (one(*part) for part in parts))

    operators = [operator for _, operator, _ in parts]
    uniform = all(weight is None or is_per_sample(weight, op(x)) for _, op, weight in parts)
    basis = common_basis(*(operator._basis for operator in operators))
    if basis is None or not (uniform and is_direct(operators, x)):
        return _between_kernels(lambda b: solve_iteratively(gram, b))
    if basis == DENSE:
        return _between_kernels(_dense_solver(gram, x))
    if basis == DENSE_IN_PAIRS:
        solve = _dense_solver(lambda v: from_pairs(gram(to_pairs(v))), from_pairs(x))
        return _between_kernels(lambda b: to_pairs(solve(from_pairs(b))))
    if basis in (ANY_BASIS, PIXELS):
        diagonal = _by_dtype(_inverted(gram(torch.ones_like(widened(x)))), x)
        return lambda b: b * diagonal[b.dtype]
    return _between_kernels(_spectral_solver(gram, basis, x))


def _between_kernels(solve: Map) -> Map:
    return lambda b: stage(solve, b, like=b, name="a linear solve", opaque=True)


def _by_dtype(wide: Tensor, x: Tensor) -> dict[torch.dtype, Tensor]:
    return {wide.dtype: wide, x.dtype: wide.to(x.dtype)}


def _inverted(eigenvalues: Tensor) -> Tensor:
    largest = lead(flat(eigenvalues).amax(1), eigenvalues)
    null = eigenvalues <= 1e-13 * largest
    return 1 / eigenvalues.masked_fill(null, torch.inf)


def _spectral_solver(gram: Map, basis: Basis, x: Tensor) -> Map:
    """The eigenvalues are the transform of an impulse's image, divided by the impulse's."""
    over = tuple(range(-basis.dims, 0))

    def extended(v: Tensor) -> Tensor:
        """Neumann borders are periodic ones of the mirrored signal."""
        for dim in over if basis.name == "cosine" else ():
            v = torch.cat([v, v.flip(dim)], dim)
        return v

    impulse = widened(x).new_zeros(x.shape)
    impulse.view(*x.shape[: -basis.dims], x.shape[-basis.dims :].numel())[..., 0] = 1
    image, probe = (spectrum(extended(v), basis.dims) for v in (gram(impulse), impulse))
    # A mirrored signal has nothing at the highest frequency.
    present = probe.abs() > 1e-12
    response = _by_dtype(_inverted((present * image / torch.where(present, probe, 1)).real), x)
    original: Any = (..., *(slice(size) for size in x.shape[-basis.dims :]))
    return lambda b: filtered(extended(b), response[b.dtype], basis.dims)[original]


def _dense_solver(gram: Map, x: Tensor) -> Map:
    size = x.shape[-1]
    identity = torch.eye(size, dtype=widened(x).dtype, device=x.device)
    # The rows of the identity take the place of x's middle dimensions, which the map ignores.
    probe = identity.expand(len(x), size, size)
    inverse = _by_dtype(pinv(gram(probe), hermitian=True), x)
    return lambda b: (b.reshape(len(b), b.shape[1:-1].numel(), size) @ inverse[b.dtype]).reshape(
        b.shape
    )


def solve_iteratively(gram: Map, b: Tensor) -> Tensor:
    solution = _conjugate_gradients(gram, b)
    if not torch.is_grad_enabled():
        return solution
    # A change of b − G·x at fixed x, in b or in G, moves x by G⁻¹ times as much.
    return _Corrected.apply(solution, b - gram(solution), gram)


class _Corrected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, solution: Tensor, residual: Tensor, gram: Map) -> Tensor:
        ctx.gram = gram
        ctx.save_for_backward(residual)
        return solution.clone()

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        pulled = [_conjugate_gradients(ctx.gram, grad)]
        reason = "second derivatives through conjugate gradients are not implemented"
        return None, *first_order_only(pulled, [grad, *ctx.saved_tensors], reason), None


@torch.no_grad()
def _conjugate_gradients(gram: Map, b: Tensor) -> Tensor:
    """To within rounding, each sample by itself."""
    refuse_recording("a least-squares solve by conjugate gradients")

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return lead(flat(u * v).sum(1), u)

    scale = lead(flat(b).abs().amax(1), b)
    x = torch.zeros_like(b)
    direction = residual = ratio(b, scale)
    size = dot(residual, residual)
    enough = size * (8 * torch.finfo(b.dtype).eps) ** 2
    for _ in range(max(1000, 2 * b.shape[1:].numel())):
        going = size > enough
        if is_hollow(going) or not going.any():
            return x * scale
        image = gram(direction)
        step = torch.where(going, size / dot(direction, image), 0)
        x, residual = x + step * direction, residual - step * image
        previous, size = size, dot(residual, residual)
        direction = residual + ratio(size, previous) * direction
    message = "conjugate gradients did not converge: the least-squares system is ill-conditioned"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return x * scale
