"""Several unknowns, and the one real tensor in which a solver holds them all."""

import math
from collections.abc import Mapping
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._tensors.batch import from_pairs, to_pairs
from proxtorch.linops._base import PIXELS, LinearOperator, Shape


class Unknown(LinearOperator):
    """One of an objective's several unknowns. Write it where the formula has that letter.

    The solver then returns a dict by name, and takes one as `start`. It finds each unknown's shape
    from the term that holds `INPUT`, and from what the unknown is added to.

    Args:
        name: Its key in the solver's result, and in `start`.

    Examples:
        >>> low, sparse = linops.Unknown("low"), linops.Unknown("sparse")
        >>> fit = terms.SquaredError(terms.INPUT) @ (low + sparse)
        >>> objective = fit + terms.Nuclear(0.5) @ low + terms.L1(0.1) @ sparse
        >>> solvers.FISTA(objective)(torch.rand(2, 8, 9))["sparse"].shape
        torch.Size([2, 8, 9])
    """

    _selects = True

    def __init__(self, name: str) -> None:
        super().__init__()
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a string that is not empty, got {name!r}")
        self.name = name

    def forward(self, x: Mapping[str, Tensor]) -> Tensor:
        if not isinstance(x, Mapping) or self.name not in x:
            raise TypeError(
                f"an objective with Unknown({self.name!r}) takes a dict with that key, and each "
                "operator in it must end with an Unknown"
            )
        return x[self.name]

    def extra_repr(self) -> str:
        return repr(self.name)


class Part(LinearOperator):
    """From the tensor that holds all unknowns to the one that has the places `span` in `dim`."""

    _basis, _selects = PIXELS, True

    def __init__(self, name: str, sample: Shape, whole: Shape, dim: int, span: range) -> None:
        super().__init__()
        self.name, self.sample, self.whole = name, tuple(sample), tuple(whole)
        self.dim, self.span = dim, span

    def forward(self, x: Tensor) -> Tensor:
        return x.narrow(self.dim, self.span.start, len(self.span)).reshape(len(x), *self.sample)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        ends = self.span.start, self.whole[self.dim - 1] - self.span.stop
        return pad(self.as_block(y), (0, 0) * (len(self.whole) - self.dim) + ends)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.new_ones(1)

    def _frame_bound(self, x: Tensor) -> Tensor:
        return x.new_ones(1)

    def as_block(self, y: Tensor) -> Tensor:
        before, after = self.whole[: self.dim - 1], self.whole[self.dim :]
        return y.reshape(len(y), *before, len(self.span), *after)

    def replaced(self, x: Tensor, y: Tensor) -> Tensor:
        """x, with y for this unknown."""
        ends = (0, self.span.start), (self.span.stop, x.shape[self.dim])
        before, after = ([x.narrow(self.dim, a, b - a)] if a < b else [] for a, b in ends)
        return torch.cat([*before, self.as_block(y), *after], self.dim)


class Layout:
    """The unknowns lie side by side along one dimension, between those that they all share.

    So an image and a vector field on it become a few planes, which one kernel can take together.
    """

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self.values = values
        shapes = [tuple(_in_pairs(x).shape[1:]) for x in values.values()]
        leading = _shared(shapes) if len(set(shapes)) > 1 else ()
        trailing = _shared([shape[len(leading) :][::-1] for shape in shapes])[::-1]
        sizes = [math.prod(s[len(leading) : len(s) - len(trailing)]) for s in shapes]
        whole, dim = (*leading, sum(sizes), *trailing), 1 + len(leading)
        places = zip(values, shapes, sizes, accumulate(sizes), strict=True)
        self.parts = {
            name: Part(name, shape, whole, dim, range(end - size, end))
            for name, shape, size, end in places
        }

    def packed(self) -> Tensor:
        blocks = [part.as_block(_in_pairs(self.values[name])) for name, part in self.parts.items()]
        return torch.cat(blocks, next(iter(self.parts.values())).dim)

    def unpacked(self, x: Tensor) -> dict[str, Tensor]:
        return {
            name: from_pairs(part(x)) if self.values[name].is_complex() else part(x).contiguous()
            for name, part in self.parts.items()
        }


def _in_pairs(x: Tensor) -> Tensor:
    return to_pairs(x) if x.is_complex() else x


def _shared(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The sizes that all of them start with."""
    differing = (k for k, sizes in enumerate(zip(*shapes, strict=False)) if len(set(sizes)) > 1)
    return shapes[0][: next(differing, min(map(len, shapes)))]
