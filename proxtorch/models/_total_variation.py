"""The total variation layer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypedDict

from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number
from proxtorch._library.operation import one_operation
from proxtorch._tensors.batch import total
from proxtorch.functional import project_l2_ball
from proxtorch.functional._groups import norm
from proxtorch.linops import Differences, LinearOperator
from proxtorch.linops._differences import grid_spacing
from proxtorch.models._image_model import narrowed
from proxtorch.models._noise import Law, has_operator, weights_for_noise
from proxtorch.models._restoration.layer import Restoration
from proxtorch.models._restoration.observation import Observation
from proxtorch.models._restoration.primal_dual import Norms, PrimalDual
from proxtorch.solvers._driver import Callback, Result, State

_NOISE_LAW = {"lam": Law(0.0712, 1.21, degree=1)}
_BLUR_LAW = {"lam": Law(0.0351, 1.60, degree=1)}


class Options(TypedDict, total=False):
    """The keyword arguments of `TotalVariation`, for the models that share them."""

    isotropic: bool
    couple_channels: bool
    scale_by_channels: bool
    dims: int
    spacing: float | Sequence[float]
    data_term: str
    blur: Tensor | None
    boundary: str
    operator: LinearOperator | None
    value_range: tuple[float, float] | None
    iterations: int | None
    tol: float
    max_iter: int
    backward_tol: float | None
    learn: Iterable[str]


class GradientNorms(Norms):
    def __init__(
        self, lam: Tensor, spacing: Sequence[float], isotropic: bool, coupled: bool, parts: int = 1
    ) -> None:
        """A complex image has two `parts`, each with half of the channels, which share a norm."""
        self.lam, self.parts = lam, parts
        self.operator, self.count = Differences(len(spacing), spacing=spacing), len(spacing)
        # Of Du with a dimension for the parts before the channels.
        self._group = (1, *([2] if coupled else []), *([3] if isotropic else []))

    def value(self, image: Tensor) -> Tensor:
        return total(self.lam[:, :, None, None] * norm(self._in_parts(image), self._group))

    def project(self, p: Tensor) -> Tensor:
        radius = self.lam[:, :, None, None]
        return project_l2_ball(self._in_parts(p), radius, self._group).reshape(p.shape)

    def _in_parts(self, p: Tensor) -> Tensor:
        return p.reshape(len(p), self.parts, p.shape[1] // self.parts, *p.shape[2:])


class TotalVariation(Restoration):
    """Restores an image or a volume as the minimiser of L(Au) + lam·Σ ‖Du‖₂.

    With the Gaussian data term and no `value_range`, z and u may be complex.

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
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the duality gap is at most this times the energy.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient, by default tol^0.6.
        learn: `("lam",)` makes it trainable.

    Examples:
        >>> z = torch.tensor([0.0, 0.1, 0.9, 1.0]).expand(1, 1, 2, 4)
        >>> proxtorch.TotalVariation(0.2, iterations=200)(z)[0, 0, 0].round(decimals=2)
        tensor([0.1500, 0.1500, 0.8500, 0.8500])
    """

    _takes_complex = True
    #: The weights for a noise level: in denoising, and behind an operator.
    _LAWS: tuple[Mapping[str, Law], Mapping[str, Law]] = _NOISE_LAW, _BLUR_LAW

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
        weights = weights_for_noise(sigma, cls._LAWS[has_operator(options)])
        layer = cls(**{**weights, "scale_by_channels": True, **options})
        return layer._fit_to_noise(sigma, options)

    def _laws(self) -> Mapping[str, Law]:
        return self._LAWS[self.operator is not None]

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
        return self._image(iteration.seen, state[0], z)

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
        return Result(x=self._image(iteration.seen, fields["state"][0], z), **narrowed(fields, z))

    def _set_up(
        self, z: Tensor, lam: Number | None, mask: Tensor | None, init: State | None
    ) -> tuple[PrimalDual, State]:
        seen = self._observe(z, mask, self.dims)
        options = self.spacing, self.isotropic, self.couple_channels, 1 + z.is_complex()
        iteration = PrimalDual(seen, GradientNorms(self._weight_on(seen, "lam", lam), *options))
        return iteration, iteration.start(init)

    def _weight_on(self, seen: Observation, name: str, given: Number | None) -> Tensor:
        weight = super()._weight_on(seen, name, given)
        is_scaled = self.scale_by_channels and self.couple_channels
        return weight * math.sqrt(seen.start.shape[1]) if is_scaled else weight
