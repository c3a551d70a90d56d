"""The learned regulariser as a layer."""

from collections.abc import Iterable, Mapping
from typing import Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number, check_count
from proxtorch._library.operation import one_operation
from proxtorch._tensors.batch import lead, total
from proxtorch._weights.snapshot import snapshot
from proxtorch.functional._operator import as_per_sample
from proxtorch.linops import Convolution, LinearOperator
from proxtorch.metrics import measure_noise
from proxtorch.models._image_model import narrowed
from proxtorch.models._noise import Law
from proxtorch.models._restoration.layer import Restoration
from proxtorch.solvers._driver import Callback, Result, Run
from proxtorch.terms import Term
from unrolled._networks.frame import STRIDE
from unrolled._networks.inputs import (
    at_measured_noise,
    check_noise_scale,
    checked_noise,
    noise_in_data,
    working_image,
)
from unrolled._prior import annealing
from unrolled._prior.denoising import denoised
from unrolled._prior.network import BeliefNetwork
from unrolled._prior.term import PriorTerm


class LearnedPrior(Restoration):
    """Restores an image behind any blur, mask or linear operator with a learned regulariser.

    From an estimate, a network sets the weights s and centres c of the convex penalty
    ½ Σ s·(Ku − c)², where K is a learned tight frame. Denoising is one such energy, whose minimiser
    has a closed form. Anything else is a sequence of them at a falling noise level, and the last is
    solved to `tol`. `unrolled.load("prior-gray")` and `"prior-color"` are trained ones.

    Args:
        channels: Those of the images.
        lam: A factor on the regulariser, one or one a sample. Larger values smooth more.
        patch: The side of K's filters, which is even.
        width: The network's channels.
        depth: Its residual blocks in each of three groups.
        views: In denoising, how many turned and shifted views of the image the network looks at.
        stages: The number of energies in the sequence.
        blur: A kernel of shape (h, w) or (C, h, w) that blurred z, as `Convolution` takes it.
        boundary: What that blur saw beyond the border: `"periodic"`, `"reflect"`, or `"unknown"`,
            which estimates it too and is right for a photograph.
        operator: A, for any other degradation.
        iterations: Take exactly this many steps on the last energy, and differentiate through them.
        tol: Without `iterations`, the share of the last energy that may be above its least.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        learn: Which of `"lam"` and `"network"` are trainable.

    Examples:
        >>> prior, z = unrolled.load("prior-gray"), torch.rand(1, 1, 16, 16)
        >>> prior.solve(z, sigma=0.01, blur=torch.ones(3, 3) / 9).converged
        tensor([True])
    """

    _takes_complex = True

    def __init__(
        self,
        channels: int = 1,
        *,
        lam: Number = 1.0,
        patch: int = 8,
        width: int = 48,
        depth: int = 2,
        views: int = 2,
        stages: int = 16,
        blur: Tensor | None = None,
        boundary: str = "periodic",
        operator: LinearOperator | None = None,
        iterations: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 2000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        self.channels, self.patch, self.width, self.depth = channels, patch, width, depth
        self.views, self.stages = views, stages
        for name in ("channels", "patch", "width", "depth", "views", "stages"):
            check_count(name, getattr(self, name), 1)
        if patch % STRIDE:
            raise ValueError(f"patch must be even, got {patch}")
        learned = {learn} if isinstance(learn, str) else set(learn)
        self._add_weights(learned - {"network"}, lam=(lam, POSITIVE))
        self._add_degradation("gaussian", blur, operator, None, boundary)
        self.network = BeliefNetwork(channels, patch, width, depth)
        self.network.requires_grad_("network" in learned)

    @one_operation
    def forward(
        self,
        z: Tensor,
        sigma: Number | None = None,
        *,
        blur: Tensor | None = None,
        boundary: str | None = None,
        operator: LinearOperator | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The restored image.

        `sigma` is the noise's deviation in z's unit, a scalar or (B,), or else measured. `blur`,
        `boundary` and `operator` replace the layer's. `mask` broadcasts to z and is false at
        missing pixels.
        """
        layer = self.behind(blur=blur, boundary=boundary, operator=operator)
        if layer.operator is None and mask is None and not _is_complex(z):
            return self._denoise_as_given(z, sigma)
        return layer._answer(layer._prepare(z, sigma, mask), None)

    @one_operation
    def solve(
        self,
        z: Tensor,
        sigma: Number | None = None,
        *,
        blur: Tensor | None = None,
        boundary: str | None = None,
        operator: LinearOperator | None = None,
        mask: Tensor | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Like calling the layer, with the diagnostics of the last energy.

        Denoising takes no steps and has no residual, and its `energy` is the data term alone.
        """
        layer = self.behind(blur=blur, boundary=boundary, operator=operator)
        if layer.operator is None and mask is None and not _is_complex(z):
            return _in_closed_form(self._denoise_as_given(z, sigma), z, history)
        run = layer._prepare(z, sigma, mask)
        fields = layer._solve(run.iteration, run.start, history, callback)
        return Result(x=run.answer(fields["state"]), **narrowed(fields, z))

    def behind(
        self,
        *,
        blur: Tensor | None = None,
        boundary: str | None = None,
        operator: LinearOperator | None = None,
    ) -> Self:
        """A layer with the same weights that keeps this degradation, as `tune` and `save` need."""
        if blur is None and operator is None:
            if boundary is None:
                return self
            if isinstance(self.operator, Convolution):
                blur = self._blur()
            else:
                operator = self.operator
        layer = snapshot(self)
        layer._add_degradation("gaussian", blur, operator, None, boundary or "periodic")
        return layer

    def term(self, estimate: Tensor, level: Number) -> Term:
        """The convex, smooth penalty that the network sets from an `estimate` of the image.

        `level` is the deviation of the estimate's errors. The term is on the scale of a negative
        log-probability: add sigma² times it to a `SquaredError` of data with noise sigma. Solve,
        and repeat from the solution with a lower level.
        """
        image = working_image(estimate, self.channels, self.network.slope, "estimate")
        noise = as_per_sample("level", (level, POSITIVE), image)
        weight = annealing.RECIPE.strength * self._lam(image).flatten() / noise.square()
        return PriorTerm(self.network, image, noise, weight, view=0)

    def _denoise_as_given(self, z: Tensor, sigma: Number | None) -> Tensor:
        image = working_image(z, self.channels, self.network.slope)
        u = (
            at_measured_noise(self._denoise, image)
            if sigma is None
            else self._denoise(image, sigma)
        )
        return u.to(z.dtype)

    def _denoise(self, image: Tensor, sigma: Number, views: int | None = None) -> Tensor:
        level = checked_noise(sigma, image) * self._lam(image).sqrt()
        return denoised(self.network, image, level, views or self.views)

    def _prepare(self, z: Tensor, sigma: Number | None, mask: Tensor | None) -> Run:
        seen = self._observe(z, mask)
        if (channels := seen.start.shape[1] // (1 + z.is_complex())) != self.channels:
            raise ValueError(
                f"the image has {channels} channels, but the model is for {self.channels}"
            )
        if sigma is None:
            if z.ndim != 4 or z.is_complex():
                raise ValueError("sigma is missing, and can be measured only in a real image")
            sigma = measure_noise(z, mask)._sigma_for_inverting.nan_to_num()
        noise = lead(as_per_sample("sigma", (sigma, NONNEGATIVE), seen.z), seen.z)
        check_noise_scale(noise, seen.z)
        lam = self._lam(seen.z)
        needs_gradient = any(
            x.requires_grad for x in (z, noise, lam, *self.parameters(), *self.buffers())
        )
        with torch.set_grad_enabled(torch.is_grad_enabled() and needs_gradient):
            iteration, u = annealing.last_energy(self.network, seen, noise, lam, self.stages)
            return Run(iteration, iteration.start(u), lambda state: self._image(seen, state[0], z))

    def _lam(self, like: Tensor) -> Tensor:
        return lead(as_per_sample("lam", (self._weight("lam"), POSITIVE), like), like)

    def _noise_in(self, z: Tensor) -> Tensor:
        """With this method, a `Denoiser` term lets its noise level fall by default."""
        return noise_in_data(z)

    def _laws(self) -> Mapping[str, Law]:
        return {}

    def _arguments_now(self) -> dict[str, object]:
        learn = self._learned_names() + ["network"] * self.network.slope.requires_grad
        return super()._arguments_now() | {"learn": learn}


def _is_complex(z: object) -> bool:
    return isinstance(z, Tensor) and z.is_complex()


def _in_closed_form(u: Tensor, z: Tensor, history: bool) -> Result:
    misfit = total((u - z).square()) / 2
    none = torch.zeros_like(misfit)
    return Result(
        x=u,
        iterations=none.long(),
        converged=none == 0,
        residual=none,
        energy=misfit,
        state=(u,),
        history=misfit[None] if history else None,
    )
