"""Each form of NLTV as a sum of terms, for the general splitting solvers."""

from torch import Tensor

from proxtorch import terms as T
from proxtorch.linops import NonlocalDifferences, NonlocalGraph
from proxtorch.linops._nonlocal import NonlocalPairs
from proxtorch.models._nltv.norms import GROUP


def regulariser(graph: NonlocalGraph, lam: Tensor, penalty: str, alpha: float | None) -> T.Term:
    lam = lam[:, :, None]
    if penalty == "l2":
        return T.GroupL2(lam, dim=GROUP) @ NonlocalDifferences(graph)
    if penalty == "linf":
        return T.Linf(lam, dim=GROUP) @ NonlocalDifferences(graph, root=False)
    if penalty == "squared":
        return T.SquaredError(0.0, 2 * lam) @ NonlocalDifferences(graph)
    # A divergence is homogeneous, so the weights can go inside it.
    return T.Divergence(penalty, lam[:, None], alpha=alpha) @ NonlocalPairs(graph)


def regularity_bound(graph: NonlocalGraph, bound: Tensor, penalty: str, splitting: str) -> T.Term:
    is_l2 = penalty == "l2"
    operator = NonlocalDifferences(graph, root=is_l2)
    if splitting == "epigraphical":
        return (
            T.BoundedSum((T.L2Epigraph if is_l2 else T.LinfEpigraph)(dim=GROUP), bound) @ operator
        )
    ball = T.L12Ball if is_l2 else T.L1InfBall
    return ball(bound.reshape(-1, 1, 1, 1, 1), dim=GROUP, group_dim=(3, 4)) @ operator
