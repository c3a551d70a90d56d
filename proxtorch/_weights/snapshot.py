"""Fixing which tensors a module uses, for steps that are recomputed in the backward pass."""

from typing import TypeVar

from torch import nn

from proxtorch._weights.weighted import Weighted

T = TypeVar("T")


def snapshot(module: T) -> T:
    """A copy that shares the tensors of `module`, and keeps them if the module is given others.

    `torch.func.functional_call` swaps them back before the backward pass, and so may a user.
    """
    if not isinstance(module, nn.Module) or _is_sharded_network(module):
        return module
    copy = object.__new__(type(module))
    state = {k: v.copy() if isinstance(v, dict) else v for k, v in vars(module).items()}
    state["_modules"] = {name: snapshot(child) for name, child in module._modules.items()}
    vars(copy).update(state)
    return copy


def _is_sharded_network(module: nn.Module) -> bool:
    """FSDP gathers such a network's weights at each call, and would give a copy none of them."""
    homes = (kind.__module__ for kind in type(module).__mro__)
    return not isinstance(module, Weighted) and any(
        home.startswith("torch.distributed.fsdp") for home in homes
    )
