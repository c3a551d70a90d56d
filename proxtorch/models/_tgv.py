"""The total generalised variation layer."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from proxtorch._batch import flat
from proxtorch._checks import NONNEGATIVE, Number
from proxtorch._library import one_operation
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Differences, SymmetricGradient, Unknown
from proxtorch.linops._differences import WithinBorder
from proxtorch.models._noise import Law
from proxtorch.models._restoration.objective import data_and_range
from proxtorch.models._total_variation import TotalVariation
from proxtorch.solvers import ChambollePock, Result
from proxtorch.solvers._driver import Callback, Run, State
from proxtorch.terms import L1, GroupL2

# The primal step for lam = the image's spread, and the unit of w, chosen for speed on train400.
_STEP, _SLOPE = 0.03, 0.5


class TGV(TotalVariation):
    """Restores ramps as well as steps: L(Au) + lam·Σ ‖Du − w‖ + beta·Σ ‖Ew‖ is least in u and w.

    E is the `SymmetricGradient` of the slope w, so a plane costs nothing. The other options, and
    `for_noise`, are those of `TotalVariation`, for real z. The call also takes `beta=`.

    Example:
        >>> ramp = torch.linspace(0, 1, 8).expand(1, 1, 8, 8)
        >>> torch.allclose(proxtorch.TGV(0.1, 0.2, iterations=999)(ramp), ramp, atol=1e-3)
        True
    """

    _takes_complex = False
    _LAWS = (
        {"lam": Law(0.0748, 1.29, degree=1), "beta": Law(0.187, 1.29, degree=1)},
        {"lam": Law(0.0346, 1.58, degree=1), "beta": Law(0.0865, 1.58, degree=1)},
    )

    def __init__(
        self, lam: Number, beta: Number, *, learn: Iterable[str] = (), **options: Any
    ) -> None:
        learned = {learn} if isinstance(learn, str) else set(learn)
        super().__init__(lam, learn=learned - {"beta"}, **options)
        self._add_weights(learned & {"beta"}, beta=(beta, NONNEGATIVE))

    @one_operation
    def forward(self, z: Tensor, *, init: State | None = None, **given: Any) -> Tensor:
        return self._answer(self._prepare(z, **given), init)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
        **given: Any,
    ) -> Result:
        return self._result(self._prepare(z, **given), init, history, callback)

    def _prepare(
        self,
        z: Tensor,
        lam: Number | None = None,
        beta: Number | None = None,
        mask: Tensor | None = None,
    ) -> Run:
        seen = self._observe(z, mask, self.dims)
        lam, beta = self._weight_on(seen, "lam", lam), self._weight_on(seen, "beta", beta)
        group = (1,) * self.couple_channels + (2,) * self.isotropic
        first, second = (
            GroupL2(x[:, :, None], dim=group) if group else L1(x[:, :, None]) for x in (lam, beta)
        )
        u, w = Unknown("u"), _SLOPE / min(self.spacing) * Unknown("w")
        objective = (
            data_and_range(seen) @ u
            + first
            @ (Differences(self.dims, spacing=self.spacing) @ u - WithinBorder(self.dims) @ w)
            + second @ SymmetricGradient(self.dims, spacing=self.spacing) @ w
        )
        solver = ChambollePock(objective, iterations=self.iterations)
        balance = _STEP * seen.spread() * min(self.spacing) / nonzero(flat(lam).mean(1))
        run = solver._prepare(seen.start, {"u": seen.start}, {}, balance)
        return run._replace(answer=lambda state: self._image(seen, run.answer(state)["u"], z))
