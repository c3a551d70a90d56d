"""Each form of NLTV as a sum of terms, for the general splitting solvers."""

from torch import Tensor

from proxtorch import terms as T
from proxtorch._batch import lead
from proxtorch.linops import Diagonal, NonlocalDifferences, NonlocalGraph
from proxtorch.linops._nonlocal import NonlocalPairs
from proxtorch.models._nltv.norms import GROUP
from proxtorch.models._restoration.observation import NoiseBall, Observation


def data_and_range(seen: Observation) -> T.Term:
    if isinstance(seen, NoiseBall):
        ball = T.L2Ball(lead(seen.radius, seen.z), dim=(1, 2, 3))
        data = T.Translated(ball, seen.z) @ Diagonal(seen.known)
    else:
        data = T.SquaredError(seen.z, seen.known)
    return (data if seen.operator is None else data @ seen.operator) + T.Box(seen.low, seen.high)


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
