"""A call for each family of kernels, and its comparison with the plain path."""

import platform
import statistics
import time
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch
from torch import Tensor

import proxtorch
from proxtorch import NLTV, MultiLabel, MumfordShah, TotalVariation, linops, solvers, terms
from proxtorch import functional as F

#: From a colour image and a weight, both of which get gradients.
Case = Callable[[Tensor, Tensor], Tensor]

_STEPS, _ROUNDS = 10, 3
# In float32, rounding puts a few values on the other side of some threshold.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-7}


def _blur(like: Tensor) -> Tensor:
    row = like.new_tensor([0.25, 0.5, 0.25])
    return row.outer(row)


def _stated(z: Tensor, lam: Tensor) -> Tensor:
    prior = terms.GroupL2(lam, dim=2) @ linops.Hessian()
    return solvers.CondatVu(terms.Poisson(terms.INPUT) + prior, iterations=_STEPS)(z)


def _non_local(penalty: str) -> Case:
    def restore(z: Tensor, lam: Tensor) -> Tensor:
        layer = NLTV(lam, penalty, noise=0.1, iterations=_STEPS)
        with proxtorch.backend("auto"):  # rounding could give the two paths other neighbours
            graph = layer.build_graph(z.detach())
        return layer(z, graph=graph)

    return restore


def _labels(penalty: str) -> Case:
    return lambda z, lam: MultiLabel(lam, penalty, iterations=_STEPS)(torch.cat([z, 1 - z], 1))


def _stereo(z: Tensor, lam: Tensor) -> Tensor:
    layer = proxtorch.ContinuousDisparity(4, lam=10 * lam, linearisations=1, iterations=_STEPS)
    return layer(z, z.roll(-2, 3), start=torch.full_like(z[:, :1], 1.6))


CASES: dict[str, Case] = {
    "threshold": F.prox_l1,
    "entropy": F.prox_entropy,
    "divergence": lambda z, lam: F.prox_divergence(z, z.flip(2), lam, kind="kl")[0],
    "simplex": F.project_simplex,
    "tv-1d": F.prox_tv1d,
    "isotonic": lambda z, lam: F.project_isotonic(lam * z),
    "convolution": lambda z, lam: linops.Convolution(lam * _blur(z))(z),
    "objective": _stated,
    "tv": lambda z, lam: TotalVariation(lam, iterations=_STEPS)(z),
    "tv-blur": lambda z, lam: TotalVariation(lam, blur=_blur(z), iterations=_STEPS)(z),
    "mumford-shah": lambda z, lam: MumfordShah(lam, 1.0, iterations=_STEPS)(z),
    "nltv-kl": _non_local("kl"),
    "nltv-l2": _non_local("l2"),
    "labels-potts": _labels("potts"),
    "labels-linear": _labels("linear"),
    "continuous-stereo": _stereo,
}


class Comparison(NamedTuple):
    #: The largest relative error, in norm, of the result and of its two gradients.
    difference: float
    agrees: bool
    #: Median seconds for both passes.
    fused: float
    plain: float


def compare(case: Case, size: int, dtype: torch.dtype, device: torch.device) -> Comparison:
    generator = torch.Generator("cpu").manual_seed(0)
    image = 0.05 + 0.9 * torch.rand(1, 3, size, size, generator=generator, device="cpu")
    inputs = [x.to(device, dtype).requires_grad_() for x in (image, image.new_tensor(0.1))]

    def run(backend: str) -> tuple[list[Tensor], float]:
        times = []
        for _ in range(1 + _ROUNDS):  # the first round compiles
            start = time.perf_counter()
            with proxtorch.backend(backend):
                result = case(*inputs)
            gradients = torch.autograd.grad(result.sin().sum(), inputs)
            gradients[1].item()  # this waits for the device
            times.append(time.perf_counter() - start)
        return [result.detach(), *gradients], statistics.median(times[1:])

    (found, fused), (expected, plain) = run("fused"), run("torch")
    errors = [(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
    difference = torch.stack(errors).max().item()
    return Comparison(difference, difference <= _TOLERANCES[dtype], fused, plain)


def describe_machine(device: torch.device) -> str:
    if device.type == "cuda":
        name = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    else:
        name = f"{device.type} on {platform.machine()}, {torch.get_num_threads()} threads"
    packages = (f"{package} {_version(package)}" for package in ("torch", "triton", "llvmlite"))
    return f"proxtorch {proxtorch.__version__}, {', '.join(packages)}; {name}"


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "missing"
