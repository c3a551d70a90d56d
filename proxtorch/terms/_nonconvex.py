"""Nonconvex sums over single elements."""

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks import NONNEGATIVE, POSITIVE
from proxtorch.functional._nonconvex import ABOVE_TWO
from proxtorch.terms._base import Data, Learn
from proxtorch.terms._scalar import Elementwise


class L0(Elementwise):
    """weight times the number of nonzero elements."""

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_l0)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return x.abs().sign()


class TruncatedQuadratic(Elementwise):
    """weight·Σ min(x², delta²)."""

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_truncated_quadratic)

    def __init__(self, delta: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, delta=(delta, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, delta: Tensor) -> Tensor:
        return torch.minimum(x.square(), delta.square())


class MCP(Elementwise):
    """The minimax concave penalty: weight·Σ of lam·|x| − x²/(2a) up to a·lam, then constant."""

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_mcp)

    def __init__(self, lam: Data, a: Data = 3.0, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, lam=(lam, NONNEGATIVE), a=(a, POSITIVE))

    @staticmethod
    def _value(x: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        size = torch.minimum(x.abs(), a * lam)
        return size * (lam - size / (2 * a))


class SCAD(Elementwise):
    """weight·Σ of a penalty whose slope is lam up to lam, and falls linearly to 0 at a·lam."""

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_scad)

    def __init__(self, lam: Data, a: Data = 3.7, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, lam=(lam, NONNEGATIVE), a=(a, ABOVE_TWO))

    @staticmethod
    def _value(x: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        size = torch.minimum(x.abs(), a * lam)
        return lam * size - torch.relu(size - lam).square() / (2 * (a - 1))


class LogSum(Elementwise):
    """weight·Σ log(1 + |x|/eps)."""

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_log_sum)

    def __init__(self, eps: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, eps=(eps, POSITIVE))

    @staticmethod
    def _value(x: Tensor, eps: Tensor) -> Tensor:
        return torch.log1p(x.abs() / eps)
