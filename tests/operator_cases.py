"""The table of operators. Each is reached through its term, and has an independent oracle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf

import cvxpy as cp
import numpy as np
import torch
from scipy import optimize, special

from proxtorch import linops
from proxtorch import terms as T


@dataclass
class Case:
    name: str
    #: From the parameters, as tensors, to the term.
    build: Callable
    parameters: tuple
    #: (x, gamma, *parameters) for one sample, in NumPy, to the prox and the value there.
    oracle: Callable
    shape: tuple = (6,)
    #: Whether the last dimension may have any length.
    any_length: bool = True
    #: The size of a parameter that is added to x, and so counts as input too.
    offset: float = 0

    def tensors(self, dtype=torch.float64):
        # Through float32, so that both precisions get the same numbers.
        return [torch.tensor(np.asarray(value, np.float32)).to(dtype) for value in self.parameters]

    def prox(self, x, gamma, *parameters):
        return self.build(*parameters).prox(x, gamma)


def scalar(f, domain=lambda *_: (-inf, inf)):
    """The global minimiser of a scalar problem: the best of a fine grid, refined by Brent."""

    def solve(x, gamma, *parameters):
        low, high = np.clip(domain(*parameters), -20, 20)

        def minimise(point):
            def cost(u):
                return (u - point) ** 2 / 2 + gamma * f(u, *parameters)

            grid = np.linspace(low, high, 40_001)
            k = np.nanargmin(cost(grid))
            centre = grid[k]
            ends = grid[max(k - 1, 0)] - centre, grid[min(k + 1, 40_000)] - centre
            options = {"xatol": 1e-12}
            found = optimize.minimize_scalar(
                lambda d: cost(centre + d), bounds=ends, options=options
            )
            return min(centre, centre + found.x, key=cost)

        with np.errstate(all="ignore"):
            u = np.vectorize(minimise)(x)
            return u, f(u, *parameters).sum()

    return solve


def conic(model):
    """`model(u, *parameters)` is a cvxpy expression, a list of constraints, or a pair of both."""

    def solve(x, gamma, *parameters):
        u = cp.Variable(x.shape)
        stated = model(u, *parameters)
        if not isinstance(stated, tuple):
            stated = (cp.Constant(0), stated) if isinstance(stated, list) else (stated, [])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(u - x) / 2 + gamma * stated[0]), stated[1])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return u.value, stated[0].value

    return solve


def positive(*_):
    return 0, inf


def scad(u, lam, a):
    middle = (2 * a * lam * abs(u) - u**2 - lam**2) / (2 * (a - 1))
    return np.where(
        abs(u) <= lam, lam * abs(u), np.where(abs(u) <= a * lam, middle, (a + 1) * lam**2 / 2)
    )


def mcp(u, lam, a):
    return np.where(abs(u) <= a * lam, lam * abs(u) - u**2 / (2 * a), a * lam**2 / 2)


def distance(u, low=-0.5, high=0.25):
    return cp.norm(cp.pos(u - high) + cp.pos(low - u))


def perspective(u, kind, alpha):
    """A divergence of the rows of u, with the constraints that define it."""
    p, q, t = u[0], u[1], cp.Variable(u.shape[1])
    if kind in ("kl", "jeffreys"):
        return cp.sum(cp.kl_div(p, q) + (cp.kl_div(q, p) if kind == "jeffreys" else 0)), []
    if kind == "chi2":
        return cp.sum(t), [cp.PowCone3D(t, q, p - q, 0.5), p >= 0]
    if kind == "renyi":
        return cp.sum(t), [cp.PowCone3D(t, q, p, 1 / alpha), p >= 0]
    scale, alpha = (2, 0.5) if kind == "hellinger" else (1, alpha)
    return scale * cp.sum(alpha * p + (1 - alpha) * q - t), [cp.PowCone3D(p, q, t, alpha)]


def conjugate_epigraph(u, kind, alpha):
    """Table 5.1 of El Gheche's thesis, corrected."""
    y, t = u[0], u[1]
    if kind == "jeffreys":  # KL's generator plus its mirror image: an infimal convolution
        s = cp.Variable(y.shape)
        return [cp.exp(y - s) - 1 - cp.log(1 - s) <= t]
    formulas = {
        "kl": lambda: cp.exp(y) - 1,
        "hellinger": lambda: cp.inv_pos(1 - y) - 1,
        "chi2": lambda: cp.square(cp.pos(y + 2)) / 4 - 1,
        "renyi": lambda: (alpha - 1) * cp.pos(y / alpha) ** (alpha / (alpha - 1)),
        "i_alpha": lambda: (1 - alpha) * ((1 - y / alpha) ** (alpha / (alpha - 1)) - 1),
    }
    return [formulas[kind]() <= t]


KINDS = {
    "kl": None,
    "jeffreys": None,
    "hellinger": None,
    "chi2": None,
    "renyi": 2.5,
    "i_alpha": 0.2,
}
RNG = np.random.default_rng(0)
NORMAL, EDGES, WIDE = RNG.normal(size=6), RNG.uniform(0.1, 1, 5), RNG.normal(size=(2, 6))
ROWS = np.sqrt(3) * np.linalg.qr(RNG.normal(size=(6, 4)))[0].T


def fixed(shape=(6,)):
    return {"shape": shape, "any_length": False}


def mixed_chain(u, lower, upper):
    d = cp.diff(u)
    middle = cp.sum(cp.maximum(lower * d[1:4], upper * d[1:4]))
    return upper * d[0] + middle + lower * d[4], [d[0] >= 0, d[4] <= 0]


def mixed_bounds(lower, upper):
    ones = lower.new_ones(5)
    first = torch.arange(5, device=lower.device) == 0
    return T.Chain(
        (lower * ones).masked_fill(first, -inf), (upper * ones).masked_fill(first.flip(0), inf)
    )


SCALAR = [
    Case("l1", T.L1, (0.8,), scalar(lambda u, w: w * abs(u))),
    *(
        Case(f"power {p:.3g}", partial(T.Power, p), (), scalar(lambda u, p=p: abs(u) ** p))
        for p in (1.05, 4 / 3, 1.5, 2, 2.5, 3, 4)
    ),
    Case("squared error", T.SquaredError, (0.3, 2), scalar(lambda u, z, w: w * (u - z) ** 2 / 2)),
    Case(
        "interval support",
        T.IntervalSupport,
        (-0.3, 0.9),
        scalar(lambda u, a, b: np.maximum(a * u, b * u)),
    ),
    Case(
        "half-line support",
        partial(T.IntervalSupport, -inf),
        (0.4,),
        scalar(lambda u, b: b * u, positive),
    ),
    Case(
        "quadratic l1",
        T.QuadraticL1,
        (0.1,),
        scalar(lambda u, e: np.maximum(abs(u), u**2 / (4 * e))),
    ),
    Case("elastic net", T.ElasticNet, (0.6,), scalar(lambda u, r: abs(u) + r * u**2 / 2)),
    Case("huber", T.Huber, (0.6,), scalar(lambda u, delta: special.huber(delta, u))),
    Case("hinge", T.Hinge, (), scalar(lambda u: np.maximum(1 - u, 0))),
    Case("logistic", T.Logistic, (), scalar(lambda u: np.logaddexp(0, -u))),
    Case("l0", T.L0, (), scalar(lambda u: 1.0 * (u != 0))),
    Case(
        "truncated quadratic",
        T.TruncatedQuadratic,
        (0.7,),
        scalar(lambda u, d: np.minimum(u**2, d**2)),
    ),
    Case("mcp", T.MCP, (0.6, 2.5), scalar(mcp)),
    Case("scad", T.SCAD, (0.5, 3.7), scalar(scad)),
    Case("log sum", T.LogSum, (0.5,), scalar(lambda u, eps: np.log1p(abs(u) / eps))),
    Case("poisson", T.Poisson, (1.5,), scalar(lambda u, z: u - z * np.log(u), positive)),
    Case("entropy", T.Entropy, (), scalar(lambda u: special.xlogy(u, u), positive)),
    Case("log barrier", T.LogBarrier, (), scalar(lambda u: -np.log(u), positive)),
    Case(
        "max entropy",
        partial(T.MaxEntropy, p=3),
        (0.4, 0.3, 0.2),
        scalar(lambda u, a, b, c: a * abs(u) + b * u**2 + c * abs(u) ** 3),
    ),
    Case(
        "smoothed laplace",
        T.SmoothedLaplace,
        (1.7,),
        scalar(lambda u, w: w * abs(u) - np.log1p(w * abs(u))),
    ),
    Case("gamma", T.Gamma, (0.6, 1.3), scalar(lambda u, k, w: w * u - k * np.log(u), positive)),
    Case("chi", T.Chi, (0.6,), scalar(lambda u, k: u**2 / 2 - k * np.log(u), positive)),
    Case("box", T.Box, (-0.5, 0.75), scalar(lambda u, *_: 0 * u, lambda a, b: (a, b))),
    Case(
        "triangular",
        T.Triangular,
        (-1.5, 2.5),
        scalar(lambda u, a, b: -np.log(1 - np.maximum(u / a, u / b)), lambda a, b: (a, b)),
    ),
    Case(
        "weibull",
        partial(T.Weibull, p=2.5),
        (0.6, 1.3),
        scalar(lambda u, k, w: w * u**2.5 - k * np.log(u), positive),
    ),
    Case(
        "pearson",
        T.Pearson,
        (-1, 2, 0.5, 1.5),
        scalar(
            lambda u, a, b, j, k: -j * np.log(u - a) - k * np.log(b - u), lambda a, b, *_: (a, b)
        ),
    ),
    Case(
        "inverse gaussian",
        T.InverseGaussian,
        (0.6, 1.3, 0.4),
        scalar(lambda u, k, w, r: w * u + r / u - k * np.log(u), positive),
    ),
    Case(
        "squared hinges",
        T.SquaredHinges,
        ([1, -0.5, 2, -1.5], [0.3, -0.7, -1.2, 0.9]),
        scalar(
            lambda u, tau, nu: (
                (np.maximum(tau * (nu - np.asarray(u)[..., None]), 0) ** 2).sum(-1) / 2
            )
        ),
    ),
    Case(
        "own function",
        lambda c, low: T.ConvexFunction(function=lambda u: torch.sqrt(1 + (u - c) ** 2), lower=low),
        (0.4, -0.5),
        scalar(lambda u, c, _: np.sqrt(1 + (u - c) ** 2), lambda _, low: (low, inf)),
    ),
]
GROUPS = [
    Case("l2", T.L2, (2,), conic(lambda u, w: w * cp.norm(u, "fro")), (3, 4)),
    Case(
        "group l2",
        partial(T.GroupL2, dim=-2),
        (2,),
        conic(lambda u, w: w * cp.sum(cp.norm(u, axis=0))),
        (3, 4),
    ),
    Case("linf", T.Linf, (2,), conic(lambda u, w: w * cp.norm(u, "inf"))),
    Case(
        "sorted l1",
        lambda w: T.SortedL1(torch.linspace(3, 0, 6, device=getattr(w, "device", None)).round(), w),
        (0.5,),
        conic(lambda u, w: w * cp.dotsort(cp.abs(u), np.array([3.0, 2, 2, 1, 1, 0]))),
        **fixed(),
    ),
    Case("nuclear, wide", T.Nuclear, (2,), conic(lambda u, w: w * cp.normNuc(u)), (3, 4)),
    Case("nuclear, tall", T.Nuclear, (2,), conic(lambda u, w: w * cp.normNuc(u)), (4, 2)),
    Case("psd", T.PSDCone, (), conic(lambda u: [u == u.T, u >> 0]), **fixed((4, 4))),
    Case("halfspace", T.Halfspace, (NORMAL, -0.5), conic(lambda u, a, b: [a @ u <= b]), **fixed()),
    Case(
        "hyperslab",
        T.Hyperslab,
        (NORMAL, -0.5, 1),
        conic(lambda u, a, b, c: [a @ u >= b, a @ u <= c]),
        **fixed(),
    ),
    Case(
        "affine set", T.AffineSet, (WIDE, [1, -2]), conic(lambda u, a, b: [a @ u == b]), **fixed()
    ),
    Case("simplex", T.Simplex, (2,), conic(lambda u, r: [u >= 0, cp.sum(u) == r])),
    Case(
        "simplex, two dims",
        partial(T.Simplex, dim=(1, -1)),
        (2,),
        conic(lambda u, r: [u >= 0, cp.sum(u) == r]),
        (3, 7),
    ),
    Case("l1 ball", T.L1Ball, (4,), conic(lambda u, r: [cp.norm(u, 1) <= r])),
    Case("l2 ball", T.L2Ball, (2.5,), conic(lambda u, r: [cp.norm(u) <= r])),
    Case(
        "l12 ball", T.L12Ball, (2,), conic(lambda u, r: [cp.sum(cp.norm(u, axis=1)) <= r]), (4, 3)
    ),
    Case(
        "l1inf ball",
        T.L1InfBall,
        (2,),
        conic(lambda u, r: [cp.sum(cp.max(cp.abs(u), axis=1)) <= r]),
        (4, 3),
    ),
    *(
        Case(
            f"distance {p}",
            lambda w, p=p: T.Distance(T.Box(-0.5, 0.25), p, w),
            (2,),
            conic(lambda u, w, p=p: w * distance(u) ** p),
        )
        for p in (1, 1.5, 2)
    ),
    Case(
        "level set",
        lambda w, r: T.LevelSet(T.Power(2, w), r),
        (0.5, 3),
        conic(lambda u, w, r: [w * cp.sum_squares(u) <= r]),
    ),
]
CHAINS = [
    Case("tv", T.TV1D, (0.8,), conic(lambda u, w: w * cp.tv(u)), (11,)),
    Case("weighted tv", T.TV1D, (EDGES,), conic(lambda u, w: w @ cp.abs(cp.diff(u))), **fixed()),
    Case(
        "chain",
        T.Chain,
        (0.2, 0.9),
        conic(lambda u, a, b: cp.sum(cp.maximum(a * cp.diff(u), b * cp.diff(u)))),
    ),
    Case("chain, infinite ends", mixed_bounds, (-0.4, 0.9), conic(mixed_chain), **fixed()),
    Case("isotonic", T.Isotonic, (), conic(lambda u: [cp.diff(u) >= 0])),
    Case(
        "antitonic", partial(T.Isotonic, increasing=False), (), conic(lambda u: [cp.diff(u) <= 0])
    ),
    Case(
        "fused lasso",
        lambda a, b: T.L1(b) + T.TV1D(a),
        (0.5, 0.3),
        conic(lambda u, a, b: a * cp.tv(u) + b * cp.norm(u, 1)),
    ),
    Case(
        "bounded isotonic",
        lambda a, b: T.Isotonic() + T.Box(a, b),
        (-0.5, 0.4),
        conic(lambda u, a, b: [cp.diff(u) >= 0, u >= a, u <= b]),
    ),
    Case(
        "tv and entropy",
        lambda a: T.Scaled(T.TV1D(), a) + T.Entropy(),
        (0.5,),
        conic(lambda u, a: a * cp.tv(u) - cp.sum(cp.entr(u))),
    ),
]
PAIRS = [
    *(
        Case(
            kind,
            partial(T.Divergence, kind, alpha=alpha, dim=-2),
            (),
            conic(partial(perspective, kind=kind, alpha=alpha)),
            (2, 5),
        )
        for kind, alpha in KINDS.items()
    ),
    Case(
        "kl with kappa",
        lambda k: T.Divergence("kl", kappa=k, dim=-2),
        (0.3,),
        conic(lambda u, k: cp.sum(cp.rel_entr(u[0], u[1]) + k * (u[1] - u[0]))),
        (2, 5),
    ),
    Case(
        "nonnegative difference",
        lambda w: T.NonnegativeDifference(T.Power(1.5, w), dim=-2),
        (0.6,),
        conic(lambda u, w: (w * cp.sum(cp.abs(u[0] - u[1]) ** 1.5), [u >= 0])),
        (2, 9),
    ),
    Case(
        "epi l2",
        partial(T.L2Epigraph, dim=-2),
        (0.7,),
        conic(lambda u, tau: [tau * cp.norm(u[:-1], axis=0) <= u[-1]]),
        (3, 7),
    ),
    Case(
        "epi linf",
        partial(T.LinfEpigraph, dim=-2),
        ([[0.5], [2], [1]],),
        conic(lambda u, tau: [cp.abs(u[k]) <= tau[k, 0] * u[3] for k in range(3)]),
        (4, 7),
    ),
    *(
        Case(
            f"epi power {p}",
            partial(T.PowerEpigraph, p, dim=-2),
            (0.7,),
            conic(lambda u, tau, p=p: [tau * cp.abs(u[0]) ** p <= u[1]]),
            (2, 7),
        )
        for p in (1, 1.5, 3)
    ),
    Case(
        "epi distance",
        lambda tau: T.DistanceEpigraph(T.Box(-0.5, 0.25), 2, tau),
        (0.7,),
        conic(lambda u, tau: [tau * distance(u[:-1]) ** 2 <= u[-1]]),
        **fixed((3,)),
    ),
    *(
        Case(
            f"epi {kind}",
            partial(T.ConjugateEpigraph, kind, alpha=alpha, dim=-2),
            (),
            conic(partial(conjugate_epigraph, kind=kind, alpha=alpha)),
            (2, 5),
        )
        for kind, alpha in KINDS.items()
    ),
]
CALCULUS = [
    Case(
        "translated",
        lambda z: T.Translated(T.GroupL2(), z),
        (NORMAL,),
        conic(lambda u, z: cp.norm(u - z)),
        offset=1,
        **fixed(),
    ),
    Case(
        "dilated",
        lambda r: T.Dilated(T.Hinge(), r),
        (-1.5,),
        scalar(lambda u, r: np.maximum(1 - r * u, 0)),
    ),
    Case(
        "reflected",
        lambda: T.Reflected(T.LogBarrier()),
        (),
        scalar(lambda u: -np.log(-u), lambda: (-inf, 0)),
    ),
    Case(
        "perturbed",
        lambda z, a: T.Perturbed(T.Linf(), z, a),
        (NORMAL, 0.5),
        conic(lambda u, z, a: cp.norm(u, "inf") + z @ u + a * cp.sum_squares(u) / 2),
        **fixed(),
    ),
    Case(
        "plus a quadratic",
        lambda z, a: T.Scaled(T.SquaredError(z), a) + T.Simplex(),
        (NORMAL, 0.5),
        conic(lambda u, z, a: (a * cp.sum_squares(u - z) / 2, [u >= 0, cp.sum(u) == 1])),
        **fixed(),
    ),
    Case(
        "plus a box",
        lambda w: T.Box(0.25, 1) + T.L1(w),
        (0.5,),
        scalar(lambda u, w: w * u, lambda _: (0.25, 1)),
    ),
    Case(
        "moreau envelope",
        lambda s: T.MoreauEnvelope(T.L1(), s),
        (0.6,),
        scalar(lambda u, s: special.huber(s, u) / s),
    ),
    Case(
        "conjugate",
        lambda w: T.Conjugate(T.Power(2, w)),
        (0.6,),
        scalar(lambda u, w: u**2 / (4 * w)),
    ),
    Case(
        "support function",
        lambda r: T.SupportFunction(T.Simplex(r)),
        (2,),
        conic(lambda u, r: r * cp.max(u)),
    ),
    Case(
        "separable sum",
        lambda w: T.SeparableSum([T.L1(w), T.Simplex()], [2, 4]),
        (0.5,),
        conic(lambda u, w: (w * cp.norm(u[:2], 1), [u[2:] >= 0, cp.sum(u[2:]) == 1])),
        **fixed(),
    ),
    Case(
        "tight frame",
        lambda w: T.L1(w) @ linops.Matrix(torch.from_numpy(ROWS).to(w.device)),
        (0.5,),
        conic(lambda u, w: w * cp.norm(ROWS @ u, 1)),
        **fixed(),
    ),
    Case(
        "least squares",
        lambda a, z: T.SquaredError(z) @ linops.Matrix(a),
        (WIDE, [1, -2]),
        conic(lambda u, a, z: cp.sum_squares(a @ u - z) / 2),
        **fixed(),
    ),
]
CASES = SCALAR + GROUPS + CHAINS + PAIRS + CALCULUS
