"""Total variation on a graph."""

from torch import Tensor

from proxtorch._weights.description import arguments_of
from proxtorch.linops import GraphDifferences
from proxtorch.terms._base import Data, Learn
from proxtorch.terms._composed import Composed
from proxtorch.terms._norms import GroupL2
from proxtorch.terms._scalar import L1


class GraphTV(Composed):
    """weight·Σ |x[j] − x[i]| over a graph's edges (i, j), with the nodes along x's last dimension.

    It has no prox of its own, so minimise it with `ChambollePock`, `CondatVu` or `ADMM`.

    Args:
        edges: Integers of shape (E, 2).
        nodes: How many there are.
        weight: One number, or (E,) for one an edge.
        dim: A dimension of features, whose differences then share one Euclidean norm.
        learn: `("weight",)` makes it trainable.

    Examples:
        >>> triangle = terms.GraphTV(torch.tensor([[0, 1], [1, 2], [2, 0]]), 3, 0.5)
        >>> triangle(torch.tensor([[0.0, 1.0, 3.0]]))
        tensor([3.])
    """

    def __init__(
        self,
        edges: Tensor,
        nodes: int,
        weight: Data = 1.0,
        *,
        dim: int | None = None,
        learn: Learn = (),
    ) -> None:
        size = L1(weight, learn=learn) if dim is None else GroupL2(weight, dim=dim, learn=learn)
        super().__init__(size, GraphDifferences(edges, nodes))

    def _arguments_now(self) -> dict[str, object]:
        return arguments_of(self.term) | {
            "edges": self.operator.edges,
            "nodes": self.operator.nodes,
        }
