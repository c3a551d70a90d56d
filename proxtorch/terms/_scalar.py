"""Convex sums over single elements."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._batch import per_sample, squared
from proxtorch._checks import (
    AT_LEAST_ONE,
    FINITE,
    NONNEGATIVE,
    NOT_MINUS_INFINITY,
    NOT_PLUS_INFINITY,
    POSITIVE,
    REAL_OR_COMPLEX,
)
from proxtorch._context import working_dtype
from proxtorch.terms._base import Data, Learn, Penalty


class Elementwise(Penalty):
    separable = True


def support(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """max(lower·x, upper·x), with inf·0 = 0."""
    slope = torch.where(x < 0, lower, torch.where(x > 0, upper, 0.0))
    return torch.where(slope.isinf(), torch.inf, slope.masked_fill(slope.isinf(), 0) * x)


class SquaredError(Elementwise):
    """weight/2·‖x − target‖². Composed with a linear operator, it still has a prox."""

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
    """weight·Σ|x|."""

    _of_magnitudes = True
    _prox = staticmethod(F.prox_l1)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return x.abs()


class Power(Elementwise):
    """weight·Σ|x|^p, for p ≥ 1."""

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
    """weight·Σ |x| + ridge·x²/2."""

    _of_magnitudes = True
    _prox = staticmethod(F.prox_elastic_net)

    def __init__(self, ridge: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, ridge=(ridge, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, ridge: Tensor) -> Tensor:
        return x.abs() + ridge * x.square() / 2


class IntervalSupport(Elementwise):
    """weight·Σ max(lower·x, upper·x)."""

    _prox = staticmethod(F.prox_interval_support)

    def __init__(self, lower: Data, upper: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(
            weight, learn, lower=(lower, NOT_PLUS_INFINITY), upper=(upper, NOT_MINUS_INFINITY)
        )

    @staticmethod
    def _value(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return support(x, lower, upper)


class QuadraticL1(Elementwise):
    """weight·Σ max(|x|, x²/(4·eps))."""

    _of_magnitudes = True
    _prox = staticmethod(F.prox_quadratic_l1)

    def __init__(self, eps: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, eps=(eps, POSITIVE))

    @staticmethod
    def _value(x: Tensor, eps: Tensor) -> Tensor:
        return torch.maximum(x.abs(), x.square() / (4 * eps))


class Huber(Elementwise):
    """weight·Σ of x²/2 up to |x| = delta, and delta·(|x| − delta/2) beyond."""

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
    """weight·Σ max(1 − x, 0)."""

    _prox = staticmethod(F.prox_hinge)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return torch.relu(1 - x)


class Logistic(Elementwise):
    """weight·Σ log(1 + exp(−x))."""

    _prox = staticmethod(F.prox_logistic)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(x)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return per_sample(torch.amax, self._like("weight", x) / 4, x)


class SquaredHinges(Elementwise):
    """weight/2·Σ Σₘ max(tauₘ·(nuₘ − x), 0)², with m along the last dimension of tau and nu."""

    _prox = staticmethod(F.prox_squared_hinges)

    def __init__(self, tau: Data, nu: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, tau=(tau, FINITE), nu=(nu, FINITE))

    @staticmethod
    def _value(x: Tensor, tau: Tensor, nu: Tensor) -> Tensor:
        return torch.relu(tau * (nu - x[..., None])).square().sum(-1) / 2


class ConvexFunction(Elementwise):
    """weight·Σ function(x) on [lower, upper], for your own convex elementwise function."""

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
