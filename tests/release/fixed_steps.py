"""Each solver and model with its main options, run for a fixed number of steps."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import unrolled
from proxtorch import (
    NLTV,
    ContinuousDisparity,
    Disparity,
    MultiLabel,
    MumfordShah,
    PatchSimilarity,
    TotalVariation,
)
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.models import stereo

FIXTURE = Path(__file__).with_name("fixed_steps.safetensors")
STEPS = {"iterations": 7}


class Case(NamedTuple):
    #: Builds the layer from the stored inputs.
    make: Callable
    #: The inputs to call it with, by name. Gradients are taken with respect to these.
    arguments: tuple[str, ...]
    #: More arguments: a string names an input, and anything else is passed as it is.
    keywords: dict[str, object]


CASES = {}


def add(name, make, *arguments, **keywords):
    assert name not in CASES
    CASES[name] = Case(make, arguments, keywords)


def outcome(name, inputs, dtype):
    """The output, and the gradient in each argument and each of the layer's weights."""
    case = CASES[name]
    inputs = {k: x.to(dtype, copy=True) if x.is_floating_point() else x for k, x in inputs.items()}
    layer = case.make(inputs).to(dtype)
    leaves = {key: inputs[key].requires_grad_() for key in case.arguments}
    keywords = {k: inputs[v] if isinstance(v, str) else v for k, v in case.keywords.items()}
    output = layer(*leaves.values(), **keywords)
    if isinstance(output, tuple):
        output = torch.cat([part.flatten() for part in output])
    # A network has too many weights to store, and they act through the output.
    if not name.startswith("shipped"):
        leaves |= dict(layer.named_parameters())
    # Unequal weights, since many layers keep the plain sum whatever their input.
    loss = (output.flatten() * torch.arange(output.numel()).to(output).sin()).sum()
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    found = {f"gradient of {key}": x for key, x in zip(leaves, gradients, strict=True)}
    return {"output": output.detach(), **found}


def _model(name, make, *arguments, call=None, **options):
    """An option that is a function gets the stored inputs."""

    def build(inputs):
        return make(**{k: v(inputs) if callable(v) else v for k, v in (STEPS | options).items()})

    add(name, build, *arguments, **(call or {}))


def _kernel(inputs):
    return inputs["kernel"]


def _reflecting(inputs):
    return L.Convolution(inputs["kernel"], boundary="reflect")


def _decimating(inputs):
    return L.Decimation(2) @ L.Convolution(inputs["kernel"])


# The splitting solvers.

_FIT, _WEIGHT = partial(T.SquaredError, T.INPUT), {"learn": ["weight"]}


def _variation(**options):
    return T.GroupL2(0.05, dim=2, **_WEIGHT) @ L.Differences(**options)


_OBJECTIVES = {
    "lasso": ("signal", lambda x: _FIT() @ L.Matrix(x["matrix"]) + T.L1(0.05, **_WEIGHT)),
    "box": ("small", lambda x: _FIT() @ L.Convolution(x["kernel"]) + T.Box(0.25, 0.75)),
    "tv": ("small", lambda x: _FIT() + _variation()),
    "deblur": (
        "small",
        lambda x: _FIT() @ L.Convolution(x["kernel"]) + _variation(boundary="periodic"),
    ),
    "ball": ("signal", lambda x: _FIT() + T.L2Ball(0.5) @ L.Matrix(x["matrix"].T) + T.Box(0, 0.7)),
    "bounded_sum": (
        "small",
        lambda x: (
            _FIT() + T.BoundedSum(T.L2Epigraph(dim=2), 2.0, learn=["level"]) @ L.Differences()
        ),
    ),
    "huber": ("small", lambda x: _FIT() + T.Huber(0.1, 0.2) @ L.Differences() + T.L1(0.05)),
    "haar": ("small", lambda x: _FIT() + T.L1(0.05, **_WEIGHT) @ L.Haar()),
}
_SIMPLE, _GENERAL = ("lasso", "box", "haar"), ("lasso", "tv", "deblur", "ball", "bounded_sum")
_STEP = {"step": 0.1, "learn": ["step"]}
_BOTH_STEPS = {"step": 0.1, "dual_step": 0.2, "learn": ["step", "dual_step"]}
for _name, _solver, _options, _objectives in [
    ("forward_backward", S.ForwardBackward, {}, (*_SIMPLE, "huber")),
    ("forward_backward_step", S.ForwardBackward, _STEP, ["lasso"]),
    ("fista", S.FISTA, {}, (*_SIMPLE, "huber")),
    ("fista_step", S.FISTA, _STEP, ["lasso"]),
    ("douglas_rachford", S.DouglasRachford, {}, _SIMPLE),
    ("douglas_rachford_step", S.DouglasRachford, {"relaxation": 1.5, **_STEP}, ["lasso"]),
    ("admm", S.ADMM, {}, _GENERAL),
    ("admm_step", S.ADMM, _STEP, ["tv"]),
    ("ppxa", S.PPXA, {}, _GENERAL),
    ("ppxa_step", S.PPXA, {"relaxation": 1.0, **_STEP}, ["tv"]),
    ("chambolle_pock", S.ChambollePock, {}, _GENERAL),
    ("chambolle_pock_steps", S.ChambollePock, _BOTH_STEPS, ["tv"]),
    ("accelerated", S.ChambollePock, {"accelerate": True}, ["tv"]),
    ("preconditioned", S.ChambollePock, {"precondition": True}, _GENERAL),
    ("condat_vu", S.CondatVu, {}, (*_GENERAL, "huber")),
    ("condat_vu_steps", S.CondatVu, _BOTH_STEPS, ["tv"]),
    ("mlfbf", S.MLFBF, {}, (*_GENERAL, "huber")),
    ("mlfbf_steps", S.MLFBF, _BOTH_STEPS, ["tv"]),
]:
    for _key in _objectives:
        _input, _objective = _OBJECTIVES[_key]
        _model(f"solver/{_name}/{_key}", _solver, _input, objective=_objective, **_options)
_model(
    "solver/every_option",
    S.CondatVu,
    "small",
    objective=_OBJECTIVES["tv"][1],
    **{"tol": 1e-3, "max_iter": 50, "backward_tol": 1e-3, **_BOTH_STEPS},
)


class _Factorisation(S.TwoBlockProblem):
    def __init__(self, inputs):
        self.target = inputs["small"][:, 0]

    def coupling(self, x, y):
        return (x @ y - self.target).square().sum((1, 2)) / 2

    def step_x(self, y):
        return 1 / y.square().sum((1, 2), keepdim=True)

    def prox_x(self, x, step):
        return x.relu()

    def minimize_y(self, x, y):
        return torch.linalg.solve(x.mT @ x + torch.eye(2).to(x), x.mT @ self.target + y)

    step_y, prox_y = step_x, prox_x


_model("solver/palm", S.PALM, "tall", "wide", problem=_Factorisation)
_model("solver/slpam", S.SLPAM, "tall", "wide", problem=_Factorisation)

# The models.

_MASK = {"call": {"mask": "mask"}}
_TV = partial(TotalVariation, 0.1, learn=["lam"])
for _name, _options in {
    "plain": {},
    "anisotropic": {"isotropic": False},
    "uncoupled": {"couple_channels": False},
    "scaled": {"scale_by_channels": True, "spacing": (2.0, 1.0)},
    "poisson": {"data_term": "poisson"},
    "l1": {"data_term": "l1"},
    "range": {"value_range": (0.25, 0.75)},
    "blur": {"blur": _kernel},
    "blur_poisson": {"blur": _kernel, "data_term": "poisson"},
    "reflecting": {"operator": _reflecting},
    "mask": _MASK,
    "map": {"call": {"lam": "map"}},
}.items():
    _model(f"tv/{_name}", _TV, "colour", **_options)
_model("tv/gray", _TV, "gray")
_model("tv/decimating", _TV, "small", operator=_decimating)
_model("tv/volume", _TV, "volume", dims=3, spacing=(2.5, 1, 1))
_model("tv/for_noise", partial(TotalVariation.for_noise, 0.1), "colour")
_model("tv/for_noise_blur", partial(TotalVariation.for_noise, 0.02), "gray", blur=_kernel)

_MUMFORD_SHAH = partial(MumfordShah, 0.02, 2.0, learn=["lam", "beta"])
for _name, _options in {
    "plain": {},
    "l1": {"penalty": "l1"},
    "l0": {"penalty": "l0"},
    "ambrosio_tortorelli": {"penalty": "ambrosio_tortorelli", "eps": 0.1},
    "poisson": {"data_term": "poisson"},
    "l1_data": {"data_term": "l1"},
    "blur": {"blur": _kernel},
    "own_edges": {"shared_edges": False},
    "all_edges": {"initial_edges": 1.0},
    "palm": {"solver": "palm"},
    "mask": _MASK,
    "map": {"call": {"lam": "map"}},
}.items():
    _model(f"mumford_shah/{_name}", _MUMFORD_SHAH, "colour", **_options)
_model("mumford_shah/for_noise", partial(MumfordShah.for_noise, 0.1), "gray")


def _similarity(**options):
    return lambda _: PatchSimilarity(**{"neighbours": 4, "window": 5, "patch": 3} | options)


_LAM = {"lam": 0.1, "learn": ["lam"]}
_DIVERGENCES = ("kl", "jeffreys", "hellinger", "chi2")
for _name, _options in {
    **{key: {"penalty": key, **_LAM} for key in ("l2", "linf", "squared", *_DIVERGENCES)},
    "i_alpha": {"penalty": "i_alpha", "alpha": 0.3, **_LAM},
    "equalize": {"equalize": True, **_LAM},
    "blur": {"blur": _kernel, **_LAM},
    "l2_blur": {"penalty": "l2", "blur": _kernel, **_LAM},
    "mask": {**_MASK, **_LAM},
    "range": {"value_range": (0.25, 0.75), **_LAM},
    "mlfbf": {"solver": "mlfbf", **_LAM},
    "chambolle_pock": {"solver": "chambolle_pock", **_LAM},
    "sigma_kl": {"sigma": 0.03, "learn": ["sigma"]},
    "sigma_l2": {"penalty": "l2", "sigma": 0.03, "learn": ["sigma"]},
    "bound": {"penalty": "l2", "bound": 2.0, "learn": ["bound"]},
    "bound_direct": {"penalty": "linf", "bound": 1.0, "splitting": "direct"},
    "guide": {"call": {"guide": "colour"}, **_LAM},
    "estimated_noise": {"noise": None, **_LAM},
    "gaussian_weights": {"similarity": _similarity(bandwidth=0.2, weighting="gaussian"), **_LAM},
    "foveated": {"similarity": _similarity(foveated=True, adjacent=True, neighbours=6), **_LAM},
}.items():
    _model(f"nltv/{_name}", NLTV, "gray", **{"similarity": _similarity(), "noise": 0.1} | _options)
for _key in ("kl", "l2", "linf", "squared"):
    _model(f"nltv/for_noise_{_key}", partial(NLTV.for_noise, 0.1), "colour", penalty=_key)

for _name, _options in {
    "potts": _LAM,
    "linear": {"penalty": "linear", "labels": [0, 1, 3], **_LAM},
    "both": {"penalty": "both", "potts": 0.5, **_LAM},
    "on_levels": {"on_levels": True, **_LAM},
    "smoothing": {"smoothing": 2.0, **_LAM},
    "intermediate": {"splitting": "intermediate", **_LAM},
    "full": {"splitting": "full", **_LAM},
    "bound": {"bound": 9.0, "learn": ["bound"]},
    "weights": {"call": {"weights": "map"}, **_LAM},
}.items():
    _model(f"multilabel/{_name}", MultiLabel, "cost", **_options)

_PAIR = "left", "right"
for _name, _options in {
    "plain": {"learn": ["lam"]},
    "default_steps": {"iterations": None},
    "negative": {"min_disparity": -1},
    "power_cost": {"cost": lambda _: stereo.PowerCost(2.0, 0.5)},
    "correlation_cost": {"cost": lambda _: stereo.CorrelationCost(3)},
}.items():
    _model(f"disparity/{_name}", partial(Disparity, 3), *_PAIR, **_options)

_START = {"call": {"start": "disparity"}}
for _name, _options in {
    "plain": {},
    "ncc": {"matcher": "ncc"},
    "penalty": {"penalties": {"tv": 0.1}, "learn": ["tv"], **_START},
    "bound": {"bounds": {"tv": 5.0, "haar": 5.0}, **_START},
    "second_order": {"penalties": {"second_order": 0.1, "illumination_hessian": 1.0}, **_START},
    "l2_ppxa": {"data_term": "l2", "solver": "ppxa", "color": "yuv", **_START},
    "kl_mlfbf": {"data_term": "kl", "solver": "mlfbf", "color": "gray", **_START},
    "first_order": {"expansion": "first_order", "edge_aware": False, **_START},
}.items():
    _model(f"continuous/{_name}", partial(ContinuousDisparity, 3), *_PAIR, **_options)

# What learns.


def _unrolled(make, learn, inputs):
    network = unrolled.Unrolled(make(inputs), 4, learn)
    with torch.no_grad():
        for factors in network.log_factors.values():
            factors += torch.tensor([-0.2, 0.0, -0.1, -0.3]).reshape(factors.shape)
    return network


for _name, _make, _learn in [
    ("tv", lambda _: TotalVariation(0.1), None),
    ("mumford_shah", lambda _: MumfordShah(0.02, 2.0), None),
    ("nltv", lambda x: NLTV(0.1, noise=0.1, similarity=_similarity()(x)), None),
    ("condat_vu", lambda x: S.CondatVu(_OBJECTIVES["tv"][1](x)), ["step"]),
]:
    add(f"unrolled/{_name}", partial(_unrolled, _make, _learn), "gray")
add("unrolled/multilabel", partial(_unrolled, lambda _: MultiLabel(0.1), None), "cost")


def _released(name):
    """The release shipped it under this name, and later ones add a suffix."""
    return unrolled.load(f"{name}-v1" if hasattr(unrolled, "LearnedPrior") else name)


add("shipped/gray", lambda _: _released("denoiser-gray"), "gray", sigma=0.1)
add("shipped/gray_blind", lambda _: _released("denoiser-gray"), "large")
add("shipped/colour", lambda _: _released("denoiser-color"), "colour", sigma=0.05)
add("shipped/stereo", lambda _: _released("stereo"), *_PAIR, max_disparity=3)
