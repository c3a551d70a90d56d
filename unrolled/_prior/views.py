"""Turning and shifting an image, so that the network sees it afresh."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from unrolled._networks.frame import STRIDE
from unrolled._prior.network import GRID


@dataclass(frozen=True)
class View:
    """Each `number` up to 8 has an orientation of its own, and they shift the patches in turn."""

    number: int
    patch: int
    #: The image's height and width.
    size: tuple[int, ...]

    def mirrored(self, image: Tensor) -> Tensor:
        """The image in this view, with a margin so wide that every pixel is in as many patches."""
        margins = self._margins()
        mode = "reflect" if min(self.size) > max(margins) else "replicate"
        return pad(self._turned(image), margins, mode=mode)

    def framed(self, image: Tensor) -> Tensor:
        """The same with zeros in the margin."""
        return pad(self._turned(image), self._margins())

    def undo(self, extended: Tensor) -> Tensor:
        """The inverse of both, and the adjoint of `framed`."""
        left, right, top, bottom = self._margins()
        image = extended[..., top : extended.shape[2] - bottom, left : extended.shape[3] - right]
        image = image.flip(self._flips()) if self._flips() else image
        return image.mT if self.number % 2 else image

    def _turned(self, image: Tensor) -> Tensor:
        image = image.mT if self.number % 2 else image
        return image.flip(self._flips()) if self._flips() else image

    def _flips(self) -> tuple[int, ...]:
        return ((), (2, 3), (2,), (3,), (2, 3), (), (3,), (2,))[self.number % 8]

    def _margins(self) -> tuple[int, ...]:
        height, width = self.size[::-1] if self.number % 2 else self.size
        least = self.patch - STRIDE
        before = least + self.number % GRID
        return before, least + (before + width) % STRIDE, before, least + (before + height) % STRIDE
