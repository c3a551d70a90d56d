"""Restoring a picture with a learned model."""

from collections.abc import Mapping
from typing import Any

import torch

from proxtorch.cli._noise import level_of_older_weights
from proxtorch.cli._progress import progress_bar
from proxtorch.cli._workpiece import Workpiece
from unrolled import LearnedDenoiser, LearnedNLTV, LearnedPrior


def restore_by_network(
    piece: Workpiece,
    network: LearnedDenoiser | LearnedNLTV | LearnedPrior,
    sigma: float | None,
    blurring: Mapping[str, Any],
    device: torch.device,
) -> None:
    """Only a prior takes `blurring`, or a piece with missing pixels."""
    if network.channels != (channels := piece.stack.shape[1]):
        raise ValueError(
            f"{piece.picture.path} has {channels} channels, but --weights is for {network.channels}"
        )
    if isinstance(network, LearnedDenoiser) and not network.real_noise:
        level = level_of_older_weights(piece.stack) if sigma is None else piece.noise_level(sigma)
    else:
        piece.normalise()
        level = piece.noise_level(sigma, may_stabilise=True)
    if isinstance(network, LearnedNLTV):
        piece.lift_for(network.layer)
    if blurring and isinstance(network, LearnedPrior):
        network = network.behind(blur=blurring["blur"].to(device), boundary=blurring["boundary"])
    images = piece.ready().split(1)
    with progress_bar("restoring", is_shown=len(images) > 1) as show:
        for k, image in enumerate(images):
            holes = {} if piece.known is None else {"mask": piece.known[k, None].to(device)}
            image.copy_(network(image.to(device), level, **holes))
            show((k + 1) / len(images))
