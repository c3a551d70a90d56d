"""Matching costs: how unlike a pixel of one view is to a pixel of another."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from proxtorch._checks.arguments import POSITIVE, check_count
from proxtorch.kernels._pointwise import nonzero

_BITS_A_WORD = 24


class MatchingCost(nn.Module):
    """A subclass writes `compare`, and `features` unless it compares the pixels themselves.

    Examples:
        >>> class Largest(stereo.MatchingCost):
        ...     def compare(self, a, b):
        ...         return (a - b).abs().amax(1)
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> stereo.cost_volume(left, right, range(8), Largest()).argmin(1).median()
        tensor(3)
    """

    def features(self, image: Tensor) -> Tensor:
        """(B, C, H, W) to (B, F, H, W), computed once a view."""
        return image

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        """The (B, H, W) costs of two aligned sets of features."""
        raise NotImplementedError

    def _whole_volume(self, own: Tensor, theirs: Tensor, shifts: Sequence[int]) -> Tensor | None:
        """The volume between two views' features at these shifts, if there is a shortcut to it."""
        return None


class PowerCost(MatchingCost):
    """Σ |a − b|^p over the channels, and at most `truncate`.

    Args:
        p: The exponent.
        truncate: The largest cost, if there is one.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> stereo.cost_volume(left, right, range(8), stereo.PowerCost(p=2)).argmin(1).median()
        tensor(3)
    """

    def __init__(self, p: float = 1.0, truncate: float | None = None) -> None:
        super().__init__()
        POSITIVE.check_constant("p", p)
        if truncate is not None:
            POSITIVE.check_constant("truncate", truncate)
        self.p, self.truncate = p, truncate

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        size = (a - b).abs()
        # Below 1 the power's slope at zero is infinite.
        cost = (size if self.p == 1 else torch.where(size == 0, 0, nonzero(size) ** self.p)).sum(1)
        return cost if self.truncate is None else cost.clamp_max(self.truncate)


class _PatchCost(MatchingCost):
    def __init__(self, size: int = 5) -> None:
        super().__init__()
        check_count("size", size, 3)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, got {size}")
        self.size = size

    def _patch(self, image: Tensor) -> list[Tensor]:
        """The grey image, moved to each place in the patch."""
        height, width = image.shape[2:]
        padded = pad(image.mean(1, keepdim=True), [self.size // 2] * 4, mode="replicate")[:, 0]
        places = range(self.size)
        return [padded[:, i : i + height, j : j + width] for i in places for j in places]


class CensusCost(_PatchCost):
    """The fraction of a patch's pixels that are darker than its centre in one view only.

    No increasing change of brightness affects it, and it has no gradient.

    Args:
        size: The side of the patch, which is odd.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> stereo.cost_volume(left, right, range(8), stereo.CensusCost()).argmin(1).median()
        tensor(3)
    """

    def features(self, image: Tensor) -> Tensor:
        others = self._patch(image.detach())
        centre = others.pop(len(others) // 2)
        words = centre.new_zeros(-(len(others) // -_BITS_A_WORD), *centre.shape, dtype=torch.int32)
        for k, other in enumerate(others):
            words[k // _BITS_A_WORD].add_(other < centre, alpha=1 << k % _BITS_A_WORD)
        return words.transpose(0, 1)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        # The set bits are counted in pairs, then nibbles, then bytes.
        x = a ^ b
        x -= (x >> 1) & 0x555555
        x = (x & 0x333333) + ((x >> 2) & 0x333333)
        x = (x + (x >> 4)) & 0x0F0F0F
        count = (x + (x >> 8) + (x >> 16)) & 0xFF
        return count.sum(1, dtype=torch.int32) / (self.size**2 - 1)


class CorrelationCost(_PatchCost):
    """1 minus the normalised cross-correlation of grey patches, which ignores gain and offset.

    Args:
        size: The side of the patch, which is odd.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> stereo.cost_volume(left, right, range(8), stereo.CorrelationCost()).argmin(1).median()
        tensor(3)
    """

    def features(self, image: Tensor) -> Tensor:
        patches = torch.stack(self._patch(image), 1)
        centred = patches - patches.mean(1, keepdim=True)
        # Far below an 8-bit level, so that only flat patches feel it.
        return centred * (centred.square().sum(1, keepdim=True) + 1e-8).rsqrt()

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return 1 - (a * b).sum(1)


class FeatureCost(MatchingCost):
    """A cost between the outputs of `network`, which keeps an image's size.

    `distance` compares them; by default it is 1 minus their cosine.

    Args:
        network: From (B, C, H, W) images to (B, F, H, W) features.
        distance: A `MatchingCost`.

    Examples:
        >>> left = torch.rand(1, 3, 24, 48)
        >>> right = left.roll(-3, dims=3)
        >>> cost = stereo.FeatureCost(torch.nn.Conv2d(3, 8, 3, padding=1))
        >>> stereo.cost_volume(left, right, range(8), cost).argmin(1).median()
        tensor(3)
    """

    def __init__(
        self, network: Callable[[Tensor], Tensor], distance: MatchingCost | None = None
    ) -> None:
        super().__init__()
        self.network, self.distance = network, distance

    def features(self, image: Tensor) -> Tensor:
        features = self.network(image)
        if features.ndim != 4 or features.shape[2:] != image.shape[2:]:
            raise ValueError(
                f"network must keep the image's size, but took {tuple(image.shape)} to "
                f"{tuple(features.shape)}"
            )
        return normalize(features) if self.distance is None else self.distance.features(features)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return 1 - (a * b).sum(1) if self.distance is None else self.distance.compare(a, b)
