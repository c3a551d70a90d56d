"""The edge penalties R(e) of Mumford-Shah."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.functional import prox_l0, prox_l1, prox_quadratic_l1
from proxtorch.linops._stencils import gradient


class Penalty(NamedTuple):
    #: (e, eps) to R at each edge.
    value: Callable[[Tensor, float], Tensor]
    #: (e, gamma, eps) to the prox of R's separable part.
    prox: Callable[[Tensor, Tensor, float], Tensor]
    #: Whether R also has the term eps·|De|², which is linearised.
    diffuses: bool = False


PENALTIES = {
    "quadratic_l1": Penalty(
        lambda e, eps: torch.maximum(e.abs(), e.square() / (4 * eps)), prox_quadratic_l1
    ),
    "l1": Penalty(lambda e, eps: e.abs(), lambda e, gamma, eps: prox_l1(e, gamma)),
    "l0": Penalty(lambda e, eps: (e != 0).to(e.dtype), lambda e, gamma, eps: prox_l0(e, gamma)),
    "ambrosio_tortorelli": Penalty(
        lambda e, eps: eps * gradient(e).square().sum(-3) + e.square() / (4 * eps),
        lambda e, gamma, eps: e / (1 + gamma / (2 * eps)),
        diffuses=True,
    ),
}
