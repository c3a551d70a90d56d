"""Negative logarithms of log-concave densities and likelihoods, up to constants."""

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._batch import per_sample
from proxtorch._checks import AT_LEAST_ONE, FINITE, NEGATIVE, NONNEGATIVE, POSITIVE
from proxtorch.kernels._pointwise import nonzero
from proxtorch.terms._base import Data, Learn
from proxtorch.terms._scalar import Elementwise


def _barrier(x: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """−weight·log x, which is 0 at x = 0 if the weight is."""
    outside = (x < 0) | ((x == 0) & (weight != 0))
    return torch.where(outside, torch.inf, -weight * torch.where(x <= 0, 1.0, x).log())


class Poisson(Elementwise):
    """weight·Σ x − counts·log x."""

    _prox = staticmethod(F.prox_poisson)

    def __init__(self, counts: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, counts=(counts, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, counts: Tensor) -> Tensor:
        return x + _barrier(x, counts)


class Entropy(Elementwise):
    """weight·Σ x·log x."""

    _prox = staticmethod(F.prox_entropy)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return _barrier(x, -x)


class LogBarrier(Elementwise):
    """−weight·Σ log x."""

    _prox = staticmethod(F.prox_log_barrier)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return _barrier(x)


class MaxEntropy(Elementwise):
    """weight·Σ omega·|x| + tau·x² + kappa·|x|^p."""

    _of_magnitudes = True
    _prox = staticmethod(F.prox_max_entropy)

    def __init__(
        self,
        omega: Data,
        tau: Data,
        kappa: Data,
        p: float,
        weight: Data = 1.0,
        *,
        learn: Learn = (),
    ) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(
            weight,
            learn,
            {"p": p},
            omega=(omega, NONNEGATIVE),
            tau=(tau, NONNEGATIVE),
            kappa=(kappa, NONNEGATIVE),
        )

    @staticmethod
    def _value(x: Tensor, omega: Tensor, tau: Tensor, kappa: Tensor, p: float) -> Tensor:
        return omega * x.abs() + tau * x.square() + kappa * x.abs() ** p


class SmoothedLaplace(Elementwise):
    """weight·Σ omega·|x| − log(1 + omega·|x|)."""

    _of_magnitudes = True
    _prox = staticmethod(F.prox_smoothed_laplace)

    def __init__(self, omega: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, omega=(omega, POSITIVE))

    @staticmethod
    def _value(x: Tensor, omega: Tensor) -> Tensor:
        return omega * x.abs() - torch.log1p(omega * x.abs())

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return per_sample(torch.amax, self._like("weight", x) * self._like("omega", x).square(), x)


class Gamma(Elementwise):
    """weight·Σ −kappa·log x + omega·x."""

    _prox = staticmethod(F.prox_gamma)

    def __init__(self, kappa: Data, omega: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, kappa=(kappa, NONNEGATIVE), omega=(omega, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, kappa: Tensor, omega: Tensor) -> Tensor:
        return _barrier(x, kappa) + omega * x


class Chi(Elementwise):
    """weight·Σ −kappa·log x + x²/2."""

    _prox = staticmethod(F.prox_chi)

    def __init__(self, kappa: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, kappa=(kappa, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, kappa: Tensor) -> Tensor:
        return _barrier(x, kappa) + x.square() / 2


class Triangular(Elementwise):
    """weight·Σ of −log(1 − x/lower) below 0, and −log(1 − x/upper) above."""

    _prox = staticmethod(F.prox_triangular)

    def __init__(self, lower: Data, upper: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, lower=(lower, NEGATIVE), upper=(upper, POSITIVE))

    @staticmethod
    def _value(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        end = torch.where(x < 0, lower, upper)
        return _barrier((end - x) / end)


class Weibull(Elementwise):
    """weight·Σ −kappa·log x + omega·x^p."""

    _prox = staticmethod(F.prox_weibull)

    def __init__(
        self, kappa: Data, omega: Data, p: float, weight: Data = 1.0, *, learn: Learn = ()
    ) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(weight, learn, {"p": p}, kappa=(kappa, POSITIVE), omega=(omega, POSITIVE))

    @staticmethod
    def _value(x: Tensor, kappa: Tensor, omega: Tensor, p: float) -> Tensor:
        return _barrier(x, kappa) + omega * x.abs() ** p


class Pearson(Elementwise):
    """weight·Σ −kappa_lower·log(x − lower) − kappa_upper·log(upper − x)."""

    _prox = staticmethod(F.prox_pearson)

    def __init__(
        self,
        lower: Data,
        upper: Data,
        kappa_lower: Data,
        kappa_upper: Data,
        weight: Data = 1.0,
        *,
        learn: Learn = (),
    ) -> None:
        super().__init__(
            weight,
            learn,
            lower=(lower, FINITE),
            upper=(upper, FINITE),
            kappa_lower=(kappa_lower, POSITIVE),
            kappa_upper=(kappa_upper, POSITIVE),
        )

    @staticmethod
    def _value(
        x: Tensor, lower: Tensor, upper: Tensor, kappa_lower: Tensor, kappa_upper: Tensor
    ) -> Tensor:
        return _barrier(x - lower, kappa_lower) + _barrier(upper - x, kappa_upper)


class InverseGaussian(Elementwise):
    """weight·Σ −kappa·log x + omega·x + rho/x."""

    _prox = staticmethod(F.prox_inverse_gaussian)

    def __init__(
        self, kappa: Data, omega: Data, rho: Data, weight: Data = 1.0, *, learn: Learn = ()
    ) -> None:
        super().__init__(
            weight,
            learn,
            kappa=(kappa, NONNEGATIVE),
            omega=(omega, NONNEGATIVE),
            rho=(rho, POSITIVE),
        )

    @staticmethod
    def _value(x: Tensor, kappa: Tensor, omega: Tensor, rho: Tensor) -> Tensor:
        return _barrier(x, kappa) + omega * x + torch.where(x <= 0, torch.inf, rho / nonzero(x))
