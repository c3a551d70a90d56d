"""The data terms L(u) of Mumford-Shah."""

import torch
from torch import Tensor

from proxtorch._tensors.batch import squared
from proxtorch.functional import prox_l1, prox_poisson
from proxtorch.linops import Convolution
from proxtorch.linops._base import frozen
from proxtorch.linops._fourier import filtered, transfer_function


class Gaussian:
    """½‖u − z‖² on the known pixels; also the base of the other terms."""

    #: Whether `prox` takes a different step at each pixel.
    separable = True
    #: What a linearised term adds to the inverse step.
    curvature: Tensor | float = 0.0
    #: Multiplying u and z by s multiplies the term by s^degree.
    degree = 2

    def __init__(self, z: Tensor, mask: Tensor | None) -> None:
        self.z = z
        self.mask = 1.0 if mask is None else mask
        #: Whether it is ½‖u − z‖² itself.
        self.is_plain = type(self) is Gaussian and mask is None

    def misfit(self, u: Tensor) -> Tensor:
        return (u - self.z).square() / 2

    def value(self, u: Tensor) -> Tensor:
        return (self.mask * self.misfit(u)).sum(dim=(1, 2, 3))

    def add_gradient(self, gradient: Tensor, u: Tensor) -> Tensor:
        """A term without a cheap prox adds its gradient to the coupling's."""
        return gradient

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        gamma = step * self.mask
        return x + gamma / (1 + gamma) * (self.z - x)


class Poisson(Gaussian):
    """The Kullback-Leibler divergence Σ u − z + z·log(z/u)."""

    degree = 1

    def misfit(self, u: Tensor) -> Tensor:
        counted = self.z > 0
        quotient = torch.where(counted, self.z, 1) / torch.where(counted, u, 1)
        return u - self.z + self.z * quotient.log()

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return prox_poisson(x, step * self.mask, self.z)


class Impulse(Gaussian):
    """‖u − z‖₁."""

    degree = 1

    def misfit(self, u: Tensor) -> Tensor:
        return (u - self.z).abs()

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self.z + prox_l1(x - self.z, step * self.mask)


class Blurred(Gaussian):
    """½‖Au − z‖² for a periodic blur A, whose prox is diagonal in Fourier space."""

    separable = False

    def __init__(self, z: Tensor, kernel: Tensor) -> None:
        super().__init__(z, None)
        self.blur = Convolution(kernel)
        self.power = squared(transfer_function(kernel, z.shape))
        self.back_projection = self.blur.adjoint(z)

    def misfit(self, u: Tensor) -> Tensor:
        return super().misfit(self.blur._apply_to(u))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return filtered(x + step * self.back_projection, 1 / (1 + step * self.power))


class LinearisedBlur(Gaussian):
    """The same with missing pixels or a reflecting border, which no transform diagonalises."""

    def __init__(self, z: Tensor, mask: Tensor | None, kernel: Tensor, reflects: bool) -> None:
        super().__init__(z, mask)
        self.blur = frozen(Convolution(kernel, boundary="reflect" if reflects else "periodic"), z)
        bound = self.blur.norm_bound(z[:1]) if reflects else kernel.abs().sum(dim=(-2, -1))
        self.curvature = bound.amax().square() if len(z) else 0.0

    def misfit(self, u: Tensor) -> Tensor:
        return super().misfit(self.blur._apply_to(u))

    def add_gradient(self, gradient: Tensor, u: Tensor) -> Tensor:
        misfit = self.mask * (self.blur._apply_to(u) - self.z)
        return gradient + self.blur._adjoint_of(misfit, u.shape)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x


DATA_TERMS = {"gaussian": Gaussian, "poisson": Poisson, "l1": Impulse}


def make_data_term(
    name: str, z: Tensor, mask: Tensor | None, blur: Tensor | None, reflects: bool
) -> Gaussian:
    if blur is None:
        return DATA_TERMS[name](z, mask)
    if mask is None and not reflects:
        return Blurred(z, blur)
    return LinearisedBlur(z, mask, blur, reflects)
