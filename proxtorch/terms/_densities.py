"""Negative logarithms of log-concave densities and likelihoods, up to constants."""

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import AT_LEAST_ONE, FINITE, NEGATIVE, NONNEGATIVE, POSITIVE
from proxtorch._tensors.batch import per_sample
from proxtorch.kernels._pointwise import nonzero
from proxtorch.terms._base import Data, Learn
from proxtorch.terms._scalar import Elementwise


def _barrier(x: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """−weight·log x, which is 0 at x = 0 if the weight is."""
    outside = (x < 0) | ((x == 0) & (weight != 0))
    return torch.where(outside, torch.inf, -weight * torch.where(x <= 0, 1.0, x).log())


class Poisson(Elementwise):
    """weight·Σ x − counts·log x.

    Args:
        counts: The observed counts, which are not negative and broadcast to x; often `INPUT`.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Poisson(counts=2.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.5616, 1.0881, 2.7321]])
    """

    _prox = staticmethod(F.prox_poisson)

    def __init__(self, counts: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, counts=(counts, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, counts: Tensor) -> Tensor:
        return x + _barrier(x, counts)


class Entropy(Elementwise):
    """weight·Σ x·log x.

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Entropy().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.0475, 0.3372, 1.5571]])
    """

    _prox = staticmethod(F.prox_entropy)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return _barrier(x, -x)


class LogBarrier(Elementwise):
    """−weight·Σ log x.

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.LogBarrier().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.4142, 1.1328, 3.3028]])
    """

    _prox = staticmethod(F.prox_log_barrier)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return _barrier(x)


class MaxEntropy(Elementwise):
    """weight·Σ omega·|x| + tau·x² + kappa·|x|^p.

    Args:
        omega: A number that is not negative, or such a tensor that broadcasts to x.
        tau: A number that is not negative, or such a tensor that broadcasts to x.
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        p: The exponent: a Python number above 1.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.MaxEntropy(1.0, 1.0, 1.0, p=3).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.2638,  0.0000,  0.4574]])
    """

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
    """weight·Σ omega·|x| − log(1 + omega·|x|).

    Args:
        omega: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.SmoothedLaplace(omega=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.4142,  0.1328,  2.3028]])
    """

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
    """weight·Σ −kappa·log x + omega·x.

    Args:
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        omega: A number that is not negative, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Gamma(kappa=2.0, omega=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.5616, 1.0881, 2.7321]])
    """

    _prox = staticmethod(F.prox_gamma)

    def __init__(self, kappa: Data, omega: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, kappa=(kappa, NONNEGATIVE), omega=(omega, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, kappa: Tensor, omega: Tensor) -> Tensor:
        return _barrier(x, kappa) + omega * x


class Chi(Elementwise):
    """weight·Σ −kappa·log x + x²/2.

    Args:
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Chi(kappa=2.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.6180, 1.0645, 2.0000]])
    """

    _prox = staticmethod(F.prox_chi)

    def __init__(self, kappa: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, kappa=(kappa, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, kappa: Tensor) -> Tensor:
        return _barrier(x, kappa) + x.square() / 2


class Triangular(Elementwise):
    """weight·Σ of −log(1 − x/lower) below 0, and −log(1 − x/upper) above.

    Args:
        lower: A negative number, or such a tensor that broadcasts to x.
        upper: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Triangular(-1.0, 1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.3820,  0.0000,  0.5858]])
    """

    _prox = staticmethod(F.prox_triangular)

    def __init__(self, lower: Data, upper: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, lower=(lower, NEGATIVE), upper=(upper, POSITIVE))

    @staticmethod
    def _value(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        end = torch.where(x < 0, lower, upper)
        return _barrier((end - x) / end)


class Weibull(Elementwise):
    """weight·Σ −kappa·log x + omega·x^p.

    Args:
        kappa: A positive number, or such a tensor that broadcasts to x.
        omega: A positive number, or such a tensor that broadcasts to x.
        p: The exponent: a Python number of at least 1.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Weibull(1.0, 1.0, p=2).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.3333, 0.6205, 1.2638]])
    """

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
    """weight·Σ −kappa_lower·log(x − lower) − kappa_upper·log(upper − x).

    Args:
        lower: A number, or such a tensor that broadcasts to x.
        upper: A number, or such a tensor that broadcasts to x.
        kappa_lower: A positive number, or such a tensor that broadcasts to x.
        kappa_upper: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Pearson(0.0, 1.0, 2.0, 2.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.3633, 0.4853, 0.6367]])
    """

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
    """weight·Σ −kappa·log x + omega·x + rho/x.

    Args:
        kappa: A number that is not negative, or such a tensor that broadcasts to x.
        omega: A number that is not negative, or such a tensor that broadcasts to x.
        rho: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.InverseGaussian(1.0, 1.0, 1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.6751, 1.0666, 2.5468]])
    """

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
