"""The NLTV layer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from proxtorch._checks.arguments import NONNEGATIVE, POSITIVE, Number, check_choice
from proxtorch._library.operation import one_operation
from proxtorch._tensors.batch import lead
from proxtorch._weights.marks import put_mark, take_mark
from proxtorch.functional._divergences import check_kind
from proxtorch.functional._operator import as_per_sample
from proxtorch.linops import LinearOperator, NonlocalGraph
from proxtorch.models._frame import Frame
from proxtorch.models._image_model import narrowed
from proxtorch.models._inputs import check_image, weight_map
from proxtorch.models._nltv import objectives, presets
from proxtorch.models._nltv.cosines import shrunk_in_blocks
from proxtorch.models._nltv.descent import BallDescent, Descent
from proxtorch.models._nltv.norms import GraphNorms
from proxtorch.models._nltv.similarity import PatchSimilarity
from proxtorch.models._noise import Law
from proxtorch.models._restoration.layer import Restoration
from proxtorch.models._restoration.objective import data_and_range
from proxtorch.models._restoration.observation import NoiseBall, Observation
from proxtorch.models._restoration.primal_dual import PrimalDual
from proxtorch.models._total_variation import GradientNorms
from proxtorch.solvers import MLFBF, ChambollePock, CondatVu
from proxtorch.solvers._driver import Callback, Iteration, Result, State
from proxtorch.solvers._driver.solver import warm_start
from proxtorch.solvers._driver.unroll import unroll
from proxtorch.solvers._splitting import SplittingIteration

_NORMS = ("l2", "linf")
_DIVERGENCES = ("kl", "jeffreys", "hellinger", "chi2", "i_alpha")
_SOLVERS = {"auto": CondatVu, "mlfbf": MLFBF, "chambolle_pock": ChambollePock}
_FORMS = {"lam": NONNEGATIVE, "sigma": POSITIVE, "bound": NONNEGATIVE}


@dataclass(frozen=True, kw_only=True)
class NLTVResult(Result):
    """A `Result` that also has the `graph`.

    Examples:
        >>> layer = proxtorch.NLTV.for_noise(0.1, iterations=10)
        >>> layer.solve(torch.rand(2, 3, 16, 16)).graph.weights.shape
        torch.Size([2, 14, 16, 16])
    """

    #: The graph that was used. Pass it back as `graph=` to skip building it.
    graph: NonlocalGraph = field(repr=False)


class NLTV(Restoration):
    """Restores an image with a penalty R on a graph that joins pixels with similar patches.

    Give one of `lam`, `sigma` and `bound`, which selects the problem:

        lam:    minimise ½‖Au − z‖² + lam·R(u)
        sigma:  minimise R(u), with the RMS of Au − z at most sigma
        bound:  minimise ½‖Au − z‖², with R(u) at most bound

    Args:
        lam: The penalty's weight.
        penalty: R, over the edges from each pixel s to its neighbours n, with weights w. `"l2"` is
            Σₛ √(Σₙ w·(uₛ − uₙ)²), `"linf"` is Σₛ maxₙ w·|uₛ − uₙ|, and `"squared"` is Σ w·(uₛ −
            uₙ)². `"kl"`, `"jeffreys"`, `"hellinger"`, `"chi2"` and `"i_alpha"` are Σ w·Φ(uₛ, uₙ),
            which keeps u non-negative. `bound` takes the first two.
        sigma: The noise's deviation.
        bound: The penalty's largest value.
        alpha: The order of `"i_alpha"`, by default 0.2.
        equalize: Scale `lam` so that one value smooths all regions and images alike: by the local
            brightness for a divergence, √C for `"l2"` and C for `"linf"`. `for_noise` sets it.
        similarity: Builds the graph from a guide, which by default is a first estimate.
        prefilter: What makes that estimate: `"tv"`, or `"cosine"`, a shrinkage of cosine transforms
            that keeps more texture. Behind a mask or an operator it is always total variation.
        noise: The noise level that sets that estimate's weight and a missing bandwidth. By default
            it is `sigma`, or else estimated from z.
        blur: A kernel of shape (h, w) or (C, h, w) that blurred z, as `Convolution` takes it.
        boundary: What that blur saw beyond the border: `"periodic"`, `"reflect"`, or `"unknown"`,
            which estimates it too and is right for a photograph.
        operator: A, for any other degradation.
        value_range: (low, high), to keep the result within.
        splitting: How `bound` is imposed: `"epigraphical"`, or by `"direct"` projection.
        solver: `"auto"` for the fastest, `"mlfbf"` as in the papers, or `"chambolle_pock"`.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the residual is within this.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        learn: The name of the weight that was given, to make it trainable.

    Examples:
        >>> proxtorch.NLTV.for_noise(0.1, iterations=10)(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 3, 16, 16])
    """

    #: A layer that format 1 pickled whole has none of its own.
    prefilter = "tv"

    def __init__(
        self,
        lam: Number | None = None,
        penalty: str = "kl",
        *,
        sigma: Number | None = None,
        bound: Number | None = None,
        alpha: float | None = None,
        equalize: bool = False,
        similarity: PatchSimilarity | None = None,
        prefilter: str = "tv",
        noise: float | None = None,
        blur: Tensor | None = None,
        boundary: str = "periodic",
        operator: LinearOperator | None = None,
        value_range: tuple[float, float] | None = None,
        splitting: str = "epigraphical",
        solver: str = "auto",
        iterations: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 20_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        given = {
            k: v for k, v in {"lam": lam, "sigma": sigma, "bound": bound}.items() if v is not None
        }
        if len(given) != 1:
            raise ValueError(f"give exactly one of lam, sigma and bound, got {list(given)}")
        ((self._form, weight),) = given.items()
        allowed = _NORMS if bound is not None else (*_NORMS, "squared", *_DIVERGENCES)
        check_choice("with bound, penalty" if bound is not None else "penalty", penalty, allowed)
        check_choice("splitting", splitting, ("epigraphical", "direct"))
        check_choice("solver", solver, _SOLVERS)
        check_choice("prefilter", prefilter, ("tv", "cosine"))
        self.prefilter = prefilter
        if penalty == "i_alpha":
            check_kind(penalty, alpha := 0.2 if alpha is None else alpha)
        elif alpha is not None:
            raise ValueError(f"alpha belongs to penalty 'i_alpha', not {penalty!r}")
        if noise is not None:
            NONNEGATIVE.check_constant("noise", noise)
        if not isinstance(similarity, PatchSimilarity | None):
            raise TypeError("similarity must be a PatchSimilarity; pass a graph at the call")
        self.penalty, self.alpha, self.splitting, self.solver = penalty, alpha, splitting, solver
        self.equalize, self.similarity, self.noise = (
            equalize,
            similarity or PatchSimilarity(),
            noise,
        )
        self._add_weights(learn, **{self._form: (weight, _FORMS[self._form])})
        self._add_degradation("gaussian", blur, operator, value_range, boundary)
        if penalty in _DIVERGENCES and self.value_range and self.value_range[1] <= 0:
            raise ValueError(f"value_range must reach above 0 for {penalty!r}, got {value_range}")

    @classmethod
    def for_noise(cls, sigma: float, **options: Any) -> Self:
        """A layer with good weights for Gaussian noise of deviation `sigma`, in the data's unit.

        `lam` is stored for a [0, 1] image, and each call converts it to each sample's own unit.
        The `prefilter` is `"cosine"`, unless `iterations` is given.
        """
        usual: dict[str, Any] = {
            "lam": presets.weight(sigma, options),
            "noise": sigma,
            "equalize": True,
            "prefilter": "cosine" if options.get("iterations") is None else "tv",
        }
        return cls(**{**usual, **options})._fit_to_noise(sigma, options)

    def _laws(self) -> Mapping[str, Law]:
        law = presets.weight_law(self.penalty, self.operator is not None, self.equalize)
        return {"lam": law} if self._form == "lam" else {}

    @one_operation
    def forward(
        self,
        z: Tensor,
        *,
        mask: Tensor | None = None,
        guide: Tensor | None = None,
        graph: NonlocalGraph | None = None,
        init: State | None = None,
        **weight: Number | None,
    ) -> Tensor:
        """The restored image.

        `lam=`, `sigma=` or `bound=` replaces the layer's: a scalar or (B,), or for `lam` also a
        (B, 1, H, W) map. `mask` broadcasts to z and is false at missing pixels. Give a `guide` to
        build the graph from, or a `graph`. `init` is the `.state` of an earlier result.
        """
        iteration, start, _, frame = self._set_up(z, mask, guide, graph, init, weight)
        return frame.crop(_image(iteration, self._run(iteration, start).state)).to(z.dtype)

    @one_operation
    def solve(
        self,
        z: Tensor,
        *,
        mask: Tensor | None = None,
        guide: Tensor | None = None,
        graph: NonlocalGraph | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
        **weight: Number | None,
    ) -> NLTVResult:
        """Like calling the layer, with the graph and diagnostics."""
        iteration, start, graph, frame = self._set_up(z, mask, guide, graph, init, weight)
        fields = self._solve(iteration, start, history, callback)
        if self._form == "sigma" and self.solver != "auto":
            factor = self._objective_factor(self._observe(z, mask)).flatten()
            fields |= {
                k: fields[k] / factor for k in ("energy", "history") if fields[k] is not None
            }
        x = frame.crop(_image(iteration, fields["state"])).to(z.dtype)
        return NLTVResult(x=x, graph=graph, **narrowed(fields, z))

    @one_operation
    def build_graph(
        self, z: Tensor, *, mask: Tensor | None = None, guide: Tensor | None = None
    ) -> NonlocalGraph:
        """The graph that a call with these arguments would use."""
        return self._graph(self._observe(z, mask), guide, self._own_sigma())

    def regularity(self, u: Tensor, graph: NonlocalGraph) -> Tensor:
        """R(u), shape (B,): the scale on which to choose `bound`."""
        graph._check_fits(u)
        return objectives.regulariser(graph, u.new_ones(1, 1, 1, 1), self.penalty, self.alpha)(u)

    @property
    def _is_nonnegative(self) -> bool:
        return self.penalty in _DIVERGENCES

    def _own_sigma(self) -> Number | None:
        return self._weight("sigma") if self._form == "sigma" else None

    def _graph(
        self, seen: Observation, guide: Tensor | None, sigma: Number | None
    ) -> NonlocalGraph:
        noise = presets.noise_level(seen, sigma if self.noise is None else self.noise)
        if guide is None and self.prefilter == "cosine" and seen.is_denoising:
            guide = shrunk_in_blocks(seen.z, presets.cosine_threshold(seen, noise)).to(
                seen.given_dtype
            )
        elif guide is None:
            lam = lead(presets.guide_weight(seen, noise), seen.start)
            estimate = PrimalDual(seen, GradientNorms(lam, (1.0, 1.0), True, True))
            guide = unroll(estimate, estimate.start(None), presets.guide_steps(seen), None)[0]
            guide = guide.to(seen.given_dtype)
        elif any(seen.frame):
            check_image("guide", guide)
            guide = seen.frame.extend(guide)
        has_own = "bandwidth" in self.similarity._ranges
        return self.similarity(guide, bandwidth=None if has_own else presets.bandwidth(seen, noise))

    def _set_up(
        self,
        z: Tensor,
        mask: Tensor | None,
        guide: Tensor | None,
        graph: NonlocalGraph | None,
        init: State | None,
        weights: dict[str, Number | None],
    ) -> tuple[Iteration, State, NonlocalGraph, Frame]:
        for name in weights.keys() - {self._form}:
            raise TypeError(f"unexpected argument {name}: this layer's weight is {self._form}")
        weight = (
            self._weight(self._form) if weights.get(self._form) is None else weights[self._form]
        )
        assert weight is not None
        seen = self._observe(z, mask)
        if self._is_nonnegative and self.value_range is None:
            presets.warn_if_negative(seen, self.penalty)
        if graph is None:
            graph = self._graph(seen, guide, weight if self._form == "sigma" else None)
        elif guide is not None or not isinstance(graph, NonlocalGraph):
            raise TypeError("pass either guide, an image, or graph, a NonlocalGraph")
        graph._check_fits(seen.start)
        if self._form == "sigma":
            is_exact = self.iterations is None
            seen = NoiseBall(z, mask, seen.operator, self.value_range, weight, is_exact, seen.frame)
        elif self._form == "lam":
            weight = self._weight_on(seen, "lam", weights.get("lam"))
        edges = NonlocalGraph(graph.neighbours, graph.weights.to(seen.start))
        return *self._iteration(seen, edges, weight, init), graph, seen.frame

    def _iteration(
        self, seen: Observation, graph: NonlocalGraph, weight: Number, init: State | None
    ) -> tuple[Iteration, State]:
        lam = weight_map("lam", weight if self._form == "lam" else 1.0, seen.start)
        if self.equalize:
            lam = lam * presets.equalizer(seen, self.penalty)
        if self._form == "bound":
            bound = as_per_sample("bound", (weight, NONNEGATIVE), seen.start)
            term = objectives.regularity_bound(graph, bound, self.penalty, self.splitting)
        elif self.solver != "auto":
            lam = lam * self._objective_factor(seen)
            term = objectives.regulariser(graph, lam, self.penalty, self.alpha)
        elif self.penalty in _NORMS:
            fast = PrimalDual(seen, GraphNorms(lam, graph, self.penalty == "linf"))
            fast.check_every = 30
            return fast, fast.start(init)
        else:
            kind = BallDescent if self._form == "sigma" else Descent
            descent = kind(seen, graph.neighbours, lam * graph.weights, self.penalty, self.alpha)
            return descent, descent.start(init)
        solver = _SOLVERS[self.solver](data_and_range(seen) + term)
        general = solver._set_up(seen.start, None)
        return general, warm_start(init, general.start())

    def _objective_factor(self, seen: Observation) -> Tensor:
        """With `sigma` any multiple of R has the same minimiser, and this one suits fixed steps."""
        if self._form != "sigma" or self.solver == "auto" or self.iterations is None:
            return seen.z.new_ones(1, 1, 1, 1)
        return seen.unit ** presets.weight_law(self.penalty, False, self.equalize).degree

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.prefilter == "cosine":
            put_mark(destination, prefix, "cosine_prefilter")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any
    ) -> None:
        """A layer that was saved without the mark had total variation, and must keep it."""
        is_marked = take_mark(state_dict, prefix, "cosine_prefilter", self.prefilter == "cosine")
        self.prefilter = "cosine" if is_marked else "tv"
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, penalty={self.penalty!r}"


def _image(iteration: Iteration, state: State) -> Tensor:
    if isinstance(iteration, SplittingIteration):
        return iteration.problem.solution(state[iteration.answer])
    return state[0]
