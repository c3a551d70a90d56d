"""The one safeguarded root finder, and the implicit derivatives of what it finds."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from proxtorch._runtime.context import any_left
from proxtorch._tensors.autodiff import gradient
from proxtorch.compiler import is_traced, repeat, without_gradients
from proxtorch.functional._elementwise import Tensors

#: (t, *arguments) to the value and slope of a function that increases in t.
Equation = Callable[..., Tensors]

_MAX_STEPS = 200
#: A Newton step this small leaves an error of about its square.
NEWTON_TOLERANCE = 1e-9


def rough(x: Tensor) -> Tensor:
    """For a first guess, which a kernel computes in float32, at a quarter of the cost."""
    return x.float() if is_traced(x) else x


def _middle(low: Tensor, high: Tensor, unit: float) -> Tensor:
    """Halves the orders of magnitude above `unit` while the ends are far apart, then the gap."""
    near = torch.minimum(abs(low), abs(high))
    floor = torch.where(near < unit, unit, near)
    geometric = torch.sqrt(floor) * torch.sqrt(torch.maximum(abs(low), abs(high)))
    straddles = (low < -unit) & (high > unit)
    far = torch.where(straddles, 0.0, torch.where(high > -low, geometric, -geometric))
    return torch.where(high - low > 4 * floor, far, low / 2 + high / 2)


def _in_lockstep(
    equation: Equation, arguments: Any, low: Any, high: Any, start: Any, unit: float, tolerance: Any
) -> Any:
    """`find_root` with no branches, for a kernel."""

    def advance(active: Any, t: Any, low: Any, high: Any, last: Any, before_last: Any) -> Any:
        value, slope = equation(t, *arguments)
        step = value / slope
        is_done = (value == 0) | ((abs(step) <= tolerance * (abs(t) + unit)) & (slope < torch.inf))
        low, high = torch.where(value < 0, t, low), torch.where(value < 0, high, t)
        inside = (t - step >= low) & (t - step <= high) & (slope < torch.inf)
        trusted = is_done | (inside & (2 * abs(step) <= before_last))
        newton = torch.clamp(torch.where(value == 0, t, t - step), low, high)
        following = torch.where(trusted, newton, _middle(low, high, unit))
        going = active & ~is_done & (trusted | ((following > low) & (following < high)))
        return going, torch.where(active, following, t), low, high, abs(following - t), last

    t, span = torch.clamp(start.to(low.dtype), low, high), 4 * (high - low)
    return repeat(advance, _MAX_STEPS, (low < high) & (t == t), t, low, high, span, span)


def find_root(
    equation: Equation,
    arguments: Any,
    low: Tensor,
    high: Tensor,
    start: Tensor,
    unit: float,
    tolerance: float,
) -> Tensor:
    """The root in [low, high], or the end nearest to it, to `tolerance`·(|t| + `unit`).

    It takes Newton's step where that stays in the bracket and is shrinking fast enough, and bisects
    elsewhere. Each element stops by itself, so its result does not depend on the others.
    """
    if is_traced(low, high, start):
        return _in_lockstep(equation, arguments, low, high, start, unit, tolerance)
    t = torch.clamp(start, low, high)
    active = (low < high) & (t == t)
    last = before_last = 4 * (high - low)
    for _ in range(_MAX_STEPS):
        value, slope = equation(t, *arguments)
        step, small = value / slope, tolerance * (abs(t) + unit)
        going = ~((abs(step) <= small) & (slope < torch.inf))
        if not any_left(active & going):
            return torch.where(active, torch.clamp(t - step, low, high), t)
        low, high = torch.where(value < 0, t, low), torch.where(value < 0, high, t)
        following = torch.clamp(torch.where(value == 0, t, t - step), low, high)
        inside = (t - step >= low) & (t - step <= high) & (slope < torch.inf)
        trusted = ~going | (value == 0) | (inside & (2 * abs(step) <= before_last))
        going = going & (value != 0)
        if any_left(active & ~trusted):
            following = torch.where(trusted, following, _middle(low, high, unit))
            going = (trusted & going) | (~trusted & (following > low) & (following < high))
        last, before_last = abs(following - t), last
        t, active = torch.where(active, following, t), active & going
        if not any_left(active):
            break
    return t


def implicit_partials(gamma: Tensor, slope: Tensor, curvature: Tensor) -> Tensors:
    """From u + γf′(u) = x: ∂u/∂x, ∂u/∂γ, and what turns ∂f′/∂θ into ∂u/∂θ."""
    inverse = 1 / (1 + gamma * curvature)
    return inverse, -inverse * slope, -inverse * gamma


def solve_callable(
    function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, start: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The root of a user's increasing elementwise function, with the value and slope there."""

    def equation(t: Tensor) -> tuple[Tensor, Tensor]:
        return function(t).detach(), gradient(function, t).detach()

    limits = torch.finfo(start.dtype)
    with without_gradients(start):
        root = find_root(equation, (), low, high, start, limits.tiny**0.25, 64 * limits.eps)
        return root, *equation(root)


def with_implicit_gradient(
    function: Callable[[Tensor], Tensor], root: Tensor, slope: Tensor
) -> Tensor:
    """`root`, with exact first and second derivatives in every tensor that `function` uses.

    A closure's tensors cannot be arguments of a Function. So each pass adds a term that is zero in
    value, and cancels one more order of the function's change. An infinite slope pins the root.
    """
    for _ in range(2):
        value = function(root)
        root = root - (value - value.detach()) / slope
    return root
