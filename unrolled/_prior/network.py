"""The network that looks at an image's coefficients, and says what each of them should be."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from proxtorch._runtime.context import working_dtype
from proxtorch._tensors.linalg import matrix_exp
from unrolled._networks.frame import STRIDE, Synthesis, cosine_transform
from unrolled._networks.hourglass import Hourglass

#: The network treats pixels alike if they are a multiple of this far apart.
GRID = 2 * STRIDE
# A patch's mean is judged against those of this many patches across.
_SURROUNDINGS = 5
# Untrained, a coefficient is halved at e − 1 times the noise, and this is how sharply.
_SHARPNESS = 3.0


class Belief(NamedTuple):
    """For each coefficient t of the frame, the penalty ½·firmness·(t − centre)²."""

    firmness: Tensor
    centre: Tensor


class BeliefNetwork(nn.Module):
    """It works in units of the noise, so it needs no noise level, and ignores an image's offset."""

    cosines: Tensor

    def __init__(self, channels: int, patch: int, width: int, depth: int) -> None:
        super().__init__()
        self.channels, self.patch, count = channels, patch, channels * patch**2
        cosines = cosine_transform(channels, patch)
        is_mean = torch.arange(count) % patch**2 == 0
        means_first = torch.cat([cosines[is_mean], cosines[~is_mean]])
        self.register_buffer("cosines", means_first, persistent=False)
        self.turn = nn.Parameter(torch.zeros(count - channels, count - channels))
        self.sizes_in = nn.Conv2d(count, width, 1)
        self.values_in = nn.Conv2d(count, width, 1, bias=False)
        self.trunk = Hourglass((width, width), depth)
        self.firmness_out, self.centre_out = nn.Conv2d(width, count, 1), nn.Conv2d(width, count, 1)
        self.slope = nn.Parameter(torch.ones(count, 1, 1))
        for parameter in (*self.firmness_out.parameters(), *self.centre_out.parameters()):
            nn.init.zeros_(parameter)
        #: How far a pixel's value travels: through two filters, the means, and every block.
        pixels = patch + _SURROUNDINGS + 4 * depth * STRIDE + (2 * depth + 1) * GRID
        self.reach = GRID * math.ceil(pixels / GRID)

    def filters(self) -> Tensor:
        """An orthonormal basis of patches, by rows. The first are the means of the channels."""
        turn = self.turn.to(working_dtype(self.turn.dtype))
        means, details = self.cosines.to(turn).tensor_split([self.channels])
        return torch.cat([means, matrix_exp(turn - turn.T) @ details])

    def synthesis(self, like: Tensor) -> Synthesis:
        """From coefficients to an image `like` this. Its adjoint gives what `forward` takes."""
        return Synthesis(self.filters().to(like), self.patch, like.shape[2:])

    def forward(self, coefficients: Tensor) -> Belief:
        # Fresh memory costs about as much as the convolutions, so most of this is in place.
        around, spread = self.surroundings(coefficients), STRIDE / self.patch
        details = coefficients.clone(memory_format=torch.channels_last)
        details[:, : self.channels] -= around
        details = details.div_(spread).to(self.slope)  # The noise in each now has deviation 1.
        sizes = details.abs().add_(1).log_()
        hidden = self.values_in(details.sign().mul_(sizes)).add_(self.sizes_in(sizes))
        hidden = self.trunk(hidden.sub_(self.sizes_in.weight.sum(1) / 2))  # centres the sizes
        slope = _SHARPNESS * self.slope
        firmness = self.firmness_out(hidden).add_(slope).addcmul_(slope, sizes, value=-1).sigmoid_()
        centre = self.centre_out(hidden).to(coefficients).mul_(spread)
        centre[:, : self.channels] += around
        return Belief(firmness.to(coefficients), centre)

    def surroundings(self, coefficients: Tensor) -> Tensor:
        """The mean of the patches around each one, for each channel."""
        means = coefficients[:, : self.channels].contiguous()
        return avg_pool2d(means, _SURROUNDINGS, 1, _SURROUNDINGS // 2, count_include_pad=False)

    def noise_in(self, image: Tensor) -> Tensor:
        """The gradient of the penalty that the image itself suggests. Its margin is not right."""
        synthesis = self.synthesis(image)
        coefficients = synthesis.adjoint(image)
        firmness, centre = self(coefficients)
        return synthesis(centre.sub_(coefficients).mul_(firmness)).neg_()
