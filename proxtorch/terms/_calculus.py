"""Rules that make a term with a known prox from another."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from proxtorch._checks.arguments import FINITE, NONNEGATIVE, POSITIVE, REAL_OR_COMPLEX, Number
from proxtorch._runtime.context import is_readable, widened
from proxtorch._tensors.batch import (
    inner,
    is_per_sample,
    lead,
    length,
    per_sample,
    ratio,
    squared,
    total,
)
from proxtorch.compiler import is_traced, stage
from proxtorch.functional._rounding import without_residue
from proxtorch.kernels._pointwise import nonzero
from proxtorch.terms._base import ConvexSet, Data, Learn, Map, Term, check_input


class Derived(Term):
    def __init__(self, term: Term) -> None:
        super().__init__()
        if not isinstance(term, Term):
            raise TypeError(f"term must be a proxtorch.terms.Term, got {type(term).__name__}")
        self.term, self.convex, self.separable = term, term.convex, term.separable

    prox = Term._prox_by_map

    def _has_prox(self, x: Tensor) -> bool:
        return self.term._has_prox(x)


def _times(factor: Tensor, constant: Tensor | None) -> Tensor | None:
    return None if constant is None else factor * constant


class Scaled(Derived):
    """weight·f(x), with one weight or one a sample; also written `weight * f`.

    Args:
        term: The term f.
        weight: A factor that is not negative: one number, or (B,).
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Scaled(terms.L1(), 2.0)(torch.tensor([[3.0, -4.0]]))
        tensor([14.])
    """

    def __init__(self, term: Term, weight: Data, *, learn: Learn = ()) -> None:
        super().__init__(term)
        self._declare(learn, weight=(weight, NONNEGATIVE))

    def _factor(self, x: Tensor) -> Tensor:
        """The weight, shape (1,) or (B,)."""
        weight = self._like("weight", x)
        if weight.numel() != 1 and (weight.shape[1:].numel() != 1 or len(weight) != len(x)):
            raise ValueError(
                f"a weight that multiplies a whole term must be one number or {len(x)}, one a "
                f"sample; got shape {tuple(weight.shape)}. Pass a map as the term's own weight="
            )
        return weight.reshape(-1)

    def forward(self, x: Tensor) -> Tensor:
        value = self.term(x)
        return torch.where(
            value.isinf(), value, self._factor(value) * value.nan_to_num(torch.nan, 0)
        )

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        return self.term._prox_map(x, gamma * lead(self._factor(x), x))

    def gradient(self, x: Tensor) -> Tensor:
        return lead(self._factor(x), x) * self.term._gradient_at(x)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return _times(self._factor(x), self.term.lipschitz(x))

    def _strong_convexity(self, x: Tensor) -> Tensor | None:
        return _times(self._factor(x), self.term._strong_convexity(x))


class Translated(Derived):
    """f(x − shift).

    Args:
        term: The term f.
        shift: A number, or a tensor that broadcasts to x; often `INPUT`.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Translated(terms.L1(), 3.0)(torch.tensor([[3.0, -4.0]]))
        tensor([7.])
    """

    def __init__(self, term: Term, shift: Data, *, learn: Learn = ()) -> None:
        super().__init__(term)
        self._declare(learn, shift=(shift, REAL_OR_COMPLEX))

    def forward(self, x: Tensor) -> Tensor:
        shift = self._like("shift", x)
        if isinstance(self.term, ConvexSet):  # x was rounded at its own size, not at the set's
            return self.term._indicator(x - shift, torch.finfo(x.dtype).eps * x.abs())
        return self.term(x - shift)

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        shift, prox = self._like("shift", x), self.term._prox_map(x, gamma)
        return lambda v: shift + prox(v - shift)

    def gradient(self, x: Tensor) -> Tensor:
        return self.term._gradient_at(x - self._like("shift", x))

    def lipschitz(self, x: Tensor) -> Tensor | None:
        return self.term.lipschitz(x)

    def _strong_convexity(self, x: Tensor) -> Tensor | None:
        return self.term._strong_convexity(x)


class Dilated(Derived):
    """f(factor·x), for a nonzero factor: one a sample, or one an element if f is separable.

    Args:
        term: The term f.
        factor: A number, or a tensor that broadcasts to x.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Dilated(terms.Box(0.0, 1.0), 2.0).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.0000, 0.2500, 0.5000]])
    """

    def __init__(self, term: Term, factor: Number, *, learn: Learn = ()) -> None:
        super().__init__(term)
        self._declare(learn, factor=(factor, FINITE))
        is_zero = factor == 0
        if (is_readable(is_zero) and is_zero.any()) if isinstance(is_zero, Tensor) else is_zero:
            raise ValueError("factor must not be zero")

    def forward(self, x: Tensor) -> Tensor:
        return self.term(self._like("factor", x) * x)

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        factor = self._like("factor", x)
        if not self.separable and not is_per_sample(factor, x):
            raise NotImplementedError(self._refusal())
        prox = self.term._prox_map(x, gamma * factor.square())
        return lambda v: prox(factor * v) / factor

    def lipschitz(self, x: Tensor) -> Tensor | None:
        steepest = per_sample(torch.amax, self._like("factor", x).square(), x)
        return _times(steepest, self.term.lipschitz(x))


class Reflected(Dilated):
    """f(−x).

    Args:
        term: The term f.

    Examples:
        >>> terms.Reflected(terms.Hinge())(torch.tensor([[3.0, -4.0]]))
        tensor([4.])
    """

    def __init__(self, term: Term) -> None:
        super().__init__(term, -1.0)


class Perturbed(Derived):
    """f(x) + ⟨linear, x⟩ + quadratic/2·‖x‖².

    Args:
        term: The term f.
        linear: A number, or a tensor that broadcasts to x.
        quadratic: A weight that is not negative.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.Perturbed(terms.L1(), quadratic=1.0).prox(torch.tensor([[3.0, -4.0]]))
        tensor([[ 1.0000, -1.5000]])
    """

    def __init__(
        self, term: Term, linear: Data = 0.0, quadratic: Data = 0.0, *, learn: Learn = ()
    ) -> None:
        super().__init__(term)
        self._declare(learn, linear=(linear, REAL_OR_COMPLEX), quadratic=(quadratic, NONNEGATIVE))

    def forward(self, x: Tensor) -> Tensor:
        slope = self._like("linear", x) + self._like("quadratic", x) * x / 2
        return self.term(x) + inner(slope, x)

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        return perturbed_prox(
            self.term, x, gamma, self._like("linear", x), self._like("quadratic", x)
        )

    def lipschitz(self, x: Tensor) -> Tensor | None:
        own = self.term.lipschitz(x)
        return None if own is None else own + per_sample(torch.amax, self._like("quadratic", x), x)

    def _strong_convexity(self, x: Tensor) -> Tensor | None:
        return per_sample(torch.amin, self._like("quadratic", x), x)


def perturbed_prox(term: Term, x: Tensor, gamma: Number, linear: Tensor, quadratic: Tensor) -> Map:
    if not (term.separable or is_per_sample(quadratic, x)):
        raise NotImplementedError(term._refusal().replace("for this", "for a weight map plus this"))
    shrink = 1 / (1 + gamma * quadratic)
    prox, shift = term._prox_map(x, gamma * shrink), gamma * linear
    return lambda v: prox((v - shift) * shrink)


class MoreauEnvelope(Derived):
    """min over u of f(u) + ‖u − x‖²/(2·smoothing): a smooth version of a convex f.

    Args:
        term: The term f.
        smoothing: A positive number. The gradient's Lipschitz constant is its inverse.
        learn: The names of the parameters to train.

    Examples:
        >>> terms.MoreauEnvelope(terms.L1(), 1.0).gradient(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.0000,  0.2500,  1.0000]])
    """

    def __init__(self, term: Term, smoothing: Data, *, learn: Learn = ()) -> None:
        super().__init__(_convex(term))
        self._declare(learn, smoothing=(smoothing, POSITIVE))

    def forward(self, x: Tensor) -> Tensor:
        smoothing = self._like("smoothing", x)
        u = self.term.prox(x, smoothing)
        return self.term(u) + total(squared(u - x) / (2 * smoothing))

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        both = gamma + self._like("smoothing", x)
        prox = self.term._prox_map(x, both)
        return lambda v: v + gamma / both * (prox(v) - v)

    def gradient(self, x: Tensor) -> Tensor:
        smoothing = self._like("smoothing", x)
        return (x - stage(self.term.prox, x, smoothing, like=x)) / smoothing

    def lipschitz(self, x: Tensor) -> Tensor:
        return per_sample(torch.amax, 1 / self._like("smoothing", x), x)


class Conjugate(Derived):
    """f*(x) = sup over u of ⟨x, u⟩ − f(u), for a convex f.

    Its prox is exact. Its value comes from f's prox with a very long step, in float64, and has
    about six correct digits at any scale. A point within 1e-4 of its own length from the domain
    counts as inside.

    Args:
        term: The term f.

    Examples:
        >>> terms.Conjugate(terms.L1()).prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[-1.0000,  0.2500,  1.0000]])
    """

    # The maximiser is exact for a point this near to x. Nearer, the long step's rounding shows.
    _NEAR, _INSIDE = 1e-7, 1e-4
    # The step times ‖x‖ lies between these powers of ten, and is found to half a power.
    _DECADES, _HALVINGS = (-24.0, 40.0), 7

    def __init__(self, term: Term) -> None:
        super().__init__(_convex(term))

    def forward(self, x: Tensor) -> Tensor:
        check_input(x)
        y = widened(x)
        with torch.no_grad():
            step, distance = self._long_step(y)
        u = self.term.prox(y.detach() * step, step)
        if isinstance(self.term, ConvexSet):  # its parameters act only through the maximiser
            value = inner(y, u)
        else:
            value = inner(y, u.detach()) - self.term(u.detach())
        outside = distance > max(self._INSIDE, torch.finfo(x.dtype).eps ** 0.75)
        return value.masked_fill(outside, torch.inf).to(x.real.dtype)

    def _long_step(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The shortest step that is long enough, and y's relative distance from the domain.

        u = prox(t·y, t) is the maximiser for the point y − u/t. As t grows that point tends to the
        nearest one in the domain, but u loses digits, so each sample needs a t of its own.
        """
        size, limits = length(y), torch.finfo(y.dtype)

        def step(decade: Tensor) -> Tensor:
            return lead(10**decade / nonzero(size), y)

        def distance(decade: Tensor) -> Tensor:
            t = step(decade)
            return ratio(length(self.term.prox(t * y, t) / t), nonzero(size))

        furthest = math.log10(limits.max) / 3
        low, high = (
            torch.full_like(size, min(max(end, -furthest), furthest)) for end in self._DECADES
        )
        least = distance(high)
        enough = (2 * least).clamp_min(max(self._NEAR, limits.eps**0.5))
        for _ in range(self._HALVINGS):
            middle = (low + high) / 2
            # At zero the step multiplies nothing, so the longest is best.
            is_long = (distance(middle) <= enough) & (size > 0)
            low, high = torch.where(is_long, low, middle), torch.where(is_long, middle, high)
        return step(high), least

    def _prox_map(self, x: Tensor, gamma: Number) -> Map:
        def prox(v: Tensor) -> Tensor:
            # Moreau's identity cancels, and in float32 a far point would land outside the domain.
            wide = widened(v)
            u = stage(self.term.prox_conjugate, wide, gamma, like=wide)
            # Within a step, a look at the whole sample would end the kernel.
            dims = () if is_traced(v) else tuple(range(1, v.ndim))
            return without_residue(u, wide, dims).to(v.dtype)

        return prox

    def prox_conjugate(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        return self.term.prox(x, gamma)


class SupportFunction(Conjugate):
    """sup of ⟨x, u⟩ over u in a convex set.

    Args:
        of: A `ConvexSet`.

    Examples:
        >>> terms.SupportFunction(terms.L2Ball(2.5)).prox(torch.tensor([[3.0, -4.0]]))
        tensor([[ 1.5000, -2.0000]])
    """

    def __init__(self, of: ConvexSet) -> None:
        if not isinstance(of, ConvexSet):
            raise TypeError(f"of must be a ConvexSet, got {type(of).__name__}")
        super().__init__(of)

    def _arguments_now(self) -> dict[str, object]:
        return {"of": self.term}


def _convex(term: Term) -> Term:
    if isinstance(term, Term) and not term.convex:
        raise ValueError(f"term must be convex, which {type(term).__name__} is not")
    return term


class SeparableSum(Term):
    """f₁(x₁) + f₂(x₂) + …, where x is split along `dim` into blocks of the given sizes.

    Args:
        terms: One term for each block.
        sizes: The blocks' sizes, which add up to x's.
        dim: The dimension that is split.

    Examples:
        >>> term = terms.SeparableSum([terms.Box(0.0), terms.L1()], [2, 1])
        >>> term.prox(torch.tensor([[-2.0, 0.25, 3.0]]))
        tensor([[0.0000, 0.2500, 2.0000]])
    """

    def __init__(self, terms: Sequence[Term], sizes: Sequence[int], *, dim: int = -1) -> None:
        super().__init__()
        if len(terms) != len(sizes) or not terms:
            raise ValueError(
                f"terms and sizes must be equally long, got {len(terms)} and {len(sizes)}"
            )
        self.terms, self.sizes, self.dim = nn.ModuleList(terms), list(sizes), dim
        self.convex = all(term.convex for term in terms)

    def _blocks(self, x: Tensor) -> list[tuple[Term, Tensor]]:
        if x.shape[self.dim] != sum(self.sizes):
            raise ValueError(
                f"sizes sum to {sum(self.sizes)}, but x has {x.shape[self.dim]} along dim"
            )
        terms: list[Any] = list(self.terms)
        return list(zip(terms, x.split(self.sizes, self.dim), strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([term(block) for term, block in self._blocks(x)]).sum(0)

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        return torch.cat([term.prox(block, gamma) for term, block in self._blocks(x)], self.dim)

    def lipschitz(self, x: Tensor) -> Tensor | None:
        constants = [term.lipschitz(block) for term, block in self._blocks(x)]
        known = [constant for constant in constants if constant is not None]
        return reduce(torch.maximum, known) if len(known) == len(constants) else None

    def _has_prox(self, x: Tensor) -> bool:
        return all(term._has_prox(block) for term, block in self._blocks(x))
