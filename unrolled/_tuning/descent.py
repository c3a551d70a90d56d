"""Gradient descent on a layer's weights, whether it holds them as fixed or as learned."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from proxtorch._weights.weighted import Weighted

# About 10 % a step for a logarithm; and for a network's parameters.
_LOG_RATE, _OTHER_RATE = 0.1, 2e-3


@torch.enable_grad()
def descend(
    weights: Sequence[tuple[Weighted, str]],
    others: Mapping[str, nn.Parameter],
    loss: Callable[[], Tensor],
    steps: int,
    rate: float = _LOG_RATE,
) -> None:
    """Lower `loss` with Adam, and end at the best values that it met."""
    fixed = {w: w[0]._weight(w[1]) for w in weights if f"log_{w[1]}" not in w[0]._parameters}
    factors = {w: torch.zeros_like(getattr(*w), requires_grad=True) for w in fixed}
    logs = [factors[w] if w in fixed else getattr(w[0], f"log_{w[1]}") for w in weights]
    logs += [x for name, x in others.items() if "log_" in name]
    rest = [x for name, x in others.items() if "log_" not in name]
    variables, groups = (
        logs + rest,
        [{"params": logs, "lr": rate}, {"params": rest, "lr": _OTHER_RATE}],
    )
    frozen = [x.requires_grad_() for x in variables if not x.requires_grad]
    adam = torch.optim.Adam(groups, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    least, best = math.inf, [x.detach().clone() for x in variables]
    for step in range(steps + 1):
        for weight, start in fixed.items():
            setattr(*weight, start * factors[weight].exp())
        value = loss()
        if value < least:
            least, best = value.item(), [x.detach().clone() for x in variables]
        if step < steps:
            value.backward()
            adam.step()
            adam.zero_grad()
            schedule.step()
    with torch.no_grad():
        for x, kept in zip(variables, best, strict=True):
            x.copy_(kept)
        for x in frozen:
            x.requires_grad_(False)
        for weight, start in fixed.items():
            value = start * factors[weight].exp()
            setattr(*weight, value if isinstance(start, Tensor) else value.item())
