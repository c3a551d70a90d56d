"""What the fused primal-dual steps share: the pixels' update, and the problem's tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from proxtorch.kernels._formula import Formula, trace, trace_pullback
from proxtorch.kernels._fused import State
from proxtorch.kernels.cpu._layout import as_rows, by_task, new_task_sums
from proxtorch.kernels.cpu._simd import Columns, Pack, View, evaluate, inline, task_count

#: The factors of τ and σ, and the extrapolation θ.
Pace = tuple[float, float, float]


class Pixels(NamedTuple):
    """Weights are (B, H, W). The formulas are a `PixelRule`'s."""

    z: View
    known: View
    lam: View
    tau: View
    sigma: View
    low: float
    high: float
    update: Formula
    undo: Formula


class Sums(NamedTuple):
    """The gradients of the inputs. All but z's go by task first."""

    z: View
    lam: View
    tau: View
    sigma: View


class PrimalDualStep:
    """The base of a `FusedStep` whose first inputs are z, λ, τ and σ, all of rank 4.

    `update(u, force, z, known, τ, low, high)` is a pixel's next value.
    """

    def __init__(
        self,
        inputs: State,
        known: Tensor,
        update: Callable[..., Any],
        value_range: tuple[float, float],
        pace: Callable[[int], Pace],
    ) -> None:
        self.inputs, self.pace, z = inputs, pace, inputs[0]
        self.tasks = task_count(z.numel())
        lam, tau, sigma = (as_rows(weight[:, 0], (len(z), *z.shape[2:])) for weight in inputs[1:4])
        images = as_rows(z, z.shape), as_rows(known, z.shape)
        formulas = trace(update, 7), trace_pullback(update, 7)
        self.pixels = Pixels(*images, lam, tau, sigma, *value_range, *formulas)

    def new_sums(self) -> State:
        z, *weights = self.inputs[:4]
        return z.new_zeros(z.shape), *(new_task_sums(w, z.shape, self.tasks) for w in weights)

    def views(self, sums: State | None) -> Sums:
        z = self.inputs[0]
        if sums is None:  # never touched, so any views of the right type will do
            return Sums(*[z.new_empty(1, 1, 1, 1)] * 4)
        return Sums(sums[0], *(by_task(part, z.shape, self.tasks) for part in sums[1:4]))


@inline
def _arguments(
    at: Columns, pixels: Pixels, place: tuple[int, int, int], u: Pack, force: Pack, pace: Pace
) -> Any:
    b, ch, i = place
    data = pixels.z[b, ch, i, at], pixels.known[b, ch, i, at]
    return (u, force) + data + (pixels.tau[b, i, at] * pace[0], pixels.low, pixels.high)


@inline
def next_pixel(
    at: Columns, pixels: Pixels, place: tuple[int, int, int], u: Pack, force: Pack, pace: Pace
) -> Pack:
    return evaluate(pixels.update, _arguments(at, pixels, place, u, force, pace))[0]


@inline
def undo_pixel(
    at: Columns,
    pixels: Pixels,
    place: tuple[int, int, int],
    point: tuple[Pack, Pack, Pack],
    pace: Pace,
    sums: Sums,
    task: int,
) -> tuple[Pack, Pack]:
    """The cotangents of u and the force, for `point` = (u, force, cotangent of the next u).

    It adds to the sums unless `task` is negative.
    """
    (b, ch, i), (u, force, grad) = place, point
    grads = evaluate(pixels.undo, _arguments(at, pixels, place, u, force, pace) + (grad,))
    if task >= 0:
        sums.z[b, ch, i, at] += grads[2]
        sums.tau[task, b, i, at] += grads[4] * pace[0]
    return grads[0], grads[1]
