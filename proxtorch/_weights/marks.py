"""Marks in a state dict for an option whose default has changed.

What was stored before the change has no mark, and so keeps the behaviour that it had.
"""

import torch
from torch import Tensor


def put_mark(state_dict: dict[str, Tensor], prefix: str, name: str) -> None:
    state_dict[prefix + name] = torch.ones((), device="cpu")


def take_mark(state_dict: dict[str, Tensor], prefix: str, name: str, otherwise: bool) -> bool:
    """Removes it, and says whether it was there; or `otherwise`, if nothing of the module was."""
    if state_dict.pop(prefix + name, None) is not None:
        return True
    return otherwise and not any(key.startswith(prefix) for key in state_dict)
