"""A graph on an image's pixels with K edges from each, and the operators along its edges."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, check_dense, check_floating
from proxtorch._runtime.context import is_readable
from proxtorch._tensors.batch import flat
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops._base import LinearOperator, Shape


@dataclass(frozen=True, eq=False)
class NonlocalGraph:
    """Two tensors of shape (B, K, H, W). With B = 1 it serves a batch of any size.

    Args:
        neighbours: Each pixel's K neighbours, as indices into the flattened image.
        weights: The edges' weights, which are not negative.

    Examples:
        >>> linops.NonlocalGraph.local(torch.rand(1, 3, 8, 8)).neighbours.shape
        torch.Size([1, 2, 8, 8])
    """

    #: Each neighbour's index, row·W + column. An unused edge leads to its own pixel.
    neighbours: Tensor
    #: Each edge's weight.
    weights: Tensor

    def __post_init__(self) -> None:
        check_floating("weights", self.weights)
        neighbours = self.neighbours
        if not isinstance(neighbours, Tensor) or neighbours.dtype not in (torch.int32, torch.int64):
            raise TypeError("neighbours must be a tensor of int32 or int64")
        check_dense("neighbours", neighbours)
        if (
            neighbours.ndim != 4
            or neighbours.shape != self.weights.shape
            or not neighbours.shape[1]
        ):
            raise ValueError(
                "neighbours and weights must share a shape (B, K, H, W), got "
                f"{tuple(neighbours.shape)} and {tuple(self.weights.shape)}"
            )
        NONNEGATIVE.check("weights", self.weights)

    @classmethod
    def local(cls, image: Tensor) -> Self:
        """The edges to each pixel's right and below it, with weight 1: plain total variation's."""
        height, width = image.shape[-2:]
        own = torch.arange(height * width, dtype=torch.int32, device=image.device).view(-1, width)
        right, below = own + (own % width < width - 1), own + width * (own < (height - 1) * width)
        neighbours = torch.stack([right, below])[None].int()
        return cls(neighbours, (neighbours != own).to(image.dtype))

    def _check_fits(self, image: Tensor) -> None:
        """Kernels rely on this, so it is checked at each use."""
        batch, _, height, width = self.neighbours.shape
        if image.ndim != 4 or image.shape[2:] != (height, width) or batch not in (1, len(image)):
            raise ValueError(
                f"graph is for {batch} images of size {height}×{width}, but the image has shape "
                f"{tuple(image.shape)}"
            )
        if batch and is_readable(self.neighbours):
            low, high = torch.aminmax(self.neighbours)
            if low < 0 or high >= height * width:
                raise ValueError(f"graph's neighbours must lie between 0 and {height * width - 1}")


class AlongEdges:
    """Moving values between (B, C, H, W) pixels and the far ends of their (B, C, K, H, W) edges."""

    def __init__(self, neighbours: Tensor) -> None:
        self.neighbours = neighbours

    @cached_property
    def _index(self) -> Tensor:
        return flat(self.neighbours).long()[:, None]

    def far_ends(self, x: Tensor) -> Tensor:
        if x.ndim != 4 or x.shape[2:] != self.neighbours.shape[2:]:
            raise ValueError(
                f"x must be (B, C, H, W) with the graph's size {tuple(self.neighbours.shape[2:])}, "
                f"got {tuple(x.shape)}"
            )
        index = self._index.expand(*x.shape[:2], -1)
        return x.flatten(2).gather(2, index).unflatten(2, self.neighbours.shape[1:])

    def onto_far_ends(self, y: Tensor) -> Tensor:
        zeros, index = y.new_zeros(*y.shape[:2], y.shape[3:].numel()), self._index
        total = zeros.scatter_add(2, index.expand(*y.shape[:2], -1), y.flatten(2))
        return total.unflatten(2, y.shape[3:])


class _OnGraph(LinearOperator):
    neighbours: Tensor
    _is_real = True

    def __init__(self, neighbours: Tensor, scales: Tensor) -> None:
        super().__init__()
        self.register_buffer("neighbours", neighbours)
        self._add_weights((), scales=(scales, NONNEGATIVE))

    def _scales(self, x: Tensor) -> Tensor:
        return self._like("scales", x)[:, None]

    def _degrees(self, sizes: Tensor) -> Tensor:
        return sizes.sum(2) + AlongEdges(self.neighbours).onto_far_ends(sizes)


class NonlocalDifferences(_OnGraph):
    """(B, C, H, W) to (B, C, K, H, W): each neighbour's difference from its pixel, weighted.

    The factor is the weight's square root, so that the squares carry the weight; or the weight
    itself, if not `root`.

    Args:
        graph: A `NonlocalGraph`.
        root: Whether the factor is the weight's square root.

    Examples:
        >>> z = torch.rand(1, 3, 8, 8)
        >>> linops.NonlocalDifferences(proxtorch.PatchSimilarity(0.1)(z))(z).shape
        torch.Size([1, 3, 14, 8, 8])
    """

    def __init__(self, graph: NonlocalGraph, *, root: bool = True) -> None:
        weights = graph.weights
        graph._check_fits(weights)
        super().__init__(graph.neighbours, _root(weights) if root else weights)

    def _arguments_now(self) -> dict[str, object]:
        return {"graph": NonlocalGraph(self.neighbours, self.scales), "root": False}

    def forward(self, x: Tensor) -> Tensor:
        return self._scales(x) * (AlongEdges(self.neighbours).far_ends(x) - x[:, :, None])

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        flows = self._scales(y) * y
        return AlongEdges(self.neighbours).onto_far_ends(flows) - flows.sum(2)

    def norm_bound(self, x: Tensor) -> Tensor:
        """The Laplacian's largest eigenvalue is at most twice the largest degree."""
        return _root(2 * flat(self._degrees(self._scales(x).square())).amax(1))

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * self._scales(x), self._degrees(self._scales(x))


class NonlocalPairs(_OnGraph):
    """(B, C, H, W) to (B, 2, C, K, H, W): each edge's own and far pixel, times its weight."""

    def __init__(self, graph: NonlocalGraph) -> None:
        super().__init__(graph.neighbours, graph.weights)

    def forward(self, x: Tensor) -> Tensor:
        scales = self._scales(x)
        return torch.stack(
            [scales * x[:, :, None], scales * AlongEdges(self.neighbours).far_ends(x)], 1
        )

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        own, far = (self._scales(y) * part for part in y.unbind(1))
        return own.sum(2) + AlongEdges(self.neighbours).onto_far_ends(far)

    def norm_bound(self, x: Tensor) -> Tensor:
        """LᵀL is diagonal, so this is exact."""
        return _root(flat(self._degrees(self._scales(x).square())).amax(1))


def _root(x: Tensor) -> Tensor:
    return torch.where(x == 0, 0, nonzero(x).sqrt())
