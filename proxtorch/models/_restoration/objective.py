"""An observation as terms, for a model that a general splitting solver runs."""

from proxtorch import terms as T
from proxtorch._tensors.batch import lead
from proxtorch.linops import Diagonal
from proxtorch.models._restoration.observation import NoiseBall, Observation


def data_and_range(seen: Observation) -> T.Term:
    data: T.Term
    if isinstance(seen, NoiseBall):
        ball = T.L2Ball(lead(seen.radius, seen.z), dim=(1, 2, 3))
        data = T.Translated(ball, seen.z) @ Diagonal(seen.known)
    elif seen.data_term == "poisson":
        data = T.Poisson(seen.z, seen.known)
    elif seen.data_term == "l1":
        data = T.Translated(T.L1(seen.known), seen.z)
    else:
        data = T.SquaredError(seen.z, seen.known)
    return (data if seen.operator is None else data @ seen.operator) + T.Box(seen.low, seen.high)
