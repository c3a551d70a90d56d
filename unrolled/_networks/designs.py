"""Loading a state dict whose network has another design than the model's."""

from collections.abc import Callable

import torch
from torch import nn

from proxtorch._runtime.warnings import warn


def take_other_design(model: nn.Module, rebuild: Callable[[], None]) -> None:
    """`rebuild` replaces the parameters, and the new ones get the old ones' device and modes."""
    like = next(model.parameters())
    with torch.random.fork_rng(devices=()):  # The random start is thrown away.
        rebuild()
    model.to(like).requires_grad_(like.requires_grad).train(model.training)
    if like.requires_grad:
        warn(
            f"the state dict is of another design of {type(model).__name__}, whose parameters have "
            "replaced the model's; make any optimiser after loading it"
        )
