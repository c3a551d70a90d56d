"""What can be learned about a linear map by applying it to random inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch._runtime.context import is_hollow, is_readable
from proxtorch._tensors.batch import inner, lead, length, ratio
from proxtorch._tensors.linalg import spectral_norm

Map = Callable[[Tensor], Tensor]

#: An estimated norm is raised by this factor, to be a bound.
MARGIN = 1.05
# After k steps from a random start, the estimate of ‖L‖² is short by a fraction ε with a
# probability below about √n·exp(−2k√ε): here √n·1e-10.
_LANCZOS_STEPS = 40


def random_like(x: Tensor, seed: int = 0) -> Tensor:
    """One draw for all samples, so that a batch gets what its samples would alone."""
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex64 if x.is_complex() else torch.float32
    return (
        torch.randn(x.shape[1:], generator=generator, dtype=dtype, device="cpu").to(x).expand_as(x)
    )


def check_linear(name: str, linear: Map, x: Tensor) -> None:
    y = linear(x)
    if is_readable(y) and (linear(-2 * x) + 2 * y).norm() > 1e-3 * y.norm():
        raise ValueError(f"{name} is not linear; remove any bias or activation from it")


def adjoint_error(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """(B,): the relative difference between ⟨Lx, y⟩ and ⟨x, Lᴴy⟩, for random x and y."""
    x = random_like(x)
    image = forward(x)
    # A y that is related to Lx shows a wrong factor, and an unrelated one a wrong pattern.
    pairs = [(y, adjoint(y)) for y in (image, random_like(image, seed=1))]
    for _, back in pairs:
        if back.shape != x.shape:
            raise ValueError(
                f"the adjoint gives shape {tuple(back.shape)} for an input of {tuple(x.shape)}"
            )
    errors = []
    for y, back in pairs:
        products = inner(image, y), inner(x, back)
        typical = length(image) * length(y) / image.shape[1:].numel() ** 0.5
        errors.append(ratio((products[0] - products[1]).abs(), products[0].abs() + typical))
    return torch.maximum(*errors)


@torch.no_grad()
def estimated_norm(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
    """(B,), from below, by Lanczos's iteration on LᴴL."""
    if is_hollow(x) or x.numel() == 0:
        return x.real.new_ones(len(x))
    v = random_like(x)
    v = ratio(v, lead(length(v), v))
    # In these units no square overflows.
    unit = length(forward(v))
    before, link, diagonal, links = torch.zeros_like(v), torch.zeros_like(unit), [], []
    for _ in range(min(_LANCZOS_STEPS, x.shape[1:].numel())):
        image = forward(v)
        w = adjoint(ratio(image, lead(unit, image)))
        w = ratio(w if x.is_complex() else w.real, lead(unit, w)) - lead(link, v) * before
        diagonal.append(inner(v, w))
        w = w - lead(diagonal[-1], v) * v
        links.append(link := length(w))
        before, v = v, ratio(w, lead(link, w))
    beside = torch.diag_embed(torch.stack(links, 1)[:, :-1], 1)
    tridiagonal = torch.diag_embed(torch.stack(diagonal, 1)) + beside + beside.mT
    return unit * spectral_norm(tridiagonal.nan_to_num()).sqrt()
