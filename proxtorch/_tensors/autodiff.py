"""Autograd helpers: derivatives taken inside a differentiated step, and refusing a second one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol, TypeVar

import torch
from torch import Tensor

from proxtorch._runtime.context import is_symbol, is_transformed

Gradient = TypeVar("Gradient", bound=Tensor | None)


class Context(Protocol):
    """What autograd gives a Function, which may keep attributes of its own there."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...
    def __getattr__(self, name: str) -> Any: ...
    def __setattr__(self, name: str, value: object) -> None: ...


def pull_back(function: Callable[[Tensor], Tensor], x: Tensor, cotangent: Tensor) -> Tensor:
    """The vector-Jacobian product at x, differentiable in all that `function` uses.

    Unlike `torch.func.vjp`, it works inside a checkpointed segment.
    """
    if is_symbol(x):
        return torch.overrides.handle_torch_function(pull_back, (x,), function, x, cotangent)
    if is_transformed():
        return torch.func.vjp(function, x)[1](cotangent)[0]
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return pull_back(function, x.clone(), cotangent.clone())
    tracked = torch.is_grad_enabled() and (
        x.requires_grad or cotangent.requires_grad or function(x).requires_grad
    )
    with torch.enable_grad(), _also_kept_here(tracked):
        # A node of its own, so that other arguments that came from x count as constants.
        point = x.view_as(x) if tracked and x.requires_grad else x.detach().requires_grad_()
        value = function(point)
        if not value.requires_grad:
            return torch.zeros_like(x)
        return torch.autograd.grad(
            value, point, cotangent, create_graph=tracked, materialize_grads=True
        )[0]


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of the sum of `function`'s values."""
    return pull_back(lambda x: function(x).sum().to(x.real.dtype), x, x.real.new_ones(()))


@contextmanager
def _also_kept_here(tracked: bool) -> Iterator[None]:
    """Keep saved tensors at hand in the block; a checkpoint would recompute its whole segment."""
    outer = torch._C._autograd._top_saved_tensors_default_hooks(False)
    if outer is None:
        yield
        return
    kept: list[Tensor] = []

    def pack(x: Tensor) -> tuple[int, Any]:
        kept.append(x)
        return len(kept) - 1, outer[0](x) if tracked else None

    def unpack(handle: tuple[int, Any]) -> Tensor:
        return kept[handle[0]] if kept else outer[1](handle[1])

    try:
        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield
    finally:
        kept.clear()


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, reason: str, gradient: Tensor, *sources: Tensor) -> Tensor:
        ctx.reason = reason
        return gradient.clone()

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> NoReturn:
        raise RuntimeError(ctx.reason)


def first_order_only(
    gradients: Sequence[Gradient],
    sources: Sequence[Tensor],
    reason: str = "second derivatives of a solver need unrolled plain steps: pass iterations=K "
    'and call it under `with proxtorch.backend("torch"):`',
) -> tuple[Gradient, ...]:
    """Tie gradients to all that they depend on, through a node that raises if differentiated.

    `once_differentiable` looks at the cotangents alone, so a loss that is linear in the output
    would get a silent zero from it.
    """
    if not torch.is_grad_enabled():
        return tuple(gradients)
    return tuple(g if g is None else _Refuse.apply(reason, g, *sources) for g in gradients)
