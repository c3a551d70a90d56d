"""The ℓ2 and ℓ∞ norms of each pixel's differences along a graph, over all its channels."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from proxtorch._tensors.batch import total
from proxtorch.functional import project_l1_ball, project_l2_ball
from proxtorch.functional._groups import norm
from proxtorch.kernels import find_kernels
from proxtorch.linops import NonlocalDifferences, NonlocalGraph
from proxtorch.models._restoration.primal_dual import Norms

#: Of the (B, C, K, H, W) differences.
GROUP = (1, 2)


class GraphNorms(Norms):
    def __init__(self, lam: Tensor, graph: NonlocalGraph, is_linf: bool) -> None:
        self.lam, self.neighbours, self.is_linf = lam, graph.neighbours, is_linf
        self.operator = NonlocalDifferences(graph, root=not is_linf)
        self.count, self.extras = graph.weights.shape[1], (self.operator.scales,)

    def value(self, image: Tensor) -> Tensor:
        sizes = image.abs().amax(GROUP, keepdim=True) if self.is_linf else norm(image, GROUP)
        return total(self.lam[:, :, None] * sizes)

    def project(self, p: Tensor) -> Tensor:
        return (project_l1_ball if self.is_linf else project_l2_ball)(
            p, self.lam[:, :, None], GROUP
        )

    def kernel(self, u: Tensor) -> Callable[..., Any] | None:
        kernels = find_kernels("graph_norms", u, self.lam, self.neighbours, *self.extras)
        return kernels and kernels.step_maker(self.neighbours, len(u), self.is_linf)
