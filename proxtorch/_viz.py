"""Figures for the command line."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.io import PathLike, _replacing


class Panel(NamedTuple):
    title: str
    #: (C, H, W) in [0, 1].
    image: Tensor


def edge_strength(edges: Tensor) -> Tensor:
    """(G, 2, H, W) edges as a (1, H, W) image: the strongest edge at each pixel."""
    return edges.amax(dim=(0, 1))[None]


def with_contours(image: Tensor, edges: Tensor) -> Tensor:
    """A pale copy of the image, with its edges drawn in red."""
    pale = (0.65 + 0.35 * image.mean(dim=0, keepdim=True)).expand(3, -1, -1)
    red = image.new_tensor([0.75, 0.0, 0.05])[:, None, None]
    return torch.lerp(pale, red, edge_strength(edges))


def save_panels(path: PathLike, panels: Sequence[Panel]) -> None:
    """Save images side by side, at about their own resolution."""
    from matplotlib.figure import Figure

    height, width = (size / 100 for size in panels[0].image.shape[1:])
    figure = Figure(figsize=(len(panels) * (width + 0.1), height + 0.4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        axes.imshow(panel.image.detach().cpu().clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0))
        axes.set_title(panel.title)
        axes.set_axis_off()
    with _replacing(path) as draft:
        figure.savefig(draft, dpi=100)
