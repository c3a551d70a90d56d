"""Calls of every operator, solver and model, with each tensor that they take under a name.

`CALLS[name](batch, **stop)` gives a function and the tensors to call it with. `stop` is a solver's
`iterations` or `tol`. A function builds its own layer, so that a weight is one more argument.
"""

from functools import partial

import torch
from helpers import blocks
from layer_cases import LAYERS, layer_and_inputs
from operator_cases import CASES

import proxtorch
from proxtorch import (
    NLTV,
    ContinuousDisparity,
    Disparity,
    MultiLabel,
    MumfordShah,
    PatchSimilarity,
    TotalVariation,
    solvers,
)
from proxtorch import linops as L
from proxtorch import terms as T

OPERATORS, SOLVERS, MODELS, NETWORKS = {}, {}, {}, {}
SIZE = 6, 7


def image(batch, channels=3):
    return blocks(batch, channels, *SIZE, dtype=torch.float32).clamp(0.01, 1)


def weights(batch):
    return 0.1 * image(batch, 1)


def mask(batch):
    return (torch.rand(batch, 1, *SIZE) > 0.2).float()


def family(table, make, **variants):
    for name, options in variants.items():
        table[f"{make.__name__} {name}"] = partial(make, **options)


def _operator(case, batch):
    tensors = {"x": torch.randn(batch, *case.shape), "gamma": torch.tensor(0.7)}
    tensors |= {f"parameter{k}": x for k, x in enumerate(case.tensors(torch.float32))}
    return lambda **given: case.prox(*given.values()), tensors


def linear(batch, make, shape=None):
    def there_and_back(x, weight=None):
        operator = make() if shape is None else make(weight)
        return operator.adjoint(operator(x), x.shape) * operator.norm_bound(x).sum()

    return there_and_back, {"x": image(batch)} | ({"weight": torch.rand(shape)} if shape else {})


OPERATORS |= {case.name: partial(_operator, case) for case in CASES}
family(
    OPERATORS,
    linear,
    convolution={"make": L.Convolution, "shape": (3, 3)},
    reflected={"make": partial(L.Convolution, boundary="reflect"), "shape": (3, 3)},
    wide={"make": L.Convolution, "shape": (3, 9)},
    matrix={"make": L.Matrix, "shape": (4, SIZE[1])},
    diagonal={"make": L.Diagonal, "shape": SIZE},
    differences={"make": L.Differences},
    hessian={"make": L.Hessian},
    haar={"make": partial(L.Haar, 1)},
    frame={"make": partial(L.UndecimatedHaar, 1)},
    decimation={"make": partial(L.Decimation, 2)},
    function={"make": partial(L.LinearFunction, torch.fliplr)},
    stack={"make": lambda: L.Stack(L.Identity(), 2 * L.Identity())},
)


def _solve(layer, *inputs, **options):
    """With the diagnostics, which have code of their own."""
    result = layer.solve(*inputs, history=True, **options)
    assert result.energy.shape == result.converged.shape == result.x.shape[:1]
    return result.x


def splitting(batch, kind, data=None, prior=None, **stop):
    def solve(z, weight, kernel=None):
        fit = T.SquaredError(T.INPUT)
        fit = fit if data is None else fit @ data(kernel)
        penalty = T.L1(weight) if prior is None else T.L1(weight) @ prior()
        return _solve(kind(fit + penalty, **stop), z)

    tensors = {"z": image(batch), "weight": torch.tensor(0.1)}
    kernel = torch.eye(SIZE[1]) + 0.1 if data is L.Matrix else torch.tensor([[0.1, 0.7, 0.2]])
    return solve, tensors | ({} if data is None else {"kernel": kernel})


for _kind in (solvers.ForwardBackward, solvers.FISTA, solvers.DouglasRachford):
    family(SOLVERS, splitting, **{_kind.__name__: {"kind": _kind}})
for _kind in (solvers.ChambollePock, solvers.CondatVu, solvers.MLFBF, solvers.ADMM, solvers.PPXA):
    family(SOLVERS, splitting, **{_kind.__name__: {"kind": _kind, "prior": L.Differences}})
family(
    SOLVERS,
    splitting,
    blur={"kind": solvers.FISTA, "data": L.Convolution},
    fourier={"kind": solvers.DouglasRachford, "data": L.Convolution},
    matrix={"kind": solvers.ADMM, "data": L.Matrix},
    conjugate_gradients={
        "kind": solvers.ADMM,
        "data": partial(L.Convolution, boundary="reflect"),
        "prior": L.Differences,
    },
)


class _Springs(solvers.TwoBlockProblem):
    """Two points, each tied to the other and to an anchor."""

    def __init__(self, anchor):
        self.anchor = anchor

    def coupling(self, x, y):
        return ((x - y).square() + (x - self.anchor).square() + y.square()).sum((1, 2, 3)) / 2

    def step_x(self, y):
        return 0.3

    step_y = step_x

    def minimize_y(self, x, y):
        return (x + y) / 3


def two_block(batch, kind, **stop):
    def solve(x, y, anchor):
        return _solve(kind(_Springs(anchor), **stop), x, y)

    return solve, {name: image(batch) for name in ("x", "y", "anchor")}


family(SOLVERS, two_block, palm={"kind": solvers.PALM}, slpam={"kind": solvers.SLPAM})


def _model(make, tensors, options, built=("blur",), warm=True):
    """The tensors named in `built` go to the constructor, and the first to the call by position."""

    def solve(**given):
        own = {name: given.pop(name) for name in built if name in given}
        init = tuple(given.pop(name) for name in list(given) if name.startswith("init"))
        if "neighbours" in given:
            given["graph"] = L.NonlocalGraph(given.pop("neighbours"), given.pop("edges"))
        first = given.pop(next(iter(given)))
        layer = make(**own, **options)
        if is_probing:
            return layer.solve(first, **given).state
        return _solve(layer, first, **given, **({"init": init} if init else {}))

    is_probing = True
    if warm:
        with proxtorch.backend("torch"):
            tensors |= {f"init{k}": x.clone() for k, x in enumerate(solve(**tensors))}
    is_probing = False
    return solve, tensors


def _degraded(batch, is_blurred=False, is_masked=False):
    tensors = {"z": image(batch)} | ({"mask": mask(batch)} if is_masked else {})
    return tensors | ({"blur": torch.tensor([[0.1, 0.7, 0.2]])} if is_blurred else {})


def tv(batch, is_blurred=False, is_masked=False, warm=False, **options):
    tensors = _degraded(batch, is_blurred, is_masked) | {"lam": weights(batch)}
    if options.get("dims") == 3:
        tensors = {name: x[:, :, None] for name, x in tensors.items()}
    return _model(partial(TotalVariation, 1), tensors, options, warm=warm)


family(
    MODELS,
    tv,
    usual={},
    warm={"is_masked": True, "warm": True},
    blur={"is_blurred": True, "warm": True},
    volume={"dims": 3, "isotropic": False, "couple_channels": False},
    poisson={"data_term": "poisson", "value_range": (0.1, 0.9)},
    impulse={"data_term": "l1", "is_blurred": True, "is_masked": True},
    operator={"operator": 2 * L.Identity(), "scale_by_channels": True},
)


def mumford_shah(batch, is_blurred=False, is_masked=False, warm=False, **options):
    tensors = _degraded(batch, is_blurred, is_masked)
    tensors |= {"lam": weights(batch), "beta": 10 * weights(batch)}
    return _model(partial(MumfordShah, 1, 1), tensors, options, warm=warm)


family(
    MODELS,
    mumford_shah,
    usual={},
    warm={"is_masked": True, "warm": True},
    blur={"is_blurred": True, "is_masked": True},
    palm={"solver": "palm", "penalty": "ambrosio_tortorelli"},
    poisson={"data_term": "poisson", "penalty": "l1", "shared_edges": False},
    impulse={"data_term": "l1", "penalty": "l0"},
)

SIMILARITY = partial(PatchSimilarity, window=3, neighbours=3, patch=1)


def nltv(batch, form="lam", given=None, is_blurred=False, is_masked=False, warm=False, **options):
    tensors = _degraded(batch, is_blurred, is_masked)
    tensors[form] = torch.full((batch,), 3.0 if form == "bound" else 0.1)
    if given == "guide":
        tensors["guide"] = image(batch)
    elif given == "graph":
        ends = torch.randint(SIZE[0] * SIZE[1], (batch, 3, *SIZE), dtype=torch.int32)
        tensors |= {"neighbours": ends, "edges": image(batch)}
    if form == "sigma" and options.get("penalty") == "l2":
        # Far from the solution, a float32 z's last digit moves the implicit gradient by 1 %.
        tensors = {name: x.double() for name, x in tensors.items()}
    options = {"similarity": SIMILARITY(), form: 1.0} | options
    return _model(NLTV, tensors, options, warm=warm)


family(
    MODELS,
    nltv,
    usual={"equalize": True},
    guide={"given": "guide", "noise": 0.1},
    warm={"given": "graph", "is_masked": True, "warm": True, "noise": 0.1},
    norms={"given": "graph", "is_masked": True, "warm": True, "penalty": "l2", "noise": 0.1},
    blur={"given": "graph", "is_blurred": True, "penalty": "squared", "noise": 0.1},
    linf={"penalty": "linf", "equalize": True, "is_blurred": True},
    ball={"form": "sigma", "is_masked": True},
    ball_of_norms={"form": "sigma", "penalty": "l2"},
    bound={"form": "bound", "penalty": "l2", "given": "graph"},
    direct={"form": "bound", "penalty": "linf", "splitting": "direct", "given": "graph"},
    mlfbf={"solver": "mlfbf", "penalty": "hellinger", "given": "graph"},
    foveated={"similarity": SIMILARITY(patch=3, foveated=True, weighting="gaussian")},
)


def multilabel(batch, form="lam", built=(), warm=False, **options):
    tensors = {"cost": image(batch), form: torch.full((batch,), 9.0 if form == "bound" else 0.1)}
    tensors |= {"weights": image(batch, 1)}
    extras = {"labels": torch.tensor([0.0, 1, 3]), "smoothing": torch.tensor(0.1)}
    tensors |= {name: extras[name] for name in built}
    return _model(MultiLabel, tensors, {form: 1.0} | options, built, warm)


family(
    MODELS,
    multilabel,
    usual={},
    warm={"penalty": "linear", "built": ["labels"], "warm": True},
    both={"penalty": "both", "built": ["smoothing"]},
    on_levels={"on_levels": True},
    intermediate={"penalty": "linear", "splitting": "intermediate"},
    bound={"form": "bound", "penalty": "both", "splitting": "full"},
)


def disparity(batch, **options):
    tensors = {"left": image(batch), "right": image(batch), "lam": weights(batch)}
    return _model(partial(Disparity, 2), tensors, options, warm=False)


def continuous(batch, has_start=True, **options):
    tensors = {"left": image(batch), "right": image(batch), "lam": 10 * weights(batch)}
    tensors |= {"start": image(batch, 1)} if has_start else {}
    return _model(partial(ContinuousDisparity, 2, linearisations=1), tensors, options, warm=False)


_PENALTIES = {"tv": 0.1, "illumination_gradient": 10.0}
family(MODELS, disparity, usual={})
family(
    MODELS,
    continuous,
    usual={"penalties": _PENALTIES},
    matched={"has_start": False},
    thesis={"has_start": False, "matcher": "ncc", "solver": "ppxa", "data_term": "l2"},
    priors={"bounds": {"haar": 9.0, "second_order": 9.0, "nltv": 9.0}, "data_term": "kl"},
    gray={"color": "gray", "solver": "mlfbf", "penalties": _PENALTIES, "edge_aware": False},
)


def _layer(name, batch, is_frozen=False):
    layer, inputs = layer_and_inputs(name)
    layer.requires_grad_(not is_frozen)
    images = [x[:batch] for x in inputs if torch.is_tensor(x)]

    def call(**given):
        return layer(*given.values(), *inputs[len(images) :])

    return call, dict(zip(("left", "right") if images[1:] else "z", images, strict=False))


NETWORKS |= {f"layer {name}": partial(_layer, name) for name in LAYERS}
CALLS = OPERATORS | SOLVERS | MODELS | NETWORKS
#: Those that take `iterations` or `tol`.
ITERATIVE = SOLVERS | MODELS
STOPS = {"unrolled": {"iterations": 2}, "implicit": {"tol": 0.05, "max_iter": 6}}
FIXED = "mask", "neighbours", "labels"


def make_call(name, batch=2, stop="unrolled"):
    torch.manual_seed(0)
    return CALLS[name](batch, **(STOPS[stop] if name in ITERATIVE else {}))


def outcome(function, tensors, cotangent=lambda x: x):
    """The result and each tensor's gradient, for a cotangent that `cotangent` may disguise."""
    given = {
        name: x if name in FIXED else x.detach().requires_grad_() for name, x in tensors.items()
    }
    output = function(**given)
    leaves = [x for x in given.values() if x.requires_grad]
    seed = cotangent(output.detach().cos())
    gradients = torch.autograd.grad(output, leaves, seed, allow_unused=True)
    pairs = zip(gradients, leaves, strict=True)
    return output, *(torch.zeros_like(x) if grad is None else grad for grad, x in pairs)
