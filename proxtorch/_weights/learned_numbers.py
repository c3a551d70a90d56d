"""Learned numbers, which are parameters of shape (1,) because FSDP2 refuses a scalar."""

from functools import cache
from weakref import WeakSet

import torch
from torch import Tensor, nn

#: What PyTorch's optimisers keep in the shape of a parameter.
_LIKE_PARAMETER = frozenset(
    {"exp_avg", "exp_avg_sq", "max_exp_avg_sq", "exp_inf", "momentum_buffer", "square_avg"}
    | {"grad_avg", "acc_delta", "sum", "ax", "prev", "step_size", "variance"}
)
_migrated: WeakSet[nn.Module] = WeakSet()


def widen_stored(module: nn.Module, state_dict: dict[str, Tensor], key: str) -> None:
    """Format 1 stored this parameter as a scalar, and so did an optimiser saved beside it."""
    if key in state_dict and state_dict[key].ndim == 0:
        state_dict[key] = state_dict[key].reshape(1)
        _migrated.add(module)
        _watch_optimizers()


@cache
def _watch_optimizers() -> None:
    from torch.optim.optimizer import register_optimizer_step_pre_hook

    register_optimizer_step_pre_hook(_widen_moments)


def _widen_moments(optimizer: torch.optim.Optimizer, *arguments: object) -> None:
    for module in _migrated:
        for parameter in module.parameters(recurse=False):
            state = optimizer.state.get(parameter, {})
            for name in _LIKE_PARAMETER.intersection(state):
                if isinstance(state[name], Tensor) and state[name].ndim < parameter.ndim:
                    state[name] = state[name].reshape(1)
