"""Small problems that reach every Triton kernel. As a script, it builds them for two GPUs.

No size is a multiple of a block, and the first case of each family takes several blocks.
"""

import gc
import math
import sys
from collections import defaultdict
from functools import partial
from unittest import mock

import torch

import proxtorch
from proxtorch import NLTV, ContinuousDisparity, MultiLabel, MumfordShah, TotalVariation, kernels
from proxtorch import functional as F
from proxtorch.linops import NonlocalGraph

CASES = {}
STEPS = 2


def rand(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype)


def family(make, **variants):
    """`make` gives a function and its inputs."""
    for name, options in variants.items():
        CASES[f"{make.__name__} {name}"] = partial(make, **options)


def chain(operator, rows=3, dtype=torch.float64):
    x, gamma = rand(rows, 6, dtype=dtype), rand(rows, 5, dtype=dtype) / 4
    return operator, [x, gamma]


family(
    chain,
    tv={"operator": F.prox_tv1d, "rows": 35},
    one_way={"operator": lambda x, g: F.prox_chain(x, g - 0.1, math.inf)},
    isotonic={
        "operator": lambda x, g: F.project_isotonic(x.T * g[:, 0], 0),
        "dtype": torch.float32,
    },
)


def divergence(kind, alpha=None, size=21, dtype=torch.float64):
    def prox(p, q, gamma):
        return torch.stack(F.prox_divergence(p, q, gamma, kind, alpha))

    return prox, [*(8 * rand(2, size, dtype=dtype) - 4), 0.2 + rand(dtype=dtype)]


family(
    divergence,
    kl={"kind": "kl", "size": 531, "dtype": torch.float32},
    **{kind: {"kind": kind} for kind in ("jeffreys", "hellinger", "chi2")},
    renyi={"kind": "renyi", "alpha": 1.7},
    i_alpha={"kind": "i_alpha", "alpha": 0.3},
)


def root(prox):
    return prox, [8 * rand(21) - 4, 0.2 + rand(21)]


family(
    root,
    power={"prox": partial(F.prox_power, p=2.5)},
    entropy={"prox": F.prox_entropy},
    logistic={"prox": F.prox_logistic},
    weibull={"prox": lambda x, g: F.prox_weibull(x, g, 0.5, 0.7, 1.5)},
    inverse_gaussian={"prox": lambda x, g: F.prox_inverse_gaussian(x, g, 0.5, 0.7, 1.5)},
    pearson={"prox": lambda x, g: F.prox_pearson(x, g, -1.0, 2.0, 0.5, 1.5)},
    epigraph={"prox": lambda x, t: F.project_epi_power(x, t, p=2.5)[0]},
)


def mumford_shah(shape=(1, 2, 4, 5), dtype=torch.float64, **options):
    layer, mask = MumfordShah(1, 1, iterations=STEPS, **options), rand(*shape[2:]) > 0.2
    weights = 0.3 * rand(shape[0], 1, *shape[2:], dtype=dtype), 1 + rand(shape[0], dtype=dtype)
    return lambda z, lam, beta: layer(z, lam=lam, beta=beta, mask=mask), [
        rand(*shape, dtype=dtype),
        *weights,
    ]


family(
    mumford_shah,
    usual={"shape": (2, 3, 7, 19), "dtype": torch.float32},
    poisson={"penalty": "l1", "data_term": "poisson", "shared_edges": False},
    impulse={"penalty": "l0", "data_term": "l1"},
    ambrosio_tortorelli={"penalty": "ambrosio_tortorelli"},
)


def total_variation(shape=(1, 2, 4, 5), dtype=torch.float64, **options):
    layer = TotalVariation(1, iterations=STEPS, **options)
    lam = 0.5 * rand(shape[0], 1, *shape[2:], dtype=dtype)
    return lambda z, lam: layer(z, lam=lam), [rand(*shape, dtype=dtype), lam]


family(
    total_variation,
    usual={"shape": (2, 3, 7, 19), "dtype": torch.float32},
    volume={"shape": (1, 1, 3, 2, 5), "dims": 3, "spacing": (2, 0.7, 1), "data_term": "poisson"},
    apart={"isotropic": False, "couple_channels": False, "blur": torch.tensor([[0.2, 0.7]])},
)


def nltv(penalty, shape=(1, 1, 3, 5), dtype=torch.float64):
    edges, layer = (shape[0], 3, *shape[2:]), NLTV(1, penalty, iterations=STEPS)
    neighbours = torch.randint(math.prod(shape[2:]), edges)

    def restore(z, lam, weights):
        return layer(z, lam=lam, graph=NonlocalGraph(neighbours, weights))

    return restore, [
        0.1 + rand(*shape, dtype=dtype),
        0.05 + 0.1 * rand(shape[0], dtype=dtype),
        rand(*edges, dtype=dtype),
    ]


family(
    nltv,
    kl={"penalty": "kl", "shape": (2, 1, 7, 19)},
    l2={"penalty": "l2", "shape": (1, 2, 5, 15), "dtype": torch.float32},
    linf={"penalty": "linf", "shape": (2, 2, 3, 5)},
    **{name: {"penalty": name} for name in ("squared", "jeffreys", "hellinger", "chi2", "i_alpha")},
)


def multilabel(penalty, shape, dtype=torch.float64, is_smooth=False):
    labels = [q**1.5 for q in range(shape[1])]

    def label(cost, lam, smoothing=None):
        return MultiLabel(lam, penalty, labels=labels, smoothing=smoothing, iterations=STEPS)(cost)

    inputs = [rand(*shape, dtype=dtype), 0.3 * rand(shape[0], 1, *shape[2:], dtype=dtype)]
    return label, inputs + [torch.tensor(0.1, dtype=dtype)] * is_smooth


family(
    multilabel,
    potts={"penalty": "potts", "shape": (2, 5, 7, 11), "dtype": torch.float32},
    linear={"penalty": "linear", "shape": (1, 4, 3, 5)},
    both={"penalty": "both", "shape": (1, 2, 3, 5), "is_smooth": True},
)


def stereo():
    layer, start = ContinuousDisparity(2, iterations=STEPS, linearisations=1), 2 * rand(1, 1, 3, 7)

    @mock.patch("proxtorch.models.stereo._continuous.layer._STEPS", 1)
    def match(left, right):
        return layer(left, right, start=start)

    return match, [rand(1, 1, 3, 7), rand(1, 1, 3, 7)]


family(stereo, continuous={})


#: With 512 channels or labels. They are only built, as the interpreter would take too long.
WIDE = {
    f"wide {make.__name__} {options}": partial(
        make, *options, shape=(1, 512, 5, 7), dtype=torch.float32
    )
    for make, variants in {
        total_variation: [()],
        mumford_shah: [()],
        nltv: [("l2",), ("linf",), ("kl",)],
        multilabel: [("potts",), ("linear",), ("both",)],
    }.items()
    for options in variants
}


def build_for(capability, names):
    """Run these cases with a stand-in driver, so that each launch compiles and does no more."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime import JITFunction, driver

    from proxtorch.compiler import _kernel, _trial

    class Driver:
        get_current_device = get_current_stream = staticmethod(lambda *_: capability)
        get_current_target = staticmethod(lambda: GPUTarget("cuda", capability, 32))

    def fill(*arguments):
        """What a kernel would have written must not fail a later check."""
        for x in arguments:
            if isinstance(x, torch.Tensor) and x.is_floating_point() and all(x.stride()):
                x.data.fill_(0.5)

    def only_compile(kernel, *arguments, warmup, **options):
        built.add(run(kernel, *arguments, warmup=True, **options).asm["cubin"])
        assert kernel.fn.__doc__
        return defaultdict(lambda: fill) if warmup else fill(*arguments)

    built, run = set(), JITFunction.run
    driver.set_active(Driver())
    _kernel.FOLDERS["cpu"] = "triton"
    kernels._FOLDERS["cpu"], JITFunction.run, _trial._fault = "cuda", only_compile, lambda _: None
    for name in names:
        function, inputs = (CASES | WIDE)[name]()
        with proxtorch.backend("fused"):
            function(*(x.requires_grad_() for x in inputs)).sum().backward()
    JITFunction.run = run
    return built


if __name__ == "__main__":
    gc.disable()
    STEPS = 1  # a second has the same formulas
    cubins = build_for(
        int(sys.argv[1]), WIDE if sys.argv[2:] == ["wide"] else sys.argv[2:] or CASES
    )
    assert all(cubin.startswith(b"\x7fELF") for cubin in cubins)
    print(len(cubins))
