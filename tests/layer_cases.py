"""A small unrolled layer of each kind, with its inputs."""

import torch
from helpers import blocks

import unrolled
from proxtorch import (
    NLTV,
    TGV,
    ContinuousDisparity,
    Disparity,
    MultiLabel,
    MumfordShah,
    PatchSimilarity,
    TotalVariation,
    linops,
    solvers,
)
from proxtorch import terms as T

TWO = {"iterations": 2}


def _graph():
    return {"similarity": PatchSimilarity(window=3, neighbours=3, patch=1), "noise": 0.1}


def _solver(kind):
    objective = T.SquaredError(T.INPUT) + T.L1(0.1, learn=["weight"]) @ linops.Differences()
    return kind(objective, **TWO)


def _blur():
    return torch.rand(3, 3) / 4


def _prior():
    sizes = {"patch": 2, "width": 2, "depth": 1, "stages": 1}
    return unrolled.LearnedPrior(3, blur=_blur(), learn=("lam", "network"), **sizes, **TWO)


#: Each name's maker, and how many images the layer takes.
LAYERS = {
    "mumford_shah": (lambda: MumfordShah(0.02, 2.0, learn=("lam", "beta"), **TWO), 1),
    "mumford_shah_blur": (lambda: MumfordShah(0.02, 2.0, blur=_blur(), solver="palm", **TWO), 1),
    "tv": (lambda: TotalVariation(0.1, learn=["lam"], **TWO), 1),
    "tv_blur": (lambda: TotalVariation(0.1, blur=_blur(), **TWO), 1),
    "tgv": (lambda: TGV(0.1, 0.2, learn=["beta"], **TWO), 1),
    "nltv": (lambda: NLTV(0.1, equalize=True, learn=["lam"], **_graph(), **TWO), 1),
    "nltv_ball": (lambda: NLTV(penalty="linf", sigma=0.1, **_graph(), **TWO), 1),
    "nltv_bound": (lambda: NLTV(penalty="l2", bound=3.0, **_graph(), **TWO), 1),
    "potts": (lambda: MultiLabel(0.1, learn=["lam"], **TWO), 1),
    "linear": (lambda: MultiLabel(0.1, "linear", labels=[0, 1, 3], **TWO), 1),
    "label_bound": (lambda: MultiLabel(penalty="both", bound=9.0, splitting="full", **TWO), 1),
    "disparity": (lambda: Disparity(2, learn=["lam"], **TWO), 2),
    "continuous": (lambda: ContinuousDisparity(2, linearisations=1, **TWO), 2),
    "chambolle_pock": (lambda: _solver(solvers.ChambollePock), 1),
    "admm": (lambda: _solver(solvers.ADMM), 1),
    "unrolled": (lambda: unrolled.Unrolled(TotalVariation(0.1), 2), 1),
    "denoiser": (lambda: unrolled.LearnedDenoiser(3, patch=2, width=2, stages=1), 1),
    "prior": (_prior, 1),
    "learned_mumford_shah": (lambda: unrolled.LearnedMumfordShah(width=2, **TWO), 1),
    "learned_disparity": (lambda: unrolled.LearnedDisparity(width=2, features=2, **TWO), 2),
    "large_disparity": (lambda: Disparity(2, learn=["lam"], **TWO), 2),
    "deep_disparity": (lambda: unrolled.LearnedDisparity(width=2, features=2, levels=2, **TWO), 2),
}
#: Those that add least to their fellows.
VARIANTS = (
    "tv_blur",
    "nltv_ball",
    "nltv_bound",
    "linear",
    "label_bound",
    "learned_disparity",
    "large_disparity",
    "deep_disparity",
    "prior",
)


def layer_and_inputs(name):
    make, count = LAYERS[name]
    size = (32, 33) if name == "large_disparity" else (9, 8)  # A smaller pair is only labelled.
    images = [blocks(2, 3, *size, dtype=torch.float32).clamp(0.01, 1) for _ in range(count)]
    layer = make()
    return layer, (*images, 2) if isinstance(layer, unrolled.LearnedDisparity) else tuple(images)


def value_and_gradients(function, inputs, parameters=()):
    inputs = [x.detach().requires_grad_() if torch.is_tensor(x) else x for x in inputs]
    output = function(*inputs)
    leaves = [*filter(torch.is_tensor, inputs), *parameters]
    return output, *torch.autograd.grad(output.sin().sum(), leaves, materialize_grads=True)
