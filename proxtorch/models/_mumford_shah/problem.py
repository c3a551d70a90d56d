"""Mumford-Shah as a two-block problem in the image u and the edges e."""

import torch
from torch import Tensor
from torch.nn import functional as F

from proxtorch._checks.arguments import Number
from proxtorch._tensors.batch import ratio, rms
from proxtorch.linops._stencils import gradient, gradient_adjoint
from proxtorch.models._mumford_shah.data_terms import Gaussian
from proxtorch.models._mumford_shah.penalties import Penalty
from proxtorch.solvers import TwoBlockProblem
from proxtorch.solvers._driver import State, Step
from proxtorch.solvers._two_block import PalmIteration, SlpamIteration

# The gradient in u is 16β-Lipschitz. The data terms are convex, so any inverse step above 8β
# lowers the energy, and 10β is the one that damps noise fastest.
_INVERSE_STEP = 10
_EDGE_DAMPING = 1e-3
# Keeps the steps finite where β is zero.
_FLOOR = 1e-3
# In the image's unit. Only an outlier makes a larger jump.
_LARGEST_JUMP = 8.0
# The energy's error is about the square of the forces' imbalance, so that counts for a tenth.
_FORCE_SLACK = 0.1
# An edge's step is long enough if its inverse is within this many times the edge's price.
_PRICE_SLACK = 100.0


class MumfordShahProblem(TwoBlockProblem):
    """L(u) + Σ β(1 − e)²|Du|² + Σ λR(e), with λ and β shaped like (B, 1, H, W).

    `unit` is the image's and `gain` the blur's; the constants above are for 1 and 1.
    `is_linearised` says that e takes PALM's gradient steps.
    """

    def __init__(
        self,
        data: Gaussian,
        lam: Tensor,
        beta: Tensor,
        penalty: Penalty,
        eps: float,
        shared: bool,
        *,
        unit: Tensor,
        gain: Number,
        is_linearised: bool,
    ) -> None:
        self.data, self.edge_penalty, self.eps, self.shared = data, penalty, eps, shared
        # With the edges' dimension for the two directions.
        self.lam, self.beta = lam[:, :, None], beta[:, :, None]
        self.unit, self.is_linearised = unit[:, :, None], is_linearised
        #: The size of the data term's curvature.
        self.stiffness = gain**2 * unit ** (data.degree - 2)
        c = _INVERSE_STEP * _incident_mean(beta) + _FLOOR * self.stiffness
        diffusivity = 16 * eps * _incident_mean(lam) if penalty.diffuses else 0.0
        self.d = _EDGE_DAMPING * unit.square() * c + diffusivity
        self.c = (c if data.separable else c.amax(dim=(2, 3), keepdim=True)) + data.curvature

    def coupling(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.beta * (1 - y).square() * self.jumps(x)).sum(dim=(1, 2, 3, 4))

    def penalty(self, x: Tensor, y: Tensor) -> Tensor:
        length = self.lam * self.edge_penalty.value(y, self.eps)
        return self.data.value(x) + length.sum(dim=(1, 2, 3, 4))

    def step_x(self, y: Tensor) -> Tensor:
        return 1 / self.c

    def grad_x(self, x: Tensor, y: Tensor) -> Tensor:
        return self.data.add_gradient(_smoothing(x, y, self.beta), x)

    def prox_x(self, x: Tensor, step: Number) -> Tensor:
        return self.data.prox(x, torch.as_tensor(step, device=x.device))

    def step_y(self, x: Tensor) -> Tensor:
        return self.edge_step(self.jumps(x), x.shape[1])

    def edge_step(self, jumps: Tensor, channels: int) -> Tensor:
        pull = 2 * self.beta * jumps
        # A hot pixel's edges take their own steps, as theirs would freeze all the others.
        is_usual = jumps <= channels * (_LARGEST_JUMP * self.unit).square()
        # The directions come first, so that a kernel stores half as much for the maximum.
        common = (pull * is_usual).amax(2, keepdim=True).amax(dim=(1, 3, 4), keepdim=True)
        lipschitz = torch.where(is_usual, common, pull)
        return 1 / (lipschitz + self.d[:, :, None])

    def grad_y(self, x: Tensor, y: Tensor) -> Tensor:
        return self.edge_slope(self.jumps(x), y)

    def edge_slope(self, jumps: Tensor, y: Tensor) -> Tensor:
        return 2 * self.beta * jumps * (y - 1) + self._diffusion(y)

    def prox_y(self, y: Tensor, step: Number) -> Tensor:
        return self.edge_penalty.minimiser(y, y.new_ones(()), step * self.lam, self.eps)

    def minimize_y(self, x: Tensor, y: Tensor) -> Tensor:
        pull, d = 2 * self.beta * self.jumps(x), self.d[:, :, None]
        forces = pull + d * y - self._diffusion(y)
        return self.edge_penalty.minimiser(forces, pull + d, self.lam, self.eps)

    def residual(self, previous: State, state: State) -> Tensor:
        """The larger of the relative imbalance of the forces on u, and how far e still moves."""
        (u, e), (old_u, old_e), lam = state, previous, self.lam
        smoothing = _smoothing(u, e, self.beta)
        # Between the edges of a clean cartoon no force is left, but the edges still have a price.
        priced = _FORCE_SLACK * rms((lam * self.stiffness[:, :, None]).sqrt() * e)
        # A change in a pixel's last digit is rounding, however large c is.
        moved = ((u - old_u).abs() - torch.finfo(u.dtype).eps * u.abs()).relu()
        imbalance = ratio(rms(self.c * moved), rms(smoothing) + priced)
        return torch.maximum(_FORCE_SLACK * imbalance, rms(self._lag(u) * (e - old_e)))

    def _lag(self, u: Tensor) -> Tensor:
        """By what factor each edge's step is too short for the forces on it."""
        own = 2 * self.beta * self.jumps(u) + _PRICE_SLACK * self.lam
        inverse_step = 1 / self.step_y(u) if self.is_linearised else self.d[:, :, None]
        return torch.where(self.lam > 0, ratio(inverse_step, own), 1.0).clamp_min(1)

    def jumps(self, u: Tensor) -> Tensor:
        squares = gradient(u).square()
        return squares.sum(dim=1, keepdim=True) if self.shared else squares

    def _diffusion(self, e: Tensor) -> Number:
        if not self.edge_penalty.diffuses:
            return 0.0
        return 2 * self.eps * gradient_adjoint(self.lam[:, :, None] * gradient(e))


class _Alternation(PalmIteration):
    problem: MumfordShahProblem

    def step(self, state: State, k: Step) -> State:
        """In plain denoising the prox only shortens the gradient step, so it is left out.

        The step's length then joins β, and its gradient needs no second pass over the smoothing.
        """
        (u, e), problem = state, self.problem
        if not (problem.data.is_plain and problem.beta.shape[3:] == (1, 1)):
            return super().step(state, k)
        length = 1 / (1 + problem.c)
        u = u + (
            length * (problem.data.z - u) - _smoothing(u, e, length[:, :, None] * problem.beta)
        )
        return u, self.update_y(u, e)


class LinearisedEdges(_Alternation):
    """PALM, whose step and gradient in e share the image's jumps."""

    def update_y(self, x: Tensor, y: Tensor) -> Tensor:
        problem, jumps = self.problem, self.problem.jumps(x)
        step = problem.edge_step(jumps, x.shape[1])
        return problem.prox_y(y - step * problem.edge_slope(jumps, y), step)


class EdgeDescent(_Alternation, SlpamIteration):
    """SL-PAM, whose step is so cheap that the residual is worth skipping."""

    check_every = 20

    def least_residual(self, previous: State, state: State) -> Tensor:
        (_, e), (_, old_e) = state, previous
        return rms(e - old_e)


def _smoothing(u: Tensor, e: Tensor, beta: Tensor) -> Tensor:
    return gradient_adjoint(2 * beta * (1 - e).square() * gradient(u))


def _incident_mean(weight: Tensor) -> Tensor:
    """The mean weight of the four differences that meet at each pixel.

    By Gershgorin's theorem, 8 times this bounds Dᵀ·diag(weight)·D, so each pixel can take its own
    step.
    """
    if weight.shape[2:] == (1, 1):
        return weight
    padded = F.pad(weight, (1, 0, 1, 0), mode="replicate")
    return (2 * weight + padded[..., 1:, :-1] + padded[..., :-1, 1:]) / 4
