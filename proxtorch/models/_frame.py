"""The margin beyond an image's border, from which a blur has mixed light into it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from proxtorch._checks.arguments import check_choice
from proxtorch.linops._convolution import BOUNDARIES, MOST_TAPS, margins
from proxtorch.linops._fourier import quick_size


def check_boundary(boundary: str, blur: Tensor | None) -> None:
    check_choice("boundary", boundary, BOUNDARIES)
    if blur is None and boundary != "periodic":
        raise ValueError(
            f"boundary={boundary!r} is for blur=, which is missing; an operator has its own borders"
        )


class Frame(NamedTuple):
    """A model solves for these pixels too, as missing ones. By default there are none."""

    left: int = 0
    right: int = 0
    top: int = 0
    bottom: int = 0

    @classmethod
    def around(cls, image: Tensor, kernel: Tensor) -> "Frame":
        """So wide that a periodic blur carries nothing from one side of the image to the other."""
        widths: list[int] = []
        for dim in (-1, -2):
            before, after = margins(kernel.shape[dim])
            size = image.shape[dim] + before + after
            spare = quick_size(size) - size if kernel.shape[-2:].numel() > MOST_TAPS else 0
            widths += [before + spare // 2, after + spare - spare // 2]
        return cls(*widths)

    def zeros_around(self, image: Tensor) -> Tensor:
        return pad(image, tuple(self)) if any(self) else image

    def known(self, mask: Tensor | None, image: Tensor) -> Tensor | None:
        """The image's mask, with the frame missing too."""
        if not any(self):
            return mask
        mask = image.new_ones([1] * image.ndim) if mask is None else mask
        return self.zeros_around(mask.expand(*mask.shape[:-2], *image.shape[-2:]))

    def extend(self, image: Tensor) -> Tensor:
        """The image with its border repeated across the frame."""
        ends = (-1, self.left, self.right), (-2, self.top, self.bottom)
        for dim, before, after in ends if any(self) else ():
            places = torch.arange(-before, image.shape[dim] + after, device=image.device)
            image = image.index_select(dim, places.clamp(0, image.shape[dim] - 1))
        return image

    def extend_map(self, weight: Tensor, image: Tensor) -> Tensor:
        """The same for a weight that broadcasts against the image."""
        if not any(self) or weight.shape[-2:] == (1, 1):
            return weight
        return self.extend(weight.expand(*weight.shape[:-2], *image.shape[-2:]))

    def crop(self, image: Tensor) -> Tensor:
        if not any(self):
            return image
        height, width = image.shape[-2:]
        rows, columns = slice(self.top, height - self.bottom), slice(self.left, width - self.right)
        return image[..., rows, columns].contiguous()
