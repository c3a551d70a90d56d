"""Fitting a layer's learnable weights to a reference by gradient descent."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from proxtorch.metrics import psnr


def descend(layer: nn.Module, noisy: Tensor, clean: Tensor, steps: int) -> Iterator[float]:
    """Raise the PSNR of `layer(noisy)` with Adam, yielding its value before each step."""
    # The weights are learned as logarithms, so this rate means about 30 % a step at any scale.
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.3, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        quality = psnr(layer(noisy), clean).mean()
        (-quality).backward()
        optimizer.step()
        schedule.step()
        yield quality.item()
