"""Convex sums over single elements."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import (
    AT_LEAST_ONE,
    FINITE,
    NONNEGATIVE,
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    POSITIVE,
    REAL_OR_COMPLEX,
)
from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.batch import per_sample, squared
from proxtorch.terms._base import Data, Learn, Penalty


class Elementwise(Penalty):
    separable = True


def support(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """max(lower·x, upper·x), with inf·0 = 0."""
    slope = torch.where(x < 0, lower, torch.where(x > 0, upper, 0.0))
    return torch.where(slope.isinf(), torch.inf, slope.masked_fill(slope.isinf(), 0) * x)


class SquaredError(Elementwise):
    """weight/2·‖x − target‖². Composed with a linear operator, it still has a prox.

    Args:
        target: What x should be near, which broadcasts to x; often `INPUT`.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.SquaredError(target=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.5000,  0.6250,  2.0000]])
    """

    _takes_complex = True

    def __init__(self, target: Data = 0.0, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, target=(target, REAL_OR_COMPLEX))

    @staticmethod
    def _value(x: Tensor, target: Tensor) -> Tensor:
        return squared(x - target) / 2

    @staticmethod
    def _prox(x: Tensor, gamma: Tensor, target: Tensor) -> Tensor:
        pull = gamma * (target if x.is_complex() else target.real)
        return ((x.to(working_dtype(x.dtype)) + pull) / (1 + gamma)).to(x.dtype)

    def gradient(self, x: Tensor) -> Tensor:
        target = self._like("target", x)
        return self._like("weight", x) * (x - (target if x.is_complex() else target.real))

    def lipschitz(self, x: Tensor) -> Tensor:
        return per_sample(torch.amax, self._like("weight", x), x)

    def _strong_convexity(self, x: Tensor) -> Tensor:
        return per_sample(torch.amin, self._like("weight", x), x)


class L1(Elementwise):
    """weight·Σ|x|.

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L1(0.5).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.5000,  0.0000,  2.5000]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_l1)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return x.abs()


class Power(Elementwise):
    """weight·Σ|x|^p, for p ≥ 1.

    Args:
        p: The exponent: a Python number of at least 1.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Power(p=2).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.6667,  0.0833,  1.0000]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_power)

    def __init__(self, p: float, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        AT_LEAST_ONE.check_constant("p", p)
        super().__init__(weight, learn, {"p": p})

    @staticmethod
    def _value(x: Tensor, p: float) -> Tensor:
        return x.abs() ** p

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return (
            per_sample(torch.amax, 2 * self._like("weight", x), x)
            if self._options["p"] == 2
            else None
        )


class ElasticNet(Elementwise):
    """weight·Σ |x| + ridge·x²/2.

    Args:
        ridge: A number that is not negative, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.ElasticNet(ridge=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.5000,  0.0000,  1.0000]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_elastic_net)

    def __init__(self, ridge: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, ridge=(ridge, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, ridge: Tensor) -> Tensor:
        return x.abs() + ridge * x.square() / 2


class IntervalSupport(Elementwise):
    """weight·Σ max(lower·x, upper·x).

    Args:
        lower: A number that may be −inf, or such a tensor that broadcasts to x.
        upper: A number that may be +inf, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.IntervalSupport(-1.0, 2.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.,  0.,  1.]])
    """

    _prox = staticmethod(F.prox_interval_support)

    def __init__(self, lower: Data, upper: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(
            weight, learn, lower=(lower, NOT_PLUS_INFINITY), upper=(upper, NOT_MINUS_INFINITY)
        )

    @staticmethod
    def _value(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return support(x, lower, upper)


class QuadraticL1(Elementwise):
    """weight·Σ max(|x|, x²/(4·eps)).

    Args:
        eps: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.QuadraticL1(eps=0.5).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.,  0.,  2.]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_quadratic_l1)

    def __init__(self, eps: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, eps=(eps, POSITIVE))

    @staticmethod
    def _value(x: Tensor, eps: Tensor) -> Tensor:
        return torch.maximum(x.abs(), x.square() / (4 * eps))


class Huber(Elementwise):
    """weight·Σ of x²/2 up to |x| = delta, and delta·(|x| − delta/2) beyond.

    Args:
        delta: A number that is not negative, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Huber(delta=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.0000,  0.1250,  2.0000]])
    """

    _of_magnitudes = True
    _prox = staticmethod(F.prox_huber)

    def __init__(self, delta: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, delta=(delta, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, delta: Tensor) -> Tensor:
        return torch.where(x.abs() <= delta, x.square() / 2, delta * (x.abs() - delta / 2))

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return per_sample(torch.amax, self._like("weight", x), x)


class Hinge(Elementwise):
    """weight·Σ max(1 − x, 0).

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Hinge().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.,  1.,  3.]])
    """

    _prox = staticmethod(F.prox_hinge)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return torch.relu(1 - x)


class Logistic(Elementwise):
    """weight·Σ log(1 + exp(−x)).

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Logistic().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.2268,  0.6035,  3.0454]])
    """

    _prox = staticmethod(F.prox_logistic)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(x)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return per_sample(torch.amax, self._like("weight", x) / 4, x)


class SquaredHinges(Elementwise):
    """weight/2·Σ Σₘ max(tauₘ·(nuₘ − x), 0)², with m along the last dimension of tau and nu.

    Args:
        tau: (..., M): each hinge's slope, whose sign says which side it penalises.
        nu: (..., M): where each hinge bends.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> term = terms.SquaredHinges(torch.ones(2), torch.tensor([0.0, 1.0]))
        >>> term.prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.3333,  0.6250,  3.0000]])
    """

    _prox = staticmethod(F.prox_squared_hinges)

    def __init__(self, tau: Data, nu: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, tau=(tau, FINITE), nu=(nu, FINITE))

    @staticmethod
    def _value(x: Tensor, tau: Tensor, nu: Tensor) -> Tensor:
        return torch.relu(tau * (nu - x[..., None])).square().sum(-1) / 2


class ConvexFunction(Elementwise):
    """weight·Σ function(x) on [lower, upper], for your own convex elementwise function.

    Args:
        function: From a tensor to the function's value at each element.
        lower: The domain's low end, which may be −inf.
        upper: Its high end, which may be +inf.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.ConvexFunction(torch.cosh).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.9300,  0.1248,  1.3005]])
    """

    _prox = staticmethod(F.prox_convex)
    _wraps_foreign_code = True

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        lower: Data = -math.inf,
        upper: Data = math.inf,
        weight: Data = 1.0,
        *,
        learn: Learn = (),
    ) -> None:
        super().__init__(
            weight,
            learn,
            {"function": function},
            lower=(lower, NOT_PLUS_INFINITY),
            upper=(upper, NOT_MINUS_INFINITY),
        )

    @staticmethod
    def _value(
        x: Tensor, lower: Tensor, upper: Tensor, function: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return torch.where((x < lower) | (x > upper), torch.inf, function(x.clamp(lower, upper)))
