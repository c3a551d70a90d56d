"""The Mumford-Shah layer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from proxtorch._checks.arguments import FINITE, NONNEGATIVE, POSITIVE, UNIT, Number, check_choice
from proxtorch._library.operation import one_operation
from proxtorch.models._frame import Frame, check_boundary
from proxtorch.models._image_model import ImageModel, narrowed
from proxtorch.models._inputs import blur_for, check_blur, check_counts, observed
from proxtorch.models._mumford_shah.data_terms import DATA_TERMS, make_data_term
from proxtorch.models._mumford_shah.penalties import PENALTIES
from proxtorch.models._mumford_shah.problem import EdgeDescent, LinearisedEdges, MumfordShahProblem
from proxtorch.models._noise import Law, weights_for_noise
from proxtorch.models._starts import fill_missing, median_3x3
from proxtorch.models._units import contrast_unit, data_unit, with_enough_digits
from proxtorch.solvers._driver import Callback, Iteration, Result, State
from proxtorch.solvers._driver.solver import warm_start

_NOISE_LAWS = {
    "quadratic_l1": {"lam": Law(0.0174, 2.12, degree=2), "beta": Law(1.28, 0.66, degree=0)},
    "l1": {"lam": Law(0.0193, 2.12, degree=2), "beta": Law(1.16, 0.76, degree=0)},
    "l0": {"lam": Law(0.016, 2.78, degree=2), "beta": Law(1.21, 0.78, degree=0)},
    "ambrosio_tortorelli": {"lam": Law(0.0158, 1.84, degree=2), "beta": Law(1.34, 0.76, degree=0)},
}


@dataclass(frozen=True, kw_only=True)
class MumfordShahResult(Result):
    """A `Result` that also has the `edges`.

    Examples:
        >>> layer = proxtorch.MumfordShah(0.02, 1.0, iterations=5)
        >>> layer.solve(torch.rand(2, 3, 16, 16)).edges.shape
        torch.Size([2, 1, 2, 16, 16])
    """

    #: (B, 1 or C, 2, H, W) in [0, 1]: the edge to each pixel's right, then the one below it.
    edges: Tensor


def edge_strength(edges: Tensor) -> Tensor:
    """(..., G, 2, H, W) edges as a (..., 1, H, W) image: the strongest edge at each pixel."""
    return edges.flatten(-4, -3).amax(-3, keepdim=True)


class MumfordShah(ImageModel):
    """Smooths an image and finds its contours together, as a critical point (u, e) of

        L(u) + beta·Σ (1 − e)²|Du|² + lam·R(e).

    Args:
        lam: The price of an edge. Larger values give fewer contours.
        beta: How smooth the image is between contours.
        penalty: R. `"quadratic_l1"` is max(|e|, e²/(4·eps)), `"ambrosio_tortorelli"` is eps·|De|² +
            e²/(4·eps); or `"l1"` or `"l0"`.
        eps: The parameter of the first two penalties.
        data_term: L. `"gaussian"` is ½‖u − z‖², `"poisson"` the Kullback-Leibler divergence, and
            `"l1"`, for impulse noise, ‖u − z‖₁.
        blur: A kernel of shape (h, w) or (C, h, w) that blurred z, as `Convolution` takes it. It
            needs the Gaussian data term.
        boundary: What that blur saw beyond the border: `"periodic"`, `"reflect"`, or `"unknown"`,
            which estimates it too and is right for a photograph.
        shared_edges: Whether the channels have one set of edges or one each.
        initial_edges: The value in [0, 1] that e starts from. The problem is not convex, so it
            matters: 0 suits photographs, and 1, the paper's start, suits cartoon-like images.
        solver: `"slpam"`, or `"palm"`, which needs more steps.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient, by default `tol`.
        learn: Which of `"lam"` and `"beta"` are trainable. Train them with `iterations` set: the
            implicit gradient cannot see edges switch on and off.

    Examples:
        >>> z = torch.tensor([0.0, 0.1, 0.9, 1.0]).expand(1, 1, 2, 4)
        >>> result = proxtorch.MumfordShah(lam=0.01, beta=2.0, iterations=50).solve(z)
        >>> result.edges[0, 0, 0, 0] > 0.5
        tensor([False,  True, False, False])
    """

    lam: Tensor
    beta: Tensor
    blur: Tensor
    #: A layer that format 1 pickled whole has none of its own.
    boundary = "periodic"

    def __init__(
        self,
        lam: Number,
        beta: Number,
        penalty: str = "quadratic_l1",
        *,
        eps: float = 0.2,
        data_term: str = "gaussian",
        blur: Tensor | None = None,
        boundary: str = "periodic",
        shared_edges: bool = True,
        initial_edges: float = 0.0,
        solver: str = "slpam",
        iterations: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        check_choice("penalty", penalty, PENALTIES)
        check_choice("data_term", data_term, DATA_TERMS)
        check_choice("solver", solver, ("slpam", "palm"))
        POSITIVE.check_constant("eps", eps)
        UNIT.check_constant("initial_edges", initial_edges)
        self.penalty, self.eps, self.data_term = penalty, float(eps), data_term
        self.shared_edges, self.initial_edges, self.solver = shared_edges, initial_edges, solver
        self._add_weights(learn, lam=(lam, NONNEGATIVE), beta=(beta, NONNEGATIVE))
        check_boundary(boundary, blur)
        self.boundary = boundary
        if blur is not None:
            check_blur(blur)
            if data_term != "gaussian":
                raise ValueError(f"blur needs data_term='gaussian', got {data_term!r}")
            self._add_weights((), blur=(blur, FINITE))

    @classmethod
    def for_noise(cls, sigma: float, **options: Any) -> Self:
        """A layer with good weights for Gaussian noise of deviation `sigma`, in the data's unit.

        They are stored for a [0, 1] image, and each call converts them to each sample's own unit.
        """
        penalty = options.get("penalty", "quadratic_l1")
        check_choice("penalty", penalty, PENALTIES)
        layer = cls(**{**weights_for_noise(sigma, _NOISE_LAWS[penalty]), **options})
        return layer._fit_to_noise(sigma, options)

    def _laws(self) -> Mapping[str, Law]:
        return _NOISE_LAWS[self.penalty]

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
        """The smoothed image, of z's shape (B, C, H, W).

        `lam` and `beta` replace the layer's: scalars, (B,) or (B, 1, H, W). `mask` broadcasts to z
        and is false at missing pixels. `init` is the `.state` of an earlier result.
        """
        state = self._run(*self._set_up(z, lam, beta, mask, init)).state
        return self._frame(z).crop(state[0]).to(z.dtype)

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
    ) -> MumfordShahResult:
        """Like calling the layer, with the edges and diagnostics."""
        fields = self._solve(*self._set_up(z, lam, beta, mask, init), history, callback)
        u, e = map(self._frame(z).crop, fields["state"])
        return MumfordShahResult(x=u.to(z.dtype), edges=e.to(z.dtype), **narrowed(fields, z))

    def _set_up(
        self,
        z: Tensor,
        lam: Number | None,
        beta: Number | None,
        mask: Tensor | None,
        init: State | None,
    ) -> tuple[Iteration, State]:
        z, mask = observed(z, mask)
        if self.data_term == "poisson":
            check_counts(z)
        # A hole or an impulse left in the start would be fenced in by edges, and stay.
        filled = z if mask is None else fill_missing(z, mask)
        if self.iterations is None:
            z = with_enough_digits(z, filled)
            filled, mask = filled.to(z), None if mask is None else mask.to(z)
        frame = self._frame(z)
        lam = frame.extend_map(self._weight_for("lam", lam, z, filled), z)
        beta = frame.extend_map(self._weight_for("beta", beta, z, filled), z)
        z, mask, filled = frame.zeros_around(z), frame.known(mask, z), frame.extend(filled)
        blur = blur_for(self.blur, z) if "blur" in self._ranges else None
        data = make_data_term(self.data_term, z, mask, blur, self.boundary == "reflect")
        gain: Number = 1.0
        if self.iterations is None and blur is not None:
            gain = _unusual_gain(blur)
            filled = filled / gain
        # A fixed number of steps is itself the model, so there all [0, 1] images have one unit.
        unit = (contrast_unit if self.iterations is None else data_unit)(filled)
        penalty = PENALTIES[self.penalty]
        problem = MumfordShahProblem(
            data,
            lam,
            beta,
            penalty,
            self.eps,
            self.shared_edges,
            unit=unit,
            gain=gain,
            is_linearised=self.solver == "palm",
        )
        u, e = warm_start(init, self._cold_start(filled))
        start = u, e if init is None else e.clamp(0, 1)
        if self.solver == "palm":
            return LinearisedEdges(problem), start
        return EdgeDescent(problem), start

    def _frame(self, z: Tensor) -> Frame:
        return Frame.around(z, self.blur) if self.boundary == "unknown" else Frame()

    def _cold_start(self, z: Tensor) -> State:
        u = median_3x3(z) if self.data_term == "l1" else z
        batch, channels, height, width = z.shape
        groups = 1 if self.shared_edges else channels
        return u, z.new_full((width,), self.initial_edges).expand(batch, groups, 2, height, width)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, penalty={self.penalty!r}"


def _unusual_gain(blur: Tensor) -> Tensor:
    """What the blur multiplies a flat image by; or 1 if that is near 1, or the blur removes it."""
    gain, size = (x.detach().sum((-2, -1)).mean() for x in (blur, blur.abs()))
    return torch.where(((gain > 0.5) & (gain < 2)) | (gain.abs() <= size / 8), 1.0, gain)
