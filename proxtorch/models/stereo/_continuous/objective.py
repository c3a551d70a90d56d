"""Any linearised problem as a sum of terms, for the general splitting solvers.

The variable is (B, 2, H, W): u, and (v − 1)/`V_UNIT`, so that both move about as far.
"""

import torch
from torch import Tensor

from proxtorch import terms as T
from proxtorch._checks.arguments import FINITE, Number
from proxtorch._tensors.batch import per_sample
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import LinearOperator, Stack
from proxtorch.linops._base import Shape
from proxtorch.models.stereo._continuous.linearisation import Linearised
from proxtorch.models.stereo._continuous.priors import ON_ILLUMINATION, Prior

V_UNIT = 0.02
POWERS = {"l1": 1.0, "l3/2": 1.5, "l2": 2.0, "l4": 4.0}
#: Each divergence's φ″(1), but for I_α's.
BENDS = {"kl": 1.0, "jeffreys": 2.0, "hellinger": 0.5, "chi2": 2.0}
#: Added to both images inside a divergence, which black would otherwise make infinite.
BLACK = 0.01
_TYPICAL_MISFIT, _TYPICAL_BRIGHTNESS = 0.03, 0.4


def data_term(data: Linearised, name: str, alpha: float | None, by_rows: bool) -> T.Term:
    """`by_rows` gives each row a prox of its own, which leaves ΣLᵀL to the FFT."""
    gain, zeros = V_UNIT * data.gain, torch.zeros_like(data.gain)
    lit = data.lit + data.gain
    if name not in POWERS:
        mapped = Stack(_Mixing(zeros, gain), _Mixing(-data.slope, zeros))
        shift = -(torch.stack([lit, data.level], 1) + BLACK)
        return T.Translated(T.Divergence(name, alpha=alpha), shift) @ mapped
    power, target = T.Power(POWERS[name]), data.level - lit
    if not by_rows:
        return T.Translated(power, target) @ _Mixing(data.slope, gain)
    rows = zip(*(x.split(1, 1) for x in (data.slope, gain, target)), strict=True)
    return T.Sum(*(_OfRow(T.Translated(power, r), torch.cat([a, b], 1)) for a, b, r in rows))


def typical_force(name: str, alpha: float | None) -> float:
    """The data term's slope at a usual misfit, by which a step is divided."""
    if name in POWERS:
        return POWERS[name] * _TYPICAL_MISFIT ** (POWERS[name] - 1)
    bend = BENDS[name] if alpha is None else alpha * (1 - alpha)
    return bend * _TYPICAL_MISFIT / _TYPICAL_BRIGHTNESS


def pixel_terms(anchor: Tensor, start: Tensor, ranges: list[tuple[float, float]]) -> T.Term:
    """The ranges and the pull towards the start, which share one prox."""
    pairs = zip(ranges[0], ((end - 1) / V_UNIT for end in ranges[1]), strict=True)
    ends = torch.stack([start.new_full((), end) for pair in pairs for end in pair]).view(2, 2)
    on_u = (torch.nn.functional.pad(x, (0, 0, 0, 0, 0, 1)) for x in (anchor, start))
    return T.Box(*ends[..., None, None]) + T.Translated(T.Huber(1.0, next(on_u)), next(on_u))


def prior_terms(priors: list[Prior], like: Tensor) -> T.Term:
    def term(prior: Prior) -> T.Term:
        field = int(prior.name in ON_ILLUMINATION)
        return prior.term(like, V_UNIT if field else 1.0) @ _OnField(prior.operator, field)

    return T.Sum(*map(term, priors))


class _OnField(LinearOperator):
    def __init__(self, operator: LinearOperator, field: int) -> None:
        super().__init__()
        self.operator, self.field, self._basis = operator, field, operator._basis

    def forward(self, x: Tensor) -> Tensor:
        return self.operator._apply_to(x[:, self.field, None])

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return self._placed(self.operator._adjoint_of(y, None))

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound(x[:, :1])

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self.operator._absolute_sums(x[:, :1])
        return rows, self._placed(columns)

    def _placed(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, 0, 0, 0, self.field, 1 - self.field))


class _Mixing(LinearOperator):
    """(B, 2, H, W) to (B, M, H, W), by an M×2 matrix at each pixel."""

    matrix: Tensor

    def __init__(self, *columns: Tensor) -> None:
        super().__init__()
        self._add_weights((), matrix=(torch.stack(columns, 1), FINITE))

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.matrix[:, 0] * x[:, :1], self.matrix[:, 1], x[:, 1:])

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return (self.matrix * y[:, None]).sum(2)

    def norm_bound(self, x: Tensor) -> Tensor:
        return nonzero(per_sample(torch.amax, self.matrix.square().sum((1, 2))[:, None], x)).sqrt()

    def _absolute_sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.matrix.abs().sum(1), self.matrix.abs().sum(2)


class _OfRow(T.Term):
    """A separable term of ⟨row, x⟩ at each pixel, with the prox of the thesis's (3.35)."""

    row: Tensor

    def __init__(self, term: T.Term, row: Tensor) -> None:
        super().__init__()
        self.term = term
        self._declare((), row=(row, FINITE))

    def forward(self, x: Tensor) -> Tensor:
        return self.term((self.row * x).sum(1, keepdim=True))

    def prox(self, x: Tensor, gamma: Number = 1.0) -> Tensor:
        image, size = ((self.row * y).sum(1, keepdim=True) for y in (x, self.row))
        size = nonzero(size)
        return x + self.row * ((self.term.prox(image, gamma * size) - image) / size)
