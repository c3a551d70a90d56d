"""Solving v = g + Jᵀv, the linear system behind an implicit gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._tensors.batch import flat, ratio
from proxtorch._tensors.linalg import pinv
from proxtorch.solvers._driver.iteration import State

#: Applies Jᵀ to a cotangent so many times.
Transposes = Callable[[State, int], State]

# GMRES runs on I − (Jᵀ)^_STRIDE, so that its own work is small beside a fused step's.
_STRIDE = 6
_BASIS = 10


def solve_adjoint(
    transpose: Transposes,
    grad: State,
    tol: float,
    max_iter: int,
    units: State | None = None,
) -> tuple[State, Tensor]:
    """Restarted GMRES for each sample; returns v and whether each sample reached `tol`.

    A cycle's search space holds the iterate that as many plain steps v ← g + Jᵀv would reach, so
    it never does worse than they do. `transpose` may reuse the memory of its last result but one.
    With the state's `units`, the residual weighs each part by them, so that none is neglected.
    """
    if units is not None:

        def times(state: State) -> State:
            return tuple(part * unit for part, unit in zip(state, units, strict=True))

        def over(state: State) -> State:
            return tuple(part / unit for part, unit in zip(state, units, strict=True))

        found = solve_adjoint(lambda v, n: times(transpose(over(v), n)), times(grad), tol, max_iter)
        return over(found[0]), found[1]
    sizes = [flat(part).shape[1] for part in grad]

    def join(state: State) -> Tensor:
        return torch.cat([flat(part) for part in state], dim=1)

    def split(rows: Tensor) -> State:
        pairs = zip(rows.split(sizes, dim=1), grad, strict=True)
        return tuple(part.reshape(like.shape).contiguous() for part, like in pairs)

    def stride(rows: Tensor) -> Tensor:
        return rows - join(transpose(split(rows), _STRIDE))

    # Unit scale keeps the squares of a tiny or huge cotangent representable.
    scale = join(grad).abs().amax(dim=1, keepdim=True)
    target = term = ratio(join(grad), scale)
    for _ in range(_STRIDE - 1):
        term = join(transpose(split(term), 1))
        target = target + term
    wanted, rounding = tol * target.norm(dim=1), 4 * _STRIDE * torch.finfo(target.dtype).eps
    v, residual = torch.zeros_like(target), target
    done = target.norm(dim=1) == 0
    for _ in range(0, max_iter, _STRIDE * (_BASIS + 1)):
        v = v + _cycle(stride, residual.masked_fill(done[:, None], 0))
        residual = target - stride(v)
        error = residual.norm(dim=1)
        done = done | (error <= wanted + rounding * v.norm(dim=1))
        if (done | error.isnan()).all():
            break
    return split(v * scale), done


def _cycle(operator: Callable[[Tensor], Tensor], residual: Tensor) -> Tensor:
    """The correction that minimises the residual over a Krylov space."""
    batch, eps = len(residual), torch.finfo(residual.dtype).eps
    size = residual.norm(dim=1, keepdim=True)
    basis = residual.new_empty(batch, _BASIS + 1, residual.shape[1])
    hessenberg = residual.new_zeros(batch, _BASIS + 1, _BASIS)
    basis[:, 0] = ratio(residual, size)
    for k in range(_BASIS):
        vector, known = operator(basis[:, k])[:, None], basis[:, : k + 1]
        overlaps = vector @ known.mT
        vector = torch.baddbmm(vector, overlaps, known, alpha=-1)[:, 0]
        length = vector.norm(dim=1, keepdim=True)
        # What is left of an exhausted space is rounding error.
        length = length.masked_fill(length < 100 * eps, 0)
        hessenberg[:, : k + 1, k], hessenberg[:, k + 1, k] = overlaps[:, 0], length[:, 0]
        torch.div(vector, length.masked_fill(length == 0, torch.inf), out=basis[:, k + 1])
    coefficients = pinv(hessenberg.nan_to_num(), atol=10 * eps)[:, :, 0] * size
    return (coefficients[:, None] @ basis[:, :-1])[:, 0]
