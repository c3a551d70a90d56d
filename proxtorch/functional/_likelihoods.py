"""Proxes of negative log-likelihoods and barriers that have a closed form."""

import torch
from torch import Tensor

from proxtorch._checks.arguments import NEGATIVE, NONNEGATIVE, POSITIVE, Number
from proxtorch.functional._elementwise import Elementwise, Tensors, call_composed
from proxtorch.functional._roots import implicit_partials
from proxtorch.functional._sets import project_box
from proxtorch.kernels._pointwise import nonzero, positive_root


def strictly_between(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return u.clamp(torch.nextafter(lower, upper), torch.nextafter(upper, lower))


class _Poisson(Elementwise):
    @staticmethod
    def formula(x: Tensor, gamma: Tensor, counts: Tensor) -> Tensor:
        return positive_root(x - gamma, gamma * counts)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, counts: Tensor) -> Tensors:
        root = 2 * u - (x - gamma)
        root = torch.where(root == 0, torch.inf, root)
        return u / root, (counts - u) / root, gamma / root


def prox_poisson(x: Tensor, gamma: Number, counts: Number) -> Tensor:
    """Prox of u − counts·log u.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        counts: The observed counts, which are not negative and broadcast to x.

    Examples:
        >>> F.prox_poisson(torch.tensor([-2.0, 0.25, 3.0]), 0.5, counts=2.0)
        tensor([0.3508, 0.8828, 2.8508])
    """
    return _Poisson.call(x, gamma=(gamma, NONNEGATIVE), counts=(counts, NONNEGATIVE))


class _LogBarrier(Elementwise):
    formula = staticmethod(positive_root)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor) -> Tensors:
        root = torch.where(2 * u == x, torch.inf, 2 * u - x)
        return u / root, 1 / root


def prox_log_barrier(x: Tensor, gamma: Number) -> Tensor:
    """Prox of −log u.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_log_barrier(torch.tensor([-2.0, 0.25, 3.0]), 0.5)
        tensor([0.2247, 0.8431, 3.1583])
    """
    return _LogBarrier.call(x, gamma=(gamma, NONNEGATIVE))


def _gamma(x: Tensor, gamma: Tensor, kappa: Tensor, omega: Tensor) -> Tensor:
    return _LogBarrier.run(x - gamma * omega, gamma * kappa)


def prox_gamma(x: Tensor, gamma: Number, kappa: Number, omega: Number) -> Tensor:
    """Prox of −kappa·log u + omega·u, from the gamma density.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        omega: A number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_gamma(torch.tensor([-2.0, 0.25, 3.0]), 0.5, kappa=2.0, omega=1.0)
        tensor([0.3508, 0.8828, 2.8508])
    """
    return call_composed(
        _gamma,
        x,
        gamma=(gamma, NONNEGATIVE),
        kappa=(kappa, NONNEGATIVE),
        omega=(omega, NONNEGATIVE),
    )


def _chi(x: Tensor, gamma: Tensor, kappa: Tensor) -> Tensor:
    return _LogBarrier.run(x / (1 + gamma), gamma * kappa / (1 + gamma))


def prox_chi(x: Tensor, gamma: Number, kappa: Number) -> Tensor:
    """Prox of −kappa·log u + u²/2, from the chi density.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        kappa: A number that is not negative, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_chi(torch.tensor([-2.0, 0.25, 3.0]), 0.5, kappa=2.0)
        tensor([0.3874, 0.9041, 2.2910])
    """
    return call_composed(_chi, x, gamma=(gamma, NONNEGATIVE), kappa=(kappa, NONNEGATIVE))


def prox_uniform(x: Tensor, gamma: Number, lower: Number, upper: Number) -> Tensor:
    """Prox of the indicator of [lower, upper], from the uniform density; γ has no effect.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lower: The low end, which broadcasts to x and may be −inf.
        upper: The high end, which broadcasts to x and may be +inf.

    Examples:
        >>> F.prox_uniform(torch.tensor([-2.0, 0.25, 3.0]), 0.5, lower=0.0, upper=1.0)
        tensor([0.0000, 0.2500, 1.0000])
    """
    NONNEGATIVE.check("gamma", gamma)
    return project_box(x, lower, upper)


class _SmoothedLaplace(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, omega: Tensor) -> Tensor:
        return torch.sign(x) * positive_root(abs(x) - gamma * omega - 1 / omega, abs(x) / omega)

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, omega: Tensor) -> Tensors:
        near = 1 / (1 + omega * abs(u))
        slope = omega * omega * u * near
        by_x, by_gamma, chain = implicit_partials(gamma, slope, omega * omega * near * near)
        return by_x, by_gamma, chain * omega * u * near * (1 + near)


def prox_smoothed_laplace(x: Tensor, gamma: Number, omega: Number) -> Tensor:
    """Prox of omega·|u| − log(1 + omega·|u|).

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        omega: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_smoothed_laplace(torch.tensor([-2.0, 0.25, 3.0]), 0.5, omega=1.0)
        tensor([-1.6861,  0.1754,  2.6375])
    """
    return _SmoothedLaplace.call(x, gamma=(gamma, NONNEGATIVE), omega=(omega, POSITIVE))


class _Triangular(Elementwise):
    delicate = True

    @staticmethod
    def formula(x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        size, end = abs(x), torch.where(x < 0, -lower, upper)
        root = torch.sqrt((size - end) * (size - end) + 4 * gamma)
        return torch.sign(x) * 2 * torch.relu(size * end - gamma) / (size + end + root)

    @staticmethod
    def keep_in_domain(u: Tensor, *inputs: Tensor) -> Tensor:
        return strictly_between(u, *inputs[2:])

    @staticmethod
    def partials(u: Tensor, x: Tensor, gamma: Tensor, lower: Tensor, upper: Tensor) -> Tensors:
        # From (x − u)(end − u) = γ, which stays accurate where u is within rounding of the end.
        gap, pull = torch.where(u < 0, lower, upper) - u, x - u
        inverse = torch.where(u == 0, 0.0, 1 / nonzero(gap + pull))
        by_end = pull * inverse
        return (
            gap * inverse,
            -inverse,
            torch.where(u < 0, by_end, 0.0),
            torch.where(u < 0, 0.0, by_end),
        )


def prox_triangular(x: Tensor, gamma: Number, lower: Number, upper: Number) -> Tensor:
    """Prox of −log(1 − u/lower) below 0 and −log(1 − u/upper) above, for lower < 0 < upper.

    Args:
        x: A tensor of any shape.
        gamma: The weight: a number that is not negative, or such a tensor that broadcasts to x.
        lower: A negative number, or such a tensor that broadcasts to x.
        upper: A positive number, or such a tensor that broadcasts to x.

    Examples:
        >>> F.prox_triangular(torch.tensor([-2.0, 0.25, 3.0]), 0.5, lower=-1.0, upper=1.0)
        tensor([-0.6340,  0.0000,  0.7753])
    """
    return _Triangular.call(
        x, gamma=(gamma, POSITIVE), lower=(lower, NEGATIVE), upper=(upper, POSITIVE)
    )
