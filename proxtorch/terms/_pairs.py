"""Functions of two variables p and q, which a tensor holds side by side along `dim`."""

from typing import Any

import torch
from torch import Tensor

from proxtorch import functional as F
from proxtorch._checks.arguments import FINITE, Number
from proxtorch._tensors.batch import total
from proxtorch.functional._divergences import check_kind, divergence
from proxtorch.functional._groups import resolve
from proxtorch.terms._base import Data, Learn, Penalty, Term


def _halves(x: Tensor, dim: int) -> tuple[Tensor, ...]:
    resolve(dim, x)
    if x.shape[dim] != 2:
        raise ValueError(
            f"x must have size 2 along dim={dim}, for p and q; got {tuple(x.shape)}. Pair them "
            "with torch.stack, or with linops.Stack"
        )
    return x.chunk(2, dim)


def _check_shared(gamma: Tensor, x: Tensor, dim: int) -> None:
    (dim,) = resolve(dim, x)
    if -dim <= gamma.ndim and gamma.shape[dim] != 1:
        raise ValueError("gamma and weight must be the same for p and q: size 1 along dim")


class Divergence(Penalty):
    """weight·Σ Φ(p, q), for a `kind` of `proxtorch.functional.prox_divergence`.

    D(Ax + u, Bx + v) is `Translated(Divergence(kind), -torch.stack([u, v], 1)) @ Stack(A, B)`.

    Args:
        kind: `"kl"`, `"jeffreys"`, `"hellinger"`, `"chi2"`, `"renyi"` or `"i_alpha"`.
        weight: A factor that is not negative, and broadcasts to p.
        alpha: The order α of `"renyi"` and `"i_alpha"`, as a Python number.
        kappa: For `"kl"`, the weight of q − p.
        dim: The dimension, of size 2, along which x holds p and q.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Divergence("chi2")(torch.tensor([[3.0, 1.0]]))
        tensor([4.])
    """

    def __init__(
        self,
        kind: str,
        weight: Data = 1.0,
        *,
        alpha: float | None = None,
        kappa: Data | None = None,
        dim: int = 1,
        learn: Learn = (),
    ) -> None:
        check_kind(kind, alpha, kappa)
        tilt = {} if kappa is None else {"kappa": (kappa, FINITE)}
        super().__init__(weight, learn, {"kind": kind, "alpha": alpha, "dim": dim}, **tilt)

    @staticmethod
    def _value(x: Tensor, kind: str, alpha: float | None, dim: int, kappa: Number = 1.0) -> Tensor:
        p, q = _halves(x, dim)
        return divergence(p, q, kind, alpha) + (kappa - 1) * (q - p)

    @staticmethod
    def _prox(x: Tensor, gamma: Tensor, dim: int, **options: Any) -> Tensor:
        p, q = _halves(x, dim)
        _check_shared(gamma, x, dim)
        return torch.cat(F.prox_divergence(p, q, gamma, **options), resolve(dim, x)[0])


class NonnegativeDifference(Term):
    """term(p − q) over p, q ≥ 0, for an even, convex and separable term.

    Args:
        term: The function of p − q.
        dim: The dimension, of size 2, along which x holds p and q.

    Examples:
        >>> terms.NonnegativeDifference(terms.L1()).prox(torch.tensor([[3.0, 0.0]]))
        tensor([[2., 1.]])
    """

    def __init__(self, term: Term, *, dim: int = 1) -> None:
        super().__init__()
        if not (term.separable and term.convex):
            raise ValueError(
                f"term must be convex and separable, which {type(term).__name__} is not"
            )
        self.term, self.dim = term, dim

    def forward(self, x: Tensor) -> Tensor:
        self._is_by_magnitudes(x)
        p, q = _halves(x, self.dim)
        return self.term(p - q).masked_fill(total(x < 0) > 0, torch.inf)

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        p, q = _halves(x, self.dim)
        return torch.cat(F.prox_nonnegative_difference(p, q, gamma, self.term.prox), self.dim)
