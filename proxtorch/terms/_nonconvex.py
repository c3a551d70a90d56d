"""Nonconvex sums over single elements."""

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE
from proxtorch.functional._nonconvex import ABOVE_TWO
from proxtorch.terms._base import Data, Learn
from proxtorch.terms._scalar import Elementwise


class L0(Elementwise):
    """weight times the number of nonzero elements.

    Args:
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.L0().prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-2.,  0.,  3.]])
    """

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_l0)

    def __init__(self, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn)

    @staticmethod
    def _value(x: Tensor) -> Tensor:
        return x.abs().sign()


class TruncatedQuadratic(Elementwise):
    """weight·Σ min(x², delta²).

    Args:
        delta: A number that is not negative, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.TruncatedQuadratic(delta=1.5).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-0.6667,  0.0833,  3.0000]])
    """

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_truncated_quadratic)

    def __init__(self, delta: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, delta=(delta, NONNEGATIVE))

    @staticmethod
    def _value(x: Tensor, delta: Tensor) -> Tensor:
        return torch.minimum(x.square(), delta.square())


class MCP(Elementwise):
    """The minimax concave penalty: weight·Σ of lam·|x| − x²/(2a) up to a·lam, then constant.

    Args:
        lam: A number that is not negative, or such a tensor that broadcasts to x.
        a: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.MCP(lam=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.5000,  0.0000,  3.0000]])
    """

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
    """weight·Σ of a penalty whose slope is lam up to lam, and falls linearly to 0 at a·lam.

    Args:
        lam: A number that is not negative, or such a tensor that broadcasts to x.
        a: A number that is above 2, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.SCAD(lam=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.0000,  0.0000,  2.5882]])
    """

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
    """weight·Σ log(1 + |x|/eps).

    Args:
        eps: A positive number, or such a tensor that broadcasts to x.
        weight: A factor that is not negative: a number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.LogSum(eps=1.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.6180,  0.0000,  2.7321]])
    """

    _of_magnitudes = True
    convex = False
    _prox = staticmethod(F.prox_log_sum)

    def __init__(self, eps: Data, weight: Data = 1.0, *, learn: Learn = ()) -> None:
        super().__init__(weight, learn, eps=(eps, POSITIVE))

    @staticmethod
    def _value(x: Tensor, eps: Tensor) -> Tensor:
        return torch.log1p(x.abs() / eps)
