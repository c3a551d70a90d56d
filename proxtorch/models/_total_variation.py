"""The total variation layer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from proxtorch._batch import total
from proxtorch._checks import NONNEGATIVE, Number
from proxtorch._library import one_operation
from proxtorch.functional import project_l2_ball
from proxtorch.functional._groups import norm
from proxtorch.linops import Differences, LinearOperator
from proxtorch.linops._differences import grid_spacing
from proxtorch.models._image_model import narrowed
from proxtorch.models._noise import Law, has_operator, weights_for_noise
from proxtorch.models._restoration.layer import Restoration
from proxtorch.models._restoration.primal_dual import Norms, PrimalDual
from proxtorch.solvers._driver import Callback, Result, State

_NOISE_LAW = {"lam": Law(0.0712, 1.21, degree=1)}
_BLUR_LAW = {"lam": Law(0.0351, 1.60, degree=1)}


class GradientNorms(Norms):
    def __init__(
        self, lam: Tensor, spacing: Sequence[float], isotropic: bool, coupled: bool
    ) -> None:
        self.lam, self.spacing, self.isotropic, self.coupled = lam, spacing, isotropic, coupled
        self.operator, self.count = Differences(len(spacing), spacing=spacing), len(spacing)
        # Of Du with a last dimension of size 1 added, so that a group is never empty.
        self._group = (*([1] if coupled else []), *([2] if isotropic else []), -1)

    def value(self, image: Tensor) -> Tensor:
        return total(self.lam[:, :, None, ..., None] * norm(image[..., None], self._group))

    def project(self, p: Tensor) -> Tensor:
        return project_l2_ball(p[..., None], self.lam[:, :, None, ..., None], self._group)[..., 0]


class TotalVariation(Restoration):
    """Restores an image or a volume as the minimiser of L(Au) + lam·Σ ‖Du‖₂.

    Args:
        lam: Larger values give a flatter result.
        isotropic: Whether a pixel's directions share one norm, or each has its own.
        couple_channels: Whether its channels do, which keeps edges in the same place in all.
        scale_by_channels: Whether coupled channels multiply `lam` by √C, so that one weight suits
            grey and colour images alike. `for_noise` sets it.
        dims: 2 for (B, C, H, W) images, or 3 for (B, C, D, H, W) volumes.
        spacing: The size of a voxel: one number, or one for each of those dimensions.
        data_term: L. `"gaussian"` is ½‖· − z‖², `"poisson"` the Kullback-Leibler divergence, and
            `"l1"`, for impulse noise, ‖· − z‖₁.
        blur: A kernel of shape (h, w) or (C, h, w) that blurred z, as `Convolution` takes it.
        boundary: What that blur saw beyond the border: `"periodic"`, `"reflect"`, or `"unknown"`,
            which estimates it too and is right for a photograph.
        operator: A, for any other degradation.
        value_range: (low, high), to keep the result within.
        iterations: Run exactly this many steps and differentiate through them. Otherwise run until
            the duality gap is at most `tol` times the energy, for at most `max_iter` steps, and
            differentiate implicitly to `backward_tol` (by default tol^0.6).
        learn: `("lam",)` makes it trainable.
    """

    def __init__(
        self,
        lam: Number,
        *,
        isotropic: bool = True,
        couple_channels: bool = True,
        scale_by_channels: bool = False,
        dims: int = 2,
        spacing: float | Sequence[float] = 1.0,
        data_term: str = "gaussian",
        blur: Tensor | None = None,
        boundary: str = "periodic",
        operator: LinearOperator | None = None,
        value_range: tuple[float, float] | None = None,
        iterations: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 100_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        if dims not in (2, 3):
            raise ValueError(f"dims must be 2 or 3, got {dims!r}; for signals use prox_tv1d")
        self.isotropic, self.couple_channels = isotropic, couple_channels
        self.scale_by_channels = scale_by_channels
        self.dims, self.spacing = dims, grid_spacing(spacing, dims)
        self._add_weights(learn, lam=(lam, NONNEGATIVE))
        self._add_degradation(data_term, blur, operator, value_range, boundary)

    @classmethod
    def for_noise(cls, sigma: float, **options: Any) -> Self:
        """A layer with a good weight for Gaussian noise of deviation `sigma`, in the data's unit.

        `lam` is stored for a [0, 1] image, and each call converts it to each sample's own unit.
        """
        weights = weights_for_noise(sigma, _BLUR_LAW if has_operator(options) else _NOISE_LAW)
        layer = cls(**{**weights, "scale_by_channels": True, **options})
        return layer._fit_to_noise(sigma, options)

    def _laws(self) -> Mapping[str, Law]:
        return _NOISE_LAW if self.operator is None else _BLUR_LAW

    @one_operation
    def forward(
        self,
        z: Tensor,
        *,
        lam: Number | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
    ) -> Tensor:
        """The restored image.

        `lam` replaces the layer's: a scalar, (B,) or a (B, 1, H, W) map. `mask` broadcasts to z and
        is false at missing pixels. `init` is the `.state` of an earlier result.
        """
        iteration, start = self._set_up(z, lam, mask, init)
        state = self._run(iteration, start).state
        return iteration.seen.frame.crop(state[0]).to(z.dtype)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        lam: Number | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Like calling the layer, with diagnostics."""
        iteration, start = self._set_up(z, lam, mask, init)
        fields = self._solve(iteration, start, history, callback)
        x = iteration.seen.frame.crop(fields["state"][0])
        return Result(x=x.to(z.dtype), **narrowed(fields, z))

    def _set_up(
        self, z: Tensor, lam: Number | None, mask: Tensor | None, init: State | None
    ) -> tuple[PrimalDual, State]:
        seen = self._observe(z, mask, self.dims)
        weight = self._weight_on(seen, "lam", lam)
        if self.scale_by_channels and self.couple_channels:
            weight = weight * math.sqrt(seen.start.shape[1])
        norms = GradientNorms(weight, self.spacing, self.isotropic, self.couple_channels)
        iteration = PrimalDual(seen, norms)
        return iteration, iteration.start(init)
