"""Batches of small convex problems in awkward units, each sample with its least energy from cvxpy.

The oracle is given each problem in its natural units, and about a point near its solution.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from helpers import matrix_of

from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

SOLVERS = {
    "forward-backward": S.ForwardBackward,
    "fista": S.FISTA,
    "douglas-rachford": S.DouglasRachford,
    "admm": S.ADMM,
    "ppxa": S.PPXA,
    "chambolle-pock": S.ChambollePock,
    "preconditioned": partial(S.ChambollePock, precondition=True),
    "condat-vu": S.CondatVu,
    "mlfbf": S.MLFBF,
}
EVERY, GENERAL = tuple(SOLVERS), tuple(SOLVERS)[3:]


class Units(NamedTuple):
    """One number a sample for each."""

    #: Of the data, and of the objective.
    scale: np.ndarray
    weight: np.ndarray
    #: Added to the data, in multiples of their scale.
    offset: np.ndarray
    #: The ratio of an operator's longest column to its shortest, and the same for rows.
    columns: np.ndarray
    rows: np.ndarray


def draw_units(rng, count, is_plain):
    if is_plain:
        ones = np.ones(count)
        return Units(ones, ones, 0 * ones, ones, ones)
    scale, weight = 10 ** rng.uniform(-6, 6, (2, count))
    turn = np.arange(count) % 4
    offset = np.where(turn % 2 == 0, 10 ** rng.uniform(0, 6, count), 0)
    columns = np.where(turn > 0, 10 ** rng.uniform(2, 4, count), 1)
    rows = np.where(np.arange(count) % 8 == 4, 10 ** rng.uniform(1, 3, count), 1)
    return Units(scale, weight, offset, columns, rows)


def spread(rng, ratios, size):
    """For each sample: one long entry, one short entry, or entries of all lengths."""
    exponents = np.zeros((len(ratios), size))
    for row in exponents:
        kind = rng.integers(3)
        row[:] = rng.permutation(np.linspace(-0.5, 0.5, size)) if kind == 2 else 0
        row[rng.integers(size)] += (1, -1, 0)[kind]
    return ratios[:, None] ** exponents


class Loss(NamedTuple):
    """A data term: from its data and scale to the term, and in natural units for cvxpy."""

    term: Callable
    expression: Callable
    #: The power of the data's scale in its value.
    degree: int


LOSSES = {
    "squares": Loss(lambda z, s: T.SquaredError(z), lambda r, z: cp.sum_squares(r) / 2, 2),
    "huber": Loss(
        lambda z, s: T.Translated(T.Huber(0.1 * s), z), lambda r, z: cp.sum(cp.huber(r, 0.1)) / 2, 2
    ),
    "deviations": Loss(lambda z, s: T.Translated(T.L1(), z), lambda r, z: cp.norm1(r), 1),
    "logistic": Loss(lambda z, s: T.Logistic(), lambda r, z: cp.sum(cp.logistic(-(r + z))), 0),
    "poisson": Loss(
        lambda z, s: T.Poisson(z), lambda r, z: cp.sum(r - cp.multiply(z, cp.log(1 + r / z))), 1
    ),
}


def _variation(shape):
    dims = len(shape)
    term = T.GroupL2(dim=1) @ L.Differences(dims)
    jumps = matrix_of(L.Differences(dims), (1, *shape)).reshape(dims, -1, np.prod(shape))
    return term, lambda u: cp.sum(cp.norm(cp.vstack([part @ u for part in jumps]), axis=0))


class Family(NamedTuple):
    loss: str
    prior: str
    operator: str
    solvers: tuple[str, ...] = EVERY
    noise: float = 0.1
    shape: tuple[int, ...] = (6,)
    rows: int = 20


FAMILIES = {
    "lasso": Family("squares", "l1", "matrix"),
    "wide lasso": Family("squares", "l1", "matrix", shape=(12,), rows=7),
    "least squares": Family("squares", "none", "matrix"),
    "exact fit": Family("squares", "none", "matrix", noise=0.0),
    "ridge": Family("squares", "ridge", "matrix"),
    "elastic net": Family("squares", "elastic", "matrix"),
    "non-negative": Family("squares", "positive", "matrix"),
    "box": Family("squares", "box", "matrix"),
    "group lasso": Family("squares", "groups", "matrix", shape=(2, 4)),
    "ball": Family("squares", "ball", "matrix"),
    "simplex": Family("squares", "simplex", "matrix"),
    "shifted features": Family("squares", "l1", "shifted"),
    "huber": Family("huber", "l1", "matrix", (*EVERY[:2], *GENERAL)),
    "logistic": Family("logistic", "l1", "matrix", (*EVERY[:2], *GENERAL), rows=40),
    "deviations": Family("deviations", "l1", "matrix", GENERAL),
    "poisson": Family("poisson", "positive", "matrix", GENERAL),
    "diagonal": Family("squares", "l1", "diagonal"),
    "fused lasso": Family("squares", "variation", "matrix", GENERAL),
    "signal": Family("squares", "variation", "identity", GENERAL, shape=(16,)),
    "image": Family("squares", "variation", "identity", GENERAL, shape=(5, 6)),
    "robust signal": Family("deviations", "variation", "identity", GENERAL, shape=(16,)),
    "deblurring": Family("squares", "variation", "blur", GENERAL, shape=(5, 6)),
    "deconvolution": Family("squares", "ridge", "blur", shape=(5, 6)),
}


class Batch:
    """`objective(z)` is the problem, and `excess(x)` each sample's energy above the least."""

    def __init__(self, name, dtype, count, is_plain, seed):
        rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
        self.family = family = FAMILIES[name]
        self.dtype, self.units = dtype, draw_units(rng, count, is_plain)
        if family.loss == "logistic":
            self.units = self.units._replace(scale=np.ones(count), offset=np.zeros(count))
        if family.prior in ("simplex", "ball") or family.loss == "poisson":
            self.units = self.units._replace(offset=np.zeros(count))
        self.scale = self.rounded(self.units.scale)
        self._draw_operator(rng, count)
        image = np.einsum("bij,bj->bi", self.dense, self.truth)
        noise = family.noise * rng.normal(size=image.shape)
        noisy = image * np.exp(noise) if family.loss == "poisson" else image + noise
        self.z = self.rounded(self.scale[:, None] * noisy * (family.loss != "logistic"))
        self.prior = self._prior()
        self.least = np.array([self._least(k) for k in range(count)])

    def rounded(self, values):
        return torch.tensor(values).to(self.dtype).double().numpy()

    def _draw_operator(self, rng, count):
        family, units, size = self.family, self.units, np.prod(self.family.shape)
        truth = rng.normal(size=(count, size))
        if family.prior == "variation":
            truth = np.repeat(truth[:, : (size + 3) // 4], 4, axis=1)[:, :size] / 2
        if family.prior == "simplex" or family.loss == "poisson":
            truth = np.abs(truth)
        self.lengths, self.centre = np.ones((count, size)), np.zeros((count, size))
        if family.operator in ("identity", "blur"):
            self.entries = np.outer([0.15, 0.7, 0.15], [0.2, 0.6, 0.2])
            self.entries = self.rounded(self.entries)
            blur = matrix_of(L.Convolution(torch.tensor(self.entries)), (1, 5, 6))
            self.dense = np.stack([blur if family.operator == "blur" else np.eye(size)] * count)
            self.centre += units.offset[:, None] * (family.prior == "variation")
        elif family.operator == "diagonal":
            self.lengths = self.entries = self.rounded(spread(rng, units.columns, size))
            self.dense = self.entries[:, None] * np.eye(size)
            self.centre[:, 0] = units.offset
        else:
            width = family.shape[-1]
            entries = rng.normal(size=(count, family.rows, width))
            if family.loss == "logistic":
                chances = np.einsum("bij,bj->bi", entries, truth) + rng.normal(
                    size=(count, family.rows)
                )
                entries *= np.sign(chances)[..., None]
            elif family.loss == "poisson":
                entries = np.abs(entries) ** 2
            elif family.operator == "shifted":
                entries += np.sqrt(units.offset)[:, None, None]
            else:  # The first feature is an intercept, which takes up the offset.
                entries[..., 0], self.centre[:, 0] = 1, units.offset
            lengths = spread(rng, units.columns, width)
            rows = spread(rng, units.rows, family.rows)
            self.entries = self.rounded(rows[..., None] * entries * lengths[:, None])
            self.dense = np.stack([np.kron(np.eye(size // width), a) for a in self.entries])
            self.lengths = np.tile(lengths, size // width)
        # In half of the samples a long column carries more signal, and otherwise a small weight.
        is_even = (rng.random((count, 1)) < 0.5) | (family.loss == "logistic")
        self.truth = self.centre + truth / np.where(is_even, self.lengths, 1)
        self.reach = np.abs(self.truth - self.centre)

    def _prior(self):
        """The term; and for sample k, a cost and constraints in natural units."""
        shape, degree = self.family.shape, LOSSES[self.family.loss].degree
        s = torch.tensor(self.scale)
        wide = s.reshape(-1, *[1] * len(shape))

        def scaled(values):
            return torch.tensor(self.rounded(self.scale[:, None] * values)).reshape(len(s), *shape)

        def natural(values, k):
            return values[k].numpy().ravel() / self.scale[k]

        match self.family.prior:
            case "none":
                return None, lambda u, k: (0, [])
            case "l1":
                # As usual, an intercept is free of charge.
                free = 0.2 * (self.centre == 0)
                term = s ** (degree - 1) * T.L1(torch.tensor(free).reshape(len(s), *shape))
                return term, lambda u, k: (free[k] @ cp.abs(u), [])
            case "ridge":
                return T.SquaredError(weight=0.01), lambda u, k: (0.005 * cp.sum_squares(u), [])
            case "elastic":
                term = T.ElasticNet(0.1 / wide, 0.2 * wide)
                return term, lambda u, k: (0.2 * cp.norm1(u) + 0.01 * cp.sum_squares(u), [])
            case "positive":
                return T.Box(lower=0.0), lambda u, k: (0, [u >= 0])
            case "box":
                half = self.reach * np.resize([2, 0.7], self.reach.shape[1])
                low, high = scaled(self.centre - half), scaled(self.centre + half)
                return T.Box(low, high), lambda u, k: (
                    0,
                    [u >= natural(low, k), u <= natural(high, k)],
                )
            case "groups":
                term = s * T.GroupL2(0.3, dim=1)
                return term, lambda u, k: (
                    0.3 * cp.sum(cp.norm(cp.reshape(u, shape, "C"), axis=0)),
                    [],
                )
            case "ball":
                radius = 0.8 * np.linalg.norm(self.truth, axis=1)
                term = T.L2Ball(wide * torch.tensor(radius)[:, None])
                return term, lambda u, k: (0, [cp.norm(u / radius[k]) <= 1])
            case "simplex":
                radius = 0.8 * self.truth.sum(1)
                term = T.Simplex(wide * torch.tensor(radius)[:, None])
                return term, lambda u, k: (0, [u >= 0, cp.sum(u) / radius[k] == 1])
        term, expression = _variation(shape)
        lam = 0.1 if degree == 2 else 0.8
        return lam * s ** (degree - 1) * term, lambda u, k: (lam * expression(u), [])

    def data(self):
        shape = self.family.shape
        is_matrix = self.family.operator in ("matrix", "shifted")
        return torch.tensor(self.z).reshape(
            len(self.z), *shape[:-1], -1 if is_matrix else shape[-1]
        )

    def objective(self, z=T.INPUT):
        term = LOSSES[self.family.loss].term(z, torch.tensor(self.scale)[:, None])
        kinds = {"blur": L.Convolution, "diagonal": L.Diagonal}
        if self.family.operator != "identity":
            term = term @ kinds.get(self.family.operator, L.Matrix)(torch.tensor(self.entries))
        prior = self.prior[0]
        whole, weight = term if prior is None else term + prior, self.units.weight
        return whole if (weight == 1).all() else torch.tensor(weight) * whole

    def solve(self, solver, z=None, init=None, **options):
        z = self.data().to(self.dtype) if z is None else z
        if self.family.loss == "logistic":
            z = z.new_zeros(len(z), *self.family.shape)
        return solver(self.objective(), **options).solve(z, init=init)

    def _energy(self, u, k):
        """In natural units, where it is the same up to a factor, and a constant for Poisson's."""
        z = self.z[k] / self.scale[k]
        misfit = self.dense[k] @ (u - self.truth[k]) + (self.dense[k] @ self.truth[k] - z)
        cost, constraints = self.prior[1](u, k)
        return LOSSES[self.family.loss].expression(misfit, z) + cost, constraints

    def _least(self, k):
        move = cp.Variable(self.truth.shape[1])
        u = self.truth[k] + cp.multiply(1 / self.lengths[k], move)
        energy, constraints = self._energy(u, k)
        size = max(float(self._energy(cp.Constant(self.truth[k]), k)[0].value), 1.0)
        problem = cp.Problem(cp.Minimize(energy / size), constraints)
        try:
            return size * problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return size * problem.solve(cp.SCS, eps=1e-8)

    def excess(self, x):
        """As a share of the least, or 0 for a fit that is exact to the data's last digits."""
        u = x.detach().double().flatten(1).numpy() / self.scale[:, None]
        energies = np.array([self._energy(cp.Constant(row), k)[0].value for k, row in enumerate(u)])
        digits = max(8 * torch.finfo(self.dtype).eps, 1e-13) * self.z / self.scale[:, None]
        floor = (np.abs(digits) ** LOSSES[self.family.loss].degree).sum(1) * digits.any()
        return np.where(energies <= floor, 0, energies / np.maximum(self.least, 1e-300) - 1)


@cache
def batch(name, dtype=torch.float64, count=8, is_plain=False, seed=0):
    return Batch(name, dtype, count, is_plain, seed)
