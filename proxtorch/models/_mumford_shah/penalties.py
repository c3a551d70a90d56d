"""The edge penalties R(e) of Mumford-Shah."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.linops._stencils import gradient


class Penalty(NamedTuple):
    #: (e, eps) to R at each edge.
    value: Callable[[Tensor, float], Tensor]
    #: (pull, stiffness, lam, eps) to the e that minimises stiffness/2·e² − pull·e + lam·R(e), for
    #: R's separable part. Only a penalty that diffuses meets a negative pull.
    minimiser: Callable[[Tensor, Tensor, Tensor, float], Tensor]
    #: Whether R also has the term eps·|De|², which is linearised.
    diffuses: bool = False


def _excess(pull: Tensor, lam: Tensor) -> Tensor:
    excess = pull - lam
    return torch.where(excess < 0, 0.0, excess)


def _quadratic_l1(pull: Tensor, stiffness: Tensor, lam: Tensor, eps: float) -> Tensor:
    """The three pieces share one division, which is the dearest part of a step."""
    excess, corner = _excess(pull, lam), 4 * eps * stiffness
    is_quadratic = excess > corner + lam
    numerator = torch.where(is_quadratic, pull, torch.where(excess > corner, corner, excess))
    return numerator / (stiffness + torch.where(is_quadratic, lam / (2 * eps), 0.0))


def _l0(pull: Tensor, stiffness: Tensor, lam: Tensor, eps: float) -> Tensor:
    free = pull / stiffness
    # A learned lam gets a gradient of zero, as DistributedDataParallel refuses a missing one.
    return torch.where((free * pull <= 2 * lam) & (lam > 0), 0 * lam, free)


PENALTIES = {
    "quadratic_l1": Penalty(
        lambda e, eps: torch.maximum(e.abs(), e.square() / (4 * eps)), _quadratic_l1
    ),
    "l1": Penalty(
        lambda e, eps: e.abs(), lambda pull, stiffness, lam, eps: _excess(pull, lam) / stiffness
    ),
    "l0": Penalty(lambda e, eps: (e != 0).to(e.dtype), _l0),
    "ambrosio_tortorelli": Penalty(
        lambda e, eps: eps * gradient(e).square().sum(-3) + e.square() / (4 * eps),
        lambda pull, stiffness, lam, eps: pull / (stiffness + lam / (2 * eps)),
        diffuses=True,
    ),
}
