"""NLTV on a graph of learned features."""

import torch
from torch import Tensor, nn

from proxtorch import NLTV, PatchSimilarity
from proxtorch._checks.arguments import Number, check_count
from proxtorch._library.operation import one_operation
from proxtorch.linops._stencils import gradient
from unrolled._networks.blocks import dilated_stack
from unrolled._networks.inputs import at_measured_noise, checked_noise, working_image
from unrolled._prior.denoising import denoised, in_noise_units
from unrolled._prior.network import BeliefNetwork

# The start: lam, and the bandwidth in units of the noise. The maps stay within e^_FURTHEST of them.
_LAM, _BANDWIDTH, _FURTHEST = 15.0, 0.1, 4.0
# The learned features start small beside the estimate, but not at zero, which has no gradient.
_FEATURES, _QUIET = 3, 0.02


class LearnedNLTV(nn.Module):
    """Denoises a grey image by `NLTV` with the KL divergence, on a graph that a network draws.

    A `LearnedPrior`'s network, which stays fixed, gives a first estimate. From that, a small one
    gives more features to compare pixels by, and maps of the bandwidth and of `lam`. The result is
    z smoothed along the graph, and is not negative. `unrolled.load("nltv-gray")` is a trained one.

    Args:
        width: The small network's channels.
        iterations: The layer's steps.

    Examples:
        >>> unrolled.LearnedNLTV(iterations=5)(torch.rand(2, 1, 16, 16), sigma=0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    channels = 1

    def __init__(self, *, width: int = 24, iterations: int = 20) -> None:
        super().__init__()
        check_count("width", width, 1)
        self.width = width
        self.estimator = BeliefNetwork(1, 8, 48, 2).requires_grad_(False)
        self.network = dilated_stack(4, width, _FEATURES + 2, (1, 2, 1, 1))
        for parameter in self.network[-1].parameters():
            parameter.data *= _QUIET
        similarity = PatchSimilarity(window=15, patch=1)
        self.layer = NLTV(_LAM, equalize=True, similarity=similarity, iterations=iterations)

    @property
    def iterations(self) -> int | None:
        return self.layer.iterations

    @iterations.setter
    def iterations(self, count: int | None) -> None:
        self.layer.iterations = count

    @one_operation
    def forward(self, z: Tensor, sigma: Number | None = None) -> Tensor:
        """`sigma` is the noise's deviation in z's unit, a scalar or (B,), or else measured."""
        image = working_image(z, self.channels, self.estimator.slope)
        u = (
            at_measured_noise(self._denoise, image)
            if sigma is None
            else self._denoise(image, sigma)
        )
        return u.to(z.dtype)

    def _denoise(self, image: Tensor, sigma: Number) -> Tensor:
        level = checked_noise(sigma, image)
        estimate = denoised(self.estimator, image, level, views=1)
        scaled = in_noise_units(estimate, estimate, level)
        features, logs = self._look(image, estimate, level).tensor_split([_FEATURES], 1)
        bandwidth, lam = (_FURTHEST * (logs / _FURTHEST).tanh()).exp().chunk(2, 1)
        graph = self.layer.similarity(
            torch.cat([scaled, features], 1), bandwidth=_BANDWIDTH * bandwidth
        )
        return self.layer(image, graph=graph, lam=lam * self.layer._weight("lam"))

    def _look(self, image: Tensor, estimate: Tensor, level: Tensor) -> Tensor:
        slopes = gradient(estimate / level).flatten(1, 2)
        contrast = (0.01 + slopes.square().sum(1, keepdim=True)).log() / 4
        seen = torch.cat([(image - estimate) / level, (2 * slopes).asinh(), contrast], 1)
        return self.network(seen.to(self.estimator.slope)).to(image)
