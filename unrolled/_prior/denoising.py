"""Denoising with the regulariser, which has a closed form.

With φ(u) = ½ Σ s·(Ku − c)², a tight frame K and 0 < s < 1, the gradient of φ is 1-Lipschitz. So φ
is the Moreau envelope of a convex R, and z − ∇φ(z) is exactly the minimiser of ½‖u − z‖² + R(u).
"""

from torch import Tensor

from proxtorch._tensors.batch import lead, rms
from unrolled._networks.tiles import in_tiles
from unrolled._prior.network import GRID, BeliefNetwork
from unrolled._prior.views import View

_FAINTEST = 0.02


def denoised(network: BeliefNetwork, z: Tensor, level: Tensor, views: int) -> Tensor:
    """φ is the mean of those that the network sets in each view. `level` has z's rank."""
    # The network has seen no noise that is far fainter than the image. There the gradient at a
    # higher level serves, as the step by Tweedie's formula is in proportion to the variance.
    seen = level.maximum(_FAINTEST * spread_of(z))
    scaled = in_noise_units(z, z, seen)

    def noise_in(view: View) -> Tensor:
        extended = view.mirrored(scaled)
        return view.undo(in_tiles(network.noise_in, extended, network, network.reach, GRID))

    return z - level.square() / (seen * views) * sum(
        noise_in(View(k, network.patch, z.shape[2:])) for k in range(views)
    )


def in_noise_units(x: Tensor, like: Tensor, level: Tensor) -> Tensor:
    """The network ignores an offset, so taking that of `like` away only saves digits."""
    return (x - like.detach().mean((2, 3), keepdim=True)) / level


def spread_of(image: Tensor) -> Tensor:
    """Each sample's standard deviation about its channels' means, at the image's rank."""
    return lead(rms(image - image.mean((2, 3), keepdim=True)), image)
