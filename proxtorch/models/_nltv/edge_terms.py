"""The smooth penalties Φ(p, q) of an edge from p to q.

Each gives w·∂Φ/∂p, w·∂²Φ/∂p², w·∂Φ/∂q and w·∂²Φ/∂q².
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

EdgeTerm = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor, Tensor]]
#: From r = p/q to φ′, ψ = rφ′ − φ and rφ″, for a divergence q·φ(r).
_Slopes = Callable[[Tensor], tuple[Tensor, Tensor, Tensor | float]]


def _squared(p: Tensor, q: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return 2 * w * (p - q), 2 * w, -(2 * w * (p - q)), 2 * w


def _divergence(slopes: _Slopes) -> EdgeTerm:
    def edge(p: Tensor, q: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        r = p / q
        slope, psi, bend = slopes(r)
        curvature = w * bend / p
        return w * slope, curvature, -(w * psi), curvature * r * r

    return edge


def _i_alpha(r: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
    lower = torch.exp((alpha - 1) * torch.log(r))
    return alpha * (1 - lower), (1 - alpha) * (lower * r - 1), alpha * (1 - alpha) * lower


@cache
def edge_term(penalty: str, alpha: float | None) -> EdgeTerm:
    slopes: dict[str, _Slopes] = {
        "kl": lambda r: (torch.log(r), r - 1, 1.0),
        "jeffreys": lambda r: (torch.log(r) + (1 - 1 / r), torch.log(r) + (r - 1), 1 + 1 / r),
        "hellinger": lambda r: (1 - 1 / torch.sqrt(r), torch.sqrt(r) - 1, 0.5 / torch.sqrt(r)),
        "chi2": lambda r: (2 * (r - 1), r * r - 1, 2 * r),
        "i_alpha": lambda r: _i_alpha(r, alpha or 0.0),
    }
    return _squared if penalty == "squared" else _divergence(slopes[penalty])
