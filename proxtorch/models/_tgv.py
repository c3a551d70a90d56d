"""The total generalised variation layer."""

from typing import Unpack

from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._library.operation import one_operation
from proxtorch._runtime.extending import with_options_of
from proxtorch._tensors.batch import flat
from proxtorch.kernels._pointwise import nonzero
from proxtorch.linops import Differences, SymmetricGradient, Unknown
from proxtorch.linops._differences import WithinBorder
from proxtorch.models._noise import TGV_LAWS
from proxtorch.models._restoration.objective import data_and_range
from proxtorch.models._total_variation import Options, TotalVariation
from proxtorch.solvers import ChambollePock, Result
from proxtorch.solvers._driver import Callback, Run, State
from proxtorch.terms import L1, GroupL2

# The primal step for lam = the image's spread, and the unit of w, chosen for speed on train400.
_STEP, _SLOPE = 0.03, 0.5


class TGV(TotalVariation):
    """Restores ramps as well as steps: L(Au) + lam·Σ ‖Du − w‖ + beta·Σ ‖Ew‖ is least in u and w.

    E is the `SymmetricGradient` of the slope w, so a plane costs nothing. z must be real.

    Args:
        lam: The price of a jump.
        beta: The price of a bend.
        **options: As for `TotalVariation`.

    Examples:
        >>> ramp = torch.linspace(0, 1, 8).expand(1, 1, 8, 8)
        >>> torch.allclose(proxtorch.TGV(0.1, 0.2, iterations=999)(ramp), ramp, atol=1e-3)
        True
    """

    _takes_complex, _LAWS = False, TGV_LAWS

    @with_options_of(TotalVariation)
    def __init__(self, lam: Number, beta: Number, **options: Unpack[Options]) -> None:
        learn = options.pop("learn", ())
        learned = {learn} if isinstance(learn, str) else set(learn)
        super().__init__(lam, **(options | {"learn": learned - {"beta"}}))
        self._add_weights(learned & {"beta"}, beta=(beta, NONNEGATIVE))

    @one_operation
    def forward(
        self,
        z: Tensor,
        *,
        lam: Number | None = None,
        beta: Number | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
    ) -> Tensor:
        return self._answer(self._prepare(z, lam, beta, mask), init)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        lam: Number | None = None,
        beta: Number | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        return self._result(self._prepare(z, lam, beta, mask), init, history, callback)

    def _prepare(
        self, z: Tensor, lam: Number | None, beta: Number | None, mask: Tensor | None
    ) -> Run:
        seen = self._observe(z, mask, self.dims)
        lam, beta = self._weight_on(seen, "lam", lam), self._weight_on(seen, "beta", beta)
        group = (1,) * self.couple_channels + (2,) * self.isotropic
        first, second = (
            GroupL2(x[:, :, None], dim=group) if group else L1(x[:, :, None]) for x in (lam, beta)
        )
        u, w = Unknown("u"), _SLOPE / min(self.spacing) * Unknown("w")
        d, e = (kind(self.dims, spacing=self.spacing) for kind in (Differences, SymmetricGradient))
        jumps, bends = first @ (d @ u - WithinBorder(self.dims) @ w), second @ e @ w
        solver = ChambollePock(data_and_range(seen) @ u + jumps + bends, iterations=self.iterations)
        balance = _STEP * seen.spread() * min(self.spacing) / nonzero(flat(lam).mean(1))
        run = solver._prepare(seen.start, {"u": seen.start}, {}, balance)
        return run._replace(answer=lambda state: self._image(seen, run.answer(state)["u"], z))
