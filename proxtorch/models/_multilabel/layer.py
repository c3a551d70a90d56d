"""The labelling layer."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from proxtorch._checks.arguments import (
    FINITE,
    NONNEGATIVE,
    Number,
    check_choice,
    check_dense,
    check_finite,
    check_floating,
)
from proxtorch._checks.memory import check_fits
from proxtorch._library.operation import one_operation
from proxtorch._runtime.context import is_readable, widened, working_dtype
from proxtorch._runtime.gate import ordinary
from proxtorch._runtime.warnings import warn
from proxtorch._tensors.batch import flat, lead
from proxtorch.functional._operator import as_per_sample
from proxtorch.kernels._pointwise import nonzero
from proxtorch.models._image_model import narrowed
from proxtorch.models._inputs import weight_map
from proxtorch.models._multilabel.iteration import SPLITTINGS, Lifting
from proxtorch.models._multilabel.problem import LiftedProblem, SimplexProblem
from proxtorch.solvers._driver import Callback, Result, Solver, State

# In multiples of the mean weight: the costs that float32 can still sum, and those that forbid.
_STEEP, _FORBIDDEN = 1e3, 1e9


class MultiLabel(Solver):
    """From (B, Q, H, W) costs to label probabilities p of that shape, which minimise

        ⟨p, cost⟩ + lam·R(p) + smoothing/2·‖p‖².

    Args:
        lam: Larger values give larger regions. Or give `bound`, to impose R(p) ≤ bound instead.
        penalty: R. `"potts"`, Σ TV(p[q]), charges any change of label alike. `"linear"`, Σ gap·TV(Σ
            p[k] over k ≥ q), charges by the distance between the labels. `"both"` is the linear one
            plus `potts` times the other.
        bound: The penalty's largest value.
        potts: That factor, by default 1.
        labels: The labels' increasing values, whose gaps the linear penalty uses, or 0, 1, …
        smoothing: Makes p a continuous function of the costs, as an implicit gradient needs.
        splitting: `"minimal"`, which has fused kernels, `"intermediate"` or `"full"`.
        on_levels: Whether the minimal splitting of the Potts penalty steps in the cumulative sums
            of p, as in the paper and for the other penalties. Steps in p itself converge faster.
        iterations: Run exactly this many steps, and differentiate through them.
        tol: Without `iterations`, run until the duality gap is at most this times the energy above
            each pixel's least cost.
        max_iter: The most steps of a run to `tol`.
        backward_tol: The tolerance of such a run's implicit gradient.
        learn: Which of `"lam"`, `"bound"`, `"potts"` and `"smoothing"` are trainable.

    Examples:
        >>> wrong = torch.tensor([0.0, 0.0, 1.0, 0.0, 0.0]).expand(1, 1, 5)
        >>> cost = torch.stack([wrong, 1 - wrong], 1)  # The middle pixel alone prefers label 1.
        >>> proxtorch.MultiLabel(0.5)(cost).argmax(1)
        tensor([[[0, 0, 0, 0, 0]]])
    """

    lam: Tensor

    def __init__(
        self,
        lam: Number | None = None,
        penalty: str = "potts",
        *,
        bound: Number | None = None,
        potts: Number | None = None,
        labels: Tensor | Sequence[float] | None = None,
        smoothing: Number | None = None,
        splitting: str = "minimal",
        on_levels: bool = False,
        iterations: int | None = None,
        tol: float = 1e-3,
        max_iter: int = 100_000,
        backward_tol: float | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(iterations, tol, max_iter, backward_tol)
        check_choice("penalty", penalty, ("potts", "linear", "both"))
        check_choice("splitting", splitting, SPLITTINGS)
        if (lam is None) == (bound is None):
            raise ValueError("give exactly one of lam and bound")
        if potts is not None and penalty != "both":
            raise ValueError(f"potts belongs to penalty 'both', not {penalty!r}")
        potts = 1.0 if potts is None and penalty == "both" else potts
        given = {"lam": lam, "bound": bound, "potts": potts, "smoothing": smoothing}
        self._add_weights(learn, **{k: (v, NONNEGATIVE) for k, v in given.items() if v is not None})
        self.penalty, self.splitting = penalty, splitting
        self._on_simplex = (penalty, splitting, on_levels) == ("potts", "minimal", False)
        self.labels = None if labels is None else checked_labels(labels)

    def _arguments_now(self) -> dict[str, object]:
        return {"on_levels": not self._on_simplex}

    @one_operation
    def forward(
        self,
        cost: Tensor,
        *,
        lam: Number | None = None,
        bound: Number | None = None,
        weights: Tensor | None = None,
        start: Tensor | None = None,
        init: State | None = None,
    ) -> Tensor:
        """The probabilities; `argmax(1)` of them is a labelling.

        `lam` or `bound` replaces the layer's: a scalar or (B,), or for `lam` also a (B, 1, H, W)
        map. `weights` is such a map too, and multiplies each pixel's share of R. `start` is a
        (B, 1, H, W) guess of each label's index, and `init` the `.state` of an earlier result.
        """
        iteration = self._set_up(cost, lam, bound, weights)
        state = self._run(iteration, iteration.start(init, _checked_start(start, cost))).state
        return iteration.probabilities(state).to(cost.dtype)

    @one_operation
    def solve(
        self,
        cost: Tensor,
        *,
        lam: Number | None = None,
        bound: Number | None = None,
        weights: Tensor | None = None,
        start: Tensor | None = None,
        init: State | None = None,
        history: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Like calling the layer, with diagnostics."""
        iteration = self._set_up(cost, lam, bound, weights)
        first = iteration.start(init, _checked_start(start, cost))
        fields = self._solve(iteration, first, history, callback)
        return Result(
            x=iteration.probabilities(fields["state"]).to(cost.dtype), **narrowed(fields, cost)
        )

    def _volumes_needed(self, like: Tensor) -> int:
        """About how many tensors of the costs' size a run without gradients adds."""
        fused = self.splitting == "minimal" and "lam" in self._ranges
        copies = {"cpu": 1, "cuda": 2}.get(like.device.type, 4) if fused else 4
        return (7 if self.penalty == "both" else 5) * copies

    def _backward_tol(self) -> float:
        return self.backward_tol or self.tol**0.6

    def _set_up(
        self,
        cost: Tensor,
        lam: Number | None,
        bound: Number | None,
        weights: Tensor | None,
    ) -> Lifting:
        _check_cost(cost)
        advice = "use fewer labels, a smaller image or a smaller batch"
        like = cost.new_empty(0, dtype=working_dtype(cost.dtype))
        check_fits(tuple(cost.shape), like, self._volumes_needed(like), advice)
        check_finite("cost", cost, "give a forbidden label a large finite cost")
        for name, value in (("lam", lam), ("bound", bound)):
            if value is not None and name not in self._ranges:
                raise TypeError(f"this layer was made without {name}, so it takes none at the call")
        problem = self._problem(cost.to(like.dtype), lam, bound, weights)
        if self.iterations is None and not self._on_simplex and _cancels(problem):
            # Under a weight, no label that dear is ever chosen, whatever it costs beyond that.
            wide = widened(cost)
            ceiling = wide.amin(1, keepdim=True) + _FORBIDDEN * lead(problem.scale, wide)
            problem = self._problem(wide.minimum(ceiling.detach()), lam, bound, weights)
        if self.iterations is None and problem.smoothing is None and problem.slopes.requires_grad:
            warn(
                "MultiLabel's converged solution is nearly piecewise constant in the costs, so its "
                "gradient is mostly zero; to train, set iterations= or smoothing=",
            )
        return Lifting(problem, self.splitting)

    def _problem(
        self, cost: Tensor, lam: Number | None, bound: Number | None, weights: Tensor | None
    ) -> LiftedProblem:
        def own(name: str, value: Number | None = None) -> Tensor | None:
            if name not in self._ranges:
                return None
            given = self._weight(name) if value is None else value
            return lead(as_per_sample(name, (given, NONNEGATIVE), cost), cost)

        limit, factor = own("bound", bound), own("potts")
        price = weight_map("weights", 1.0 if weights is None else weights, cost)
        if limit is None:
            price = price * weight_map("lam", self._weight("lam") if lam is None else lam, cost)
        else:  # any multiple of R states the same bound, and this one is on the costs' scale
            typical = lead(nonzero(flat(cost.diff(dim=1)).abs().mean(1)), cost)
            price, limit = price * typical, limit * typical
        if self._on_simplex:
            gaps = cost.new_ones(len(self._gaps(cost)) + 1)
            return SimplexProblem.scaled(cost, price, None, own("smoothing"), gaps, limit)
        linear = None if self.penalty == "potts" else price
        potts = None if self.penalty == "linear" else price * (1 if factor is None else factor)
        return LiftedProblem.scaled(cost, linear, potts, own("smoothing"), self._gaps(cost), limit)

    def _gaps(self, cost: Tensor) -> Tensor:
        if self.labels is None:
            return cost.new_ones(cost.shape[1] - 1)
        if len(self.labels) != cost.shape[1]:
            raise ValueError(f"there are {len(self.labels)} labels but cost has {cost.shape[1]}")
        # Filled on the device, as a copy from the host cannot be part of a CUDA graph.
        return torch.stack([cost.new_full((), b - a) for a, b in pairwise(self.labels)])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, penalty={self.penalty!r}"


def checked_labels(labels: Tensor | Sequence[float]) -> tuple[float, ...]:
    if isinstance(labels, Tensor):
        check_dense("labels", labels)
        labels = ordinary(labels.cpu()).tolist()
    try:
        values = tuple(map(float, labels))
    except TypeError:
        values = ()
    for value in values:
        FINITE.check("labels", value)
    if isinstance(labels, str | bytes) or not values or any(b <= a for a, b in pairwise(values)):
        raise ValueError("labels must be a sequence of increasing numbers")
    return values


def _cancels(problem: LiftedProblem) -> bool:
    """Whether sums of the differences between costs would lose the digits that matter."""
    slopes = problem.slopes.detach()
    if not is_readable(slopes):
        return False
    steepest = torch.maximum(slopes.amax(2), -slopes.amin(2))
    return bool((flat(steepest).mean(1) > _STEEP).any())


def _check_cost(cost: Tensor) -> None:
    check_floating("cost", cost)
    if cost.ndim != 4 or cost.shape[1] < 2 or 0 in cost.shape[2:]:
        raise ValueError(
            f"cost must have shape (B, Q, H, W) with at least 2 labels, got {tuple(cost.shape)}"
        )


def _checked_start(start: Tensor | None, cost: Tensor) -> Tensor | None:
    if start is None:
        return None
    shape = (len(cost), 1, *cost.shape[2:])
    if not isinstance(start, Tensor) or start.shape != shape:
        raise ValueError(f"start must be a tensor of label indices with shape {shape}")
    check_finite("start", start)
    return start
