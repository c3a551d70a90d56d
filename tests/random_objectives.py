"""Objectives drawn at random from all that the compiler can fuse, on inputs of odd sizes."""

import math
import random
from functools import partial

import torch

from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T

#: Each takes a positive weight, which may be a map.
SEPARABLE = {
    "l1": T.L1,
    "squared": lambda w: T.SquaredError(0.3, w),
    "power 1.3": lambda w: T.Power(1.3, w),
    "power 4/3": lambda w: T.Power(4 / 3, w),
    "power 3/2": lambda w: T.Power(1.5, w),
    "power 3": lambda w: T.Power(3, w),
    "power 4": lambda w: T.Power(4, w),
    "elastic net": lambda w: T.ElasticNet(0.7, w),
    "interval": lambda w: T.IntervalSupport(-0.4, 1.1, w),
    "quadratic l1": lambda w: T.QuadraticL1(0.05, w),
    "huber": lambda w: T.Huber(0.2, w),
    "hinge": T.Hinge,
    "logistic": T.Logistic,
    "hinges": lambda w: T.SquaredHinges(torch.tensor([1.0, -2.0]), torch.tensor([0.2, 0.5]), w),
    "poisson": lambda w: T.Poisson(0.6, w),
    "entropy": T.Entropy,
    "barrier": T.LogBarrier,
    "max entropy": lambda w: T.MaxEntropy(0.3, 0.2, 0.5, 2.5, w),
    "laplace": lambda w: T.SmoothedLaplace(1.5, w),
    "gamma": lambda w: T.Gamma(0.5, 0.7, w),
    "chi": lambda w: T.Chi(0.5, w),
    "triangular": lambda w: T.Triangular(-1.5, 2.0, w),
    "weibull": lambda w: T.Weibull(0.5, 0.7, 1.5, w),
    "pearson": lambda w: T.Pearson(-1.0, 2.0, 0.5, 1.5, w),
    "inverse gaussian": lambda w: T.InverseGaussian(0.5, 0.7, 0.3, w),
    "own function": lambda w: T.ConvexFunction(lambda x: (x * x + 0.3).sqrt(), weight=w),
    "box": lambda w: T.Box(-w, 0.4 + w),
}
NONCONVEX = {
    "l0": T.L0,
    "truncated": lambda w: T.TruncatedQuadratic(0.3, w),
    "mcp": lambda w: T.MCP(0.3, weight=w),
    "scad": lambda w: T.SCAD(0.3, weight=w),
    "log sum": lambda w: T.LogSum(0.3, w),
}
#: Each takes one weight, and acts along dimension 1, of size 2.
GROUPED = {
    "group": partial(T.GroupL2, dim=1),
    "linf": partial(T.Linf, dim=1),
    "l2 ball": partial(T.L2Ball, dim=1),
    "l1 ball": partial(T.L1Ball, dim=1),
    "simplex": partial(T.Simplex, dim=1),
    "halfspace": lambda w: T.Halfspace(1.0, w, dim=1),
    "distance": lambda w: T.Distance(T.L2Ball(0.3, dim=1), 1.5, w, dim=1),
    "cone": partial(T.L2Epigraph, dim=1),
    "linf epigraph": partial(T.LinfEpigraph, dim=1),
    "power epigraph": lambda w: T.PowerEpigraph(2.5, 9 * w, dim=1),
    "distance epigraph": lambda w: T.DistanceEpigraph(T.Box(0, 0.2), 1, 9 * w, dim=1),
    "conjugate epigraph": lambda w: T.Translated(T.ConjugateEpigraph("kl", dim=1), w),
    "difference": lambda w: T.NonnegativeDifference(T.L1(w)),
    "blocks": lambda w: T.SeparableSum([T.L1(w), T.Box(0.3, 0.6)], [1, 1], dim=1),
    **{kind: partial(T.Divergence, kind) for kind in ("kl", "jeffreys", "hellinger", "chi2")},
    "renyi": partial(T.Divergence, "renyi", alpha=1.7),
    "i_alpha": partial(T.Divergence, "i_alpha", alpha=0.3),
}
TERMS = SEPARABLE | NONCONVEX | GROUPED
CALCULUS = [
    lambda f: f,
    lambda f: 0.7 * f,
    lambda f: T.Translated(f, 0.1),
    lambda f: T.Dilated(f, 1.3),
    lambda f: T.Reflected(f),
    lambda f: T.Perturbed(f, 0.1, 0.4),
    lambda f: T.MoreauEnvelope(f, 0.5) if f.convex else f,
    lambda f: T.Conjugate(f) if f.convex else f,
]
ACCELERATED = partial(S.ChambollePock, accelerate=True)
SOLVERS = [
    S.ChambollePock,
    S.CondatVu,
    S.MLFBF,
    ACCELERATED,
    partial(S.ChambollePock, precondition=True),
    S.ForwardBackward,
    S.FISTA,
    S.DouglasRachford,
    S.ADMM,
    S.PPXA,
]
GRIDS = [(37,), (53,), (5, 19), (9, 35), (17, 7), (3, 5, 17)]


def _operator(draw, dims, kernel, weights):
    """Its output has the input's first two dimensions."""
    boundary = draw.choice(["neumann", "periodic"])
    blur = partial(L.Convolution, kernel, dims=dims)
    differences = L.Differences(dims, boundary=boundary, spacing=draw.choice([1, 0.7]))
    return draw.choice(
        [
            L.Identity(),
            L.Diagonal(weights),
            differences,
            L.Hessian(dims, boundary=boundary),
            L.UndecimatedHaar(2 if dims < 3 else 1, dims=dims),
            blur(),
            blur(boundary="reflect"),
            differences @ blur(),
            L.Diagonal(weights) @ blur() - 0.5 * L.Identity(),
            L.Stack(L.Identity(), blur(boundary="reflect"), dim=2),
        ]
    )


def draw_problem(seed, iterations=3, grids=GRIDS):
    """A function of z, a weight, a kernel and a map, with those. Seeds take the terms in turn."""
    draw, generator = random.Random(seed), torch.Generator("cpu").manual_seed(seed)
    name, solver = list(TERMS)[seed % len(TERMS)], SOLVERS[(seed + seed // len(TERMS)) % 10]
    grid = draw.choice(grids)
    shape = draw.choice([1, 2, 3]), 2 if name in GROUPED else draw.choice([1, 3]), *grid
    taps = [draw.choice([1, 2, 3] if len(grid) == 3 else [2, 3, 5]) for _ in grid]

    def rand(*sizes):
        return torch.rand(sizes, generator=generator, dtype=torch.float64, device="cpu")

    inputs = rand(*shape), 0.05 + 0.2 * rand(), 2 * rand(*taps) / math.prod(taps), 0.5 + rand(*grid)
    state = draw.getstate()

    def solve(z, weight, kernel, weights):
        draw.setstate(state)
        term = draw.choice(CALCULUS)(TERMS[name](weight))
        operator = _operator(draw, len(grid), kernel, weights)
        if solver is ACCELERATED and isinstance(operator, L.Identity | L.Diagonal):
            operator = L.Differences(len(grid))  # or a constraint would take the data term's prox
        data = T.SquaredError(T.INPUT)
        if solver is S.DouglasRachford:
            objective = T.SquaredError(T.INPUT, weights if name in SEPARABLE else 1.0) + term
        elif solver in (S.ForwardBackward, S.FISTA):
            objective = data + T.Huber(0.1) @ operator + term
            objective = objective if term.lipschitz(z) is None else objective + T.Box(-2, 3)
        else:
            objective = data + term @ operator
        # Each input has some effect, whatever was drawn.
        return solver(objective, iterations=iterations)(z) + kernel.sum() * weights * weight

    return solve, [x.to(torch.get_default_device()) for x in inputs]
