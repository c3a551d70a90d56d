"""Fixing which tensors a module uses, for steps that are recomputed in the backward pass."""

from typing import TypeVar

from torch import nn

T = TypeVar("T")


def snapshot(module: T) -> T:
    """A copy that shares the tensors of `module`, and keeps them if the module is given others.

    `torch.func.functional_call` swaps them back before the backward pass, and so may a user.
    """
    if not isinstance(module, nn.Module):
        return module
    copy = object.__new__(type(module))
    state = {k: v.copy() if isinstance(v, dict) else v for k, v in vars(module).items()}
    state["_modules"] = {name: snapshot(child) for name, child in module._modules.items()}
    vars(copy).update(state)
    return copy
