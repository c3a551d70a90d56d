"""Projections on epigraphs {(y, t): f(y) ≤ t}. Each returns the pair (y, t)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from proxtorch._checks.arguments import AT_LEAST_ONE, POSITIVE, Number, check_floating
from proxtorch._runtime.context import widened
from proxtorch.compiler import prefix_sums
from proxtorch.functional._divergences import prox_divergence
from proxtorch.functional._elementwise import Elementwise, Tensors, power
from proxtorch.functional._groups import Dim, Dims, norm, prepare_groups, resolve, to_rows
from proxtorch.functional._operator import ANY, Operator, as_parameter, cast_like, prepare
from proxtorch.functional._roots import NEWTON_TOLERANCE, find_root
from proxtorch.kernels._pointwise import nonzero

Pair = tuple[Tensor, Tensor]


class _EpiL2(Operator):
    fuses = True

    @staticmethod
    def forward(y: Tensor, t: Tensor, tau: Tensor, dims: Dims) -> Pair:
        size = norm(y, dims)
        inside, kept = tau * size <= t, torch.relu(size + tau * t) / (1 + tau * tau)
        return y * torch.where(inside, 1.0, kept / nonzero(size)), torch.where(
            inside, t, tau * kept
        )

    @staticmethod
    def gradients(
        g_y: Tensor,
        g_t: Tensor,
        _: Tensor,
        __: Tensor,
        y: Tensor,
        t: Tensor,
        tau: Tensor,
        dims: Dims,
    ) -> Iterator[Tensor]:
        size = norm(y, dims)
        direction, kept = y / nonzero(size), torch.relu(size + tau * t) / (1 + tau * tau)
        inside, along = tau * size <= t, (g_y * direction).sum(dims, keepdim=True)
        by_kept = (kept > 0) * (along + tau * g_t) / (1 + tau * tau)
        turning = kept / nonzero(size) * (g_y - along * direction)
        yield torch.where(inside, g_y, turning + by_kept * direction)
        yield torch.where(inside, g_t, tau * by_kept)
        yield torch.where(inside, 0.0, by_kept * (t - 2 * tau * kept) + g_t * kept)


def project_epi_l2(y: Tensor, t: Number, tau: Number = 1.0, dim: Dim = -1) -> Pair:
    """Projection on tau·‖y‖₂ ≤ t, where t and tau have one value a group.

    Args:
        y: A tensor of any shape.
        t: One value for each group along `dim`, in the shape of `y.sum(dim, keepdim=True)`.
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_epi_l2(torch.tensor([3.0, -4.0]), torch.tensor([1.0]))
        (tensor([ 1.8000, -2.4000]), tensor([3.]))
    """
    dims = resolve(dim, y)
    tensors = prepare_groups({"y": y}, dims, {"t": (t, ANY), "tau": (tau, POSITIVE)})
    return cast_like(_EpiL2.run(*tensors, dims), y)


class _EpiLinf(Operator):
    fuses = True

    @staticmethod
    def forward(y: Tensor, tau: Tensor, t: Tensor, dims: Dims) -> Pair:
        y, tau, spread = torch.broadcast_tensors(y, tau, t)
        sizes, weights = to_rows(y.abs(), dims), to_rows(tau, dims)
        pulls, masses = prefix_sums(sizes / weights, weights * sizes, weights * weights)
        t = t.expand([1 if d - y.ndim in dims else size for d, size in enumerate(spread.shape)])
        base = to_rows(t, dims)
        highest = ((base + pulls) / (1 + masses)).amax(-1, keepdim=True)
        level = torch.maximum(base, highest).relu().reshape(t.shape)
        return y.clamp(-tau * level, tau * level), level

    @staticmethod
    def gradients(
        g_y: Tensor,
        g_t: Tensor,
        u: Tensor,
        level: Tensor,
        y: Tensor,
        tau: Tensor,
        t: Tensor,
        dims: Dims,
    ) -> Iterator[Tensor]:
        signs, alive = (y - u).detach().sign(), level > 0
        clipped = signs.abs()
        pull = g_t + (g_y * signs * tau).sum(dims, keepdim=True)
        by_level = alive * pull / (1 + (clipped * tau * tau).sum(dims, keepdim=True))
        yield alive * g_y * (1 - clipped) + by_level * signs * tau
        yield g_y * signs * level + by_level * (signs * y - 2 * clipped * tau * level)
        yield by_level


def project_epi_linf(y: Tensor, t: Number, tau: Number = 1.0, dim: Dim = -1) -> Pair:
    """Projection on max |y|/tau ≤ t, where t has one value a group and tau up to one an entry.

    Args:
        y: A tensor of any shape.
        t: One value for each group along `dim`, in the shape of `y.sum(dim, keepdim=True)`.
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_epi_linf(torch.tensor([3.0, -4.0]), torch.tensor([-1.0]))
        (tensor([ 2., -2.]), tensor([2.]))
    """
    dims = resolve(dim, y)
    inputs = {"y": y, "tau": as_parameter("tau", (tau, POSITIVE), y)}
    return cast_like(_EpiLinf.run(*prepare_groups(inputs, dims, {"t": (t, ANY)}), dims), y)


def _normal_line(s: Tensor, size: Tensor, t: Tensor, tau: Tensor, p: Tensor) -> Pair:
    """Zero where the curve's normal at y = exp(s) passes through (size, t)."""
    y, slope = torch.exp(s), tau * p * torch.exp((p - 1) * s)
    gap = torch.relu(slope * y / p - t)
    rate = y + torch.where(gap > 0, slope * ((p - 1) * gap + slope * y), 0.0)
    return y + slope * gap - size, rate


class _EpiPower(Elementwise):
    outputs, iterative = 2, True

    @staticmethod
    def formula(y: Tensor, t: Tensor, tau: Tensor, p: Tensor) -> Pair:
        size = nonzero(abs(y))
        high = torch.log(size)
        far = (high - torch.log(p * tau * tau)) / (2 * p - 1)
        start = torch.where(t > 0, torch.maximum(far, torch.log(abs(t) / tau) / p), far)
        low = torch.full_like(high, -700.0)
        s = find_root(_normal_line, (size, t, tau, p), low, high, start, 1.0, NEWTON_TOLERANCE)
        u = torch.sign(y) * torch.exp(s)
        inside = tau * power(abs(y), p) <= t
        u = torch.where(inside, y, torch.where(t == t, u, t))
        return u, torch.where(inside, t, torch.maximum(tau * power(abs(u), p), t))

    @staticmethod
    def pullback(
        g_y: Tensor,
        g_t: Tensor,
        u: Tensor,
        level: Tensor,
        y: Tensor,
        t: Tensor,
        tau: Tensor,
        p: Tensor,
    ) -> Tensors:
        inside, bend = (u == y) & (level == t), tau * p * power(abs(u), p - 2)
        slope = bend * u
        by_y = (g_y + slope * g_t) / (1 + slope * slope + (p - 1) * bend * (level - t))
        by_tau = (g_t * level - by_y * slope * (2 * level - t)) / tau
        return (
            torch.where(inside, g_y, by_y),
            torch.where(inside, g_t, by_y * slope),
            torch.where(inside, 0.0, by_tau),
        )


def project_epi_power(y: Tensor, t: Number, p: float, tau: Number = 1.0) -> Pair:
    """Projection on tau·|y|^p ≤ t, elementwise, for p ≥ 1.

    Args:
        y: A tensor of any shape.
        t: One that broadcasts against y.
        p: The exponent: a Python number of at least 1.
        tau: A positive factor, as a number or a tensor that broadcasts.

    Examples:
        >>> F.project_epi_power(torch.tensor([3.0]), torch.tensor([0.0]), p=2)
        (tensor([1.]), tensor([1.]))
    """
    AT_LEAST_ONE.check_constant("p", p)
    tensors = prepare({"y": y}, {"t": (t, ANY), "tau": (tau, POSITIVE), "p": (p, ANY)})
    if p > 1:
        return cast_like(_EpiPower.run(*tensors), y)
    pair = _EpiL2.run(*(tensor[..., None] for tensor in tensors[:3]), (-1,))
    return cast_like([part[..., 0] for part in pair], y)


def project_epi_distance(
    y: Tensor,
    t: Number,
    project: Callable[[Tensor], Tensor],
    p: float = 1.0,
    tau: Number = 1.0,
    dim: Dim = -1,
) -> Pair:
    """Projection on tau·d(y)^p ≤ t, for the distance d to the convex set of `project`.

    Args:
        y: A tensor of any shape.
        t: One value for each group along `dim`, in the shape of `y.sum(dim, keepdim=True)`.
        project: The projection on a convex set that acts along `dim`.
        p: The exponent: a Python number of at least 1.
        tau: A positive factor, as a number or a tensor that broadcasts.
        dim: The dimension, or dimensions, of one group.

    Examples:
        >>> F.project_epi_distance(torch.tensor([3.0, -4.0]), torch.tensor([2.0]), torch.relu)
        (tensor([ 3., -3.]), tensor([3.]))
    """
    dims = resolve(dim, y)
    point, height, scale = prepare_groups({"y": y}, dims, {"t": (t, ANY), "tau": (tau, POSITIVE)})
    nearest = project(point)
    distance = norm(point - nearest, dims)
    kept, level = project_epi_power(distance, height, p, scale)
    ratio = torch.where(kept == distance, 1.0, kept / nonzero(distance))
    return cast_like((torch.lerp(nearest, point, ratio), level), y)


def project_epi_conjugate(y: Tensor, t: Number, kind: str, alpha: float | None = None) -> Pair:
    """Projection on φ*(y) ≤ t, elementwise, for the generator φ of a `prox_divergence` kind.

    For `"kl"`, φ*(y) = exp(y) − 1.

    Args:
        y: A tensor of any shape.
        t: One that broadcasts against y.
        kind: `"kl"`, `"jeffreys"`, `"hellinger"`, `"chi2"`, `"renyi"` or `"i_alpha"`.
        alpha: The order α of `"renyi"` and `"i_alpha"`, as a Python number.

    Examples:
        >>> F.project_epi_conjugate(torch.tensor([1.0]), torch.tensor([0.0]), "kl")
        (tensor([0.3651]), tensor([0.4407]))
    """
    check_floating("y", y)
    point, height = map(widened, prepare({"y": y}, {"t": (t, ANY)}))
    a, b = prox_divergence(point, -height, 1.0, kind, alpha)
    return cast_like((point - a, height + b), y)
