"""The ContinuousDisparity layer."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, Number, check_choice, check_count
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import is_readable, working_dtype
from proxtorch._tensors.batch import lead
from proxtorch.functional._divergences import check_kind
from proxtorch.functional._operator import as_per_sample
from proxtorch.kernels._pointwise import confine
from proxtorch.models._inputs import weight_map
from proxtorch.models._units import data_unit
from proxtorch.models.stereo._continuous import objective
from proxtorch.models.stereo._continuous.arguments import checked_map, checked_priors, checked_range
from proxtorch.models.stereo._continuous.linearisation import Scene, texture
from proxtorch.models.stereo._continuous.priors import (
    FIRST_PRIORS,
    GRAPH,
    ON_DISPARITY,
    Prior,
    operator_of,
)
from proxtorch.models.stereo._continuous.problem import Problem, fields
from proxtorch.models.stereo._continuous.start import correlate_both_ways
from proxtorch.models.stereo._default_cost import edge_weights, standardised
from proxtorch.models.stereo._disparity import Disparity, DisparityResult
from proxtorch.models.stereo._volume import check_ends, check_range, checked_views, with_right
from proxtorch.solvers._driver import Callback, Iteration, Solver, State
from proxtorch.solvers._driver.solver import warm_start
from proxtorch.solvers._driver.unroll import unroll

_STEPS, _LEAST_BOUND = 50, 1e-10
# The rest was tuned on the training scenes, with and without added noise.
_LEAST_WEIGHT, _DOUBT = 0.3, 0.5
# The penalties of the pilot run, and each derived bound as a share of that run's value.
_PILOT = 0.13, 60.0
_SHARES = {
    "tv": 1.0,
    "haar": 1.0,
    "second_order": 0.8,
    "nltv": 0.9,
    "illumination_gradient": 1.0,
    "illumination_hessian": 1.0,
}
#: The start is smoother than `Disparity`'s default, as a gross error in it cannot be mended.
MATCHER: dict[str, Any] = {"lam": 0.03, "iterations": 50, "pipeline": "flat"}


@dataclass(frozen=True, kw_only=True)
class ContinuousDisparityResult(DisparityResult):
    """`iterations` and `history` span all linearisations; the other diagnostics are the last's.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> result = proxtorch.ContinuousDisparity(7, iterations=5).solve(left, 0.8 * right)
        >>> result.illumination.median().round(decimals=1)
        tensor(0.8000)
    """

    #: (B, 1, H, W): v, where right(x − d) ≈ v·left(x).
    illumination: Tensor


class ContinuousDisparity(Solver):
    """Refines a disparity u together with an illumination field v: right(x − u) ≈ v·left(x).

    It linearises that equation around a start, solves the convex problem, and repeats.

    Args:
        max_disparity: With `min_disparity`, the range of u.
        min_disparity: The least disparity, which may be negative.
        illumination_range: That of v. (1, 1) takes the views to be lit alike.
        data_term: Σ|difference|^p as `"l1"`, `"l3/2"`, `"l2"` or `"l4"`; or a divergence: `"kl"`,
            `"jeffreys"`, `"hellinger"`, `"chi2"`, or `"i_alpha"` with `alpha`, by default 0.2.
        alpha: The order of `"i_alpha"`.
        color: Match the channels as they are (`"rgb"`, for any number), in `"gray"` or in `"yuv"`.
        bounds: Priors R ≤ bound by name, where None derives the bound from the start. On u they are
            `"tv"`, `"haar"`, `"second_order"` and `"nltv"`; on v, `"illumination_gradient"` and
            `"illumination_hessian"`. A field with no prior gets its first, with a derived bound.
        penalties: Priors weight·R, by the same names.
        lam: Multiplies each pixel's share of every prior on u, and `beta` likewise on v.
        beta: Multiplies each pixel's share of every prior on v.
        anchor: The weight of a pull Σ huber(u − start), which is quadratic up to one pixel.
        edge_aware: Weaken the local priors on u across the left view's edges, and the anchor where
            it has no texture, unlike the thesis.
        matcher: What gives the start: `"disparity"`, or `"ncc"` as in the thesis.
        linearisations: How many problems are solved in turn.
        expansion: `"improved"` averages the slopes of both views; `"first_order"` takes one.
        solver: `"auto"` for the fastest, or `"ppxa"` or `"mlfbf"` as in the thesis.
        iterations: The steps for each problem, by default 50. Give `tol` instead to solve each to
            that residual within `max_iter` steps, and differentiate implicitly to `backward_tol`.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        learn: Which weights are trainable: `lam`, `beta`, `anchor`, a penalty such as `"tv"`, or a
            given bound such as `"tv_bound"`.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> proxtorch.ContinuousDisparity(7, iterations=5)(left, right).median().round()
        tensor(3.)
    """

    lam: Tensor
    beta: Tensor
    anchor: Tensor

    def __init__(
        self,
        max_disparity: int,
        *,
        min_disparity: int = 0,
        illumination_range: tuple[float, float] = (0.05, 20.0),
        data_term: str = "l1",
        alpha: float | None = None,
        color: str = "rgb",
        bounds: Mapping[str, Number | None] | None = None,
        penalties: Mapping[str, Number] | None = None,
        lam: Number = 1.0,
        beta: Number = 1.0,
        anchor: Number = 0.12,
        edge_aware: bool = True,
        matcher: str = "disparity",
        linearisations: int = 2,
        expansion: str = "improved",
        solver: str = "auto",
        iterations: int | None = None,
        tol: float | None = None,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        steps = _STEPS if iterations is None and tol is None else iterations
        super().__init__(steps, 1e-2 if tol is None else tol, max_iter, backward_tol)
        check_ends(min_disparity, max_disparity)
        self.min_disparity, self.max_disparity = int(min_disparity), int(max_disparity)
        self.illumination_range = checked_range(illumination_range)
        check_choice("data_term", data_term, (*objective.POWERS, *objective.BENDS, "i_alpha"))
        check_choice("color", color, ("rgb", "gray", "yuv"))
        check_choice("matcher", matcher, ("disparity", "ncc"))
        check_choice("expansion", expansion, ("improved", "first_order"))
        check_choice("solver", solver, ("auto", "ppxa", "mlfbf"))
        check_count("linearisations", linearisations, 1)
        if data_term == "i_alpha":
            check_kind(data_term, alpha := 0.2 if alpha is None else alpha)
        elif alpha is not None:
            raise ValueError(f"alpha belongs to data_term 'i_alpha', not {data_term!r}")
        self.data_term, self.alpha, self.color = data_term, alpha, color
        self.matcher, self.linearisations = matcher, linearisations
        self.expansion, self.solver, self.edge_aware = expansion, solver, edge_aware
        amounts, self._is_bound = checked_priors(bounds or {}, penalties or {})
        weights = {"lam": lam, "beta": beta, "anchor": anchor, **amounts}
        self._add_weights(learn, **{name: (x, NONNEGATIVE) for name, x in weights.items()})
        if data_term not in objective.POWERS and color == "yuv":
            raise ValueError("a divergence needs non-negative channels, so color cannot be 'yuv'")
        if solver == "ppxa" and (data_term not in objective.POWERS or "nltv" in self._is_bound):
            raise ValueError("solver 'ppxa' has no FFT for a divergence or 'nltv'; use 'auto'")

    def _arguments_now(self) -> dict[str, object]:
        amounts = {name: self._weight(name) for name in self._ranges}
        priors = self._is_bound.items()
        return {
            "bounds": {name: amounts.get(f"{name}_bound") for name, is_bound in priors if is_bound},
            "penalties": {name: amounts[name] for name, is_bound in priors if not is_bound},
        }

    @one_operation
    def forward(
        self,
        left: Tensor,
        right: Tensor,
        *,
        start: Tensor | None = None,
        valid: Tensor | None = None,
        views: Mapping[float, Tensor] | None = None,
        lam: Number | None = None,
        beta: Number | None = None,
        init: State | None = None,
    ) -> Tensor:
        """The left view's disparity, (B, 1, H, W).

        `start` is a map to refine in place of the matcher's, and `valid` is false where its matches
        are not to be trusted. `views` has more views by position, where `right` is at 1. `lam` and
        `beta` replace the layer's: each a scalar, (B,) or a (B, 1, H, W) map.
        """
        scene, u = self._scene(left, right, views, start, valid)
        u, _ = self._refine(
            scene, u, {"lam": lam, "beta": beta}, init, lambda *run: self._run(*run).state
        )
        return u.to(left.dtype)

    @one_operation
    def solve(
        self,
        left: Tensor,
        right: Tensor,
        *,
        start: Tensor | None = None,
        valid: Tensor | None = None,
        views: Mapping[float, Tensor] | None = None,
        lam: Number | None = None,
        beta: Number | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> ContinuousDisparityResult:
        """Like calling the layer, with the illumination, the validity mask and diagnostics."""
        scene, u = self._scene(left, right, views, start, valid)
        runs: list[dict[str, Any]] = []

        def run(iteration: Iteration, state: State) -> State:
            runs.append(self._solve(iteration, state, history, callback))
            return runs[-1]["state"]

        u, v = self._refine(scene, u, {"lam": lam, "beta": beta}, init, run)
        report: dict[str, Any] = runs[-1] | {"iterations": sum(each["iterations"] for each in runs)}
        if history:
            report["history"] = torch.cat(
                [runs[0]["history"], *(r["history"][1:] for r in runs[1:])]
            )
            report["history"] = report["history"] * self._energy_unit(scene)
        report["energy"] = report["energy"] * self._energy_unit(scene)
        seen = torch.stack([scene.seen(u, t) for t in scene.views]).any(0)
        return ContinuousDisparityResult(
            x=u.to(left.dtype), illumination=v.to(left.dtype), valid=seen, **report
        )

    def _scene(
        self,
        left: Tensor,
        right: Tensor,
        views: Mapping[float, Tensor] | None,
        start: Tensor | None,
        valid: Tensor | None,
    ) -> tuple[Scene, Tensor]:
        others = checked_views(left, with_right(right, views), "left")
        check_range(self.min_disparity, self.max_disparity, others, left.shape[3])
        left = left.to(working_dtype(left.dtype))
        others = {t: view.to(left) for t, view in others.items()}
        # The constants suit [0, 1] views, so the problem is posed in their unit.
        unit = data_unit(left)
        left, others = left / unit, {t: view / unit for t, view in others.items()}
        matched = {t: self._matched(view) for t, view in {0.0: left, **others}.items()}
        trusted = checked_map("valid", valid, left, is_mask=True)
        start = checked_map("start", start, left, is_mask=False)
        if start is None:
            start, agreed = self._match(left, others)
            trusted = agreed if trusted is None else trusted & agreed
        elif trusted is None:
            trusted = torch.ones_like(start, dtype=torch.bool)
        luminance = slice(1 if self.color == "yuv" else None)
        scene = Scene(
            matched.pop(0), matched, trusted, luminance, self.illumination_range == (1, 1), unit
        )
        return scene, confine(start.to(left), self.min_disparity, self.max_disparity)

    @torch.no_grad()
    def _match(self, left: Tensor, views: dict[float, Tensor]) -> tuple[Tensor, Tensor]:
        if self.matcher == "ncc":
            labels = range(self.min_disparity, self.max_disparity + 1)
            return correlate_both_ways(left, views[1], labels)
        more = {t: view for t, view in views.items() if t != 1}
        matcher = Disparity(self.max_disparity, min_disparity=self.min_disparity, **MATCHER)
        return matcher._disparity(left, matcher._with_right(left, views[1], more))

    def _matched(self, image: Tensor) -> Tensor:
        if self.data_term not in objective.POWERS and is_readable(image) and (image < 0).any():
            raise ValueError(
                f"the views must be non-negative for data_term={self.data_term!r}; try clamp(min=0)"
            )
        if self.color == "rgb" or image.shape[1] == 1:
            return image
        if image.shape[1] != 3:
            raise ValueError(f"color={self.color!r} needs 1 or 3 channels, got {image.shape[1]}")
        from kornia.color import rgb_to_grayscale, rgb_to_yuv

        return (rgb_to_yuv if self.color == "yuv" else rgb_to_grayscale)(image)

    def _refine(
        self,
        scene: Scene,
        u: Tensor,
        weights: dict[str, Number | None],
        state: State | None,
        run: Callable[[Iteration, State], State],
    ) -> tuple[Tensor, Tensor]:
        v = confine(scene.illumination(u), *self.illumination_range)
        problem, is_improved = self._problem(scene, u, v, weights), self.expansion == "improved"
        if state is not None:
            iteration, cold = problem.iteration(scene.linearise(u, v, is_improved), u, v)
            u, v = fields(iteration, state := warm_start(state, cold))
        for _ in range(self.linearisations):
            iteration, cold = problem.iteration(scene.linearise(u, v, is_improved), u, v)
            state = run(iteration, cold if state is None else state)
            u, v = fields(iteration, state)
        return u, v

    def _problem(self, scene: Scene, u: Tensor, v: Tensor, given: dict[str, Any]) -> Problem:
        lam, beta, anchor = (
            weight_map(name, self._weight(name) if given.get(name) is None else given[name], u)
            for name in ("lam", "beta", "anchor")
        )
        graph = GRAPH(scene.left) if "nltv" in self._is_bound else None
        one = u.new_ones(1, 1, 1, 1)
        edges = edge_weights(standardised(scene.left), _LEAST_WEIGHT) if self.edge_aware else one

        def prior(name: str, amount: Tensor) -> Prior:
            weights = edges if name in ON_DISPARITY and name != "nltv" else one
            return Prior(name, operator_of(name, graph), weights, lead(amount, u), False)

        anchor = anchor * torch.where(scene.valid, 1.0, _DOUBT).to(u)
        anchor = anchor * texture(scene.left) if self.edge_aware else anchor
        ranges = [(self.min_disparity, self.max_disparity), self.illumination_range]

        @cache
        def pilot() -> State:
            """The best bound varies with the scene far more than the best penalty does."""
            priors = [prior(name, one * x) for name, x in zip(FIRST_PRIORS, _PILOT, strict=True)]
            usual = Problem("l1", None, priors, anchor, u, ranges, "auto", True)
            return unroll(*usual.iteration(scene.linearise(u, v, True), u, v), _STEPS, None)

        priors = []
        for name, is_bound in self._is_bound.items():
            field = int(name not in ON_DISPARITY)
            if (own := f"{name}_bound" if is_bound else name) in self._ranges:
                amount = as_per_sample(own, (self._weight(own), NONNEGATIVE), u)
                amount = amount if is_bound else amount / self._energy_unit(scene)
            else:
                amount = _SHARES[name] * prior(name, one).value(pilot()[field])
            plain = prior(name, amount.clamp_min(_LEAST_BOUND) if is_bound else amount)
            weights = plain.weights * (beta if field else lam)
            priors.append(plain._replace(weights=weights, is_bound=is_bound))
        is_unrolled = self.iterations is not None
        return Problem(
            self.data_term, self.alpha, priors, anchor, u, ranges, self.solver, is_unrolled
        )

    def _energy_unit(self, scene: Scene) -> Tensor:
        """(B,): the factor by which dividing the views by their unit lowered the data term."""
        return scene.unit.flatten() ** objective.POWERS.get(self.data_term, 1.0)

    def extra_repr(self) -> str:
        ends = f"max_disparity={self.max_disparity}, min_disparity={self.min_disparity}"
        return f"{ends}, data_term={self.data_term!r}, {super().extra_repr()}"
