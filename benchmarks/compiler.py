"""Stated objectives and the models on the compiler's kernels, at 3×512×512."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import torch
from _eager import STEP, tv_step, with_backward
from _images import photograph, with_noise
from _options import DEVICE, run_parts
from _tables import publish
from _timing import median_seconds
from torch import Tensor

import proxtorch
from proxtorch import NLTV, MultiLabel, MumfordShah, TotalVariation
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.models._multilabel.iteration import Lifting
from proxtorch.models._restoration.primal_dual import PrimalDual
from proxtorch.solvers._driver import Iteration

#: The slow rivals take fewer steps, and every time is divided by its own number.
STEPS, FEW_STEPS = 100, 20
RELEASE = "5f9d920"
BLUR = torch.tensor([1.0, 4, 6, 4, 1]).outer(torch.tensor([1.0, 4, 6, 4, 1])) / 256
DATA, BOX = T.SquaredError(T.INPUT), T.Box(0, 1)
#: From z, a weight and the number of steps to the solution.
Solve = Callable[[Tensor, Tensor, int], Tensor]


def inputs() -> tuple[Tensor, Tensor]:
    return with_noise(photograph("astronaut"), 0.1).clamp(min=0), torch.tensor(0.1)


def stated(solver: Callable[..., torch.nn.Module], make: Callable[[Tensor], T.Term]) -> Solve:
    return lambda z, lam, steps: solver(make(lam), iterations=steps)(z)


def variation(lam: Tensor) -> T.Term:
    return T.GroupL2(lam, dim=2) @ L.Differences()


STATED_TV = stated(
    partial(S.ChambollePock, step=STEP, dual_step=STEP), lambda lam: DATA + variation(lam)
)


def by_hand(
    step: Callable[..., tuple[Tensor, Tensor]], z: Tensor, lam: Tensor, steps: int
) -> Tensor:
    u, p = z.clone(), z.new_zeros(*z.shape[:2], 2, *z.shape[2:], requires_grad=z.requires_grad)
    for _ in range(steps):
        u, p = step(u, p, z, lam)
    return u


def in_jax(z: Tensor, lam: Tensor) -> list[Callable[[], object]]:
    """The same loop as a scan: its forward pass, and both passes."""
    import jax
    import jax.numpy as jnp

    def solve(z: jax.Array, lam: jax.Array) -> jax.Array:
        def step(state: tuple[jax.Array, jax.Array], _: None) -> tuple[object, None]:
            u, p = state
            force = jnp.diff(p[0], axis=-1, prepend=0.0) + jnp.diff(p[1], axis=-2, prepend=0.0)
            new = (u + STEP * (force + z)) / (1 + STEP)
            ahead = 2 * new - u
            across = jnp.diff(ahead, axis=-1, append=ahead[..., -1:])
            p += STEP * jnp.stack([across, jnp.diff(ahead, axis=-2, append=ahead[..., -1:, :])])
            return (new, p * (lam / jnp.sqrt(jnp.maximum((p * p).sum(0), lam * lam)))), None

        return jax.lax.scan(step, (z, jnp.zeros((2, *z.shape))), length=FEW_STEPS)[0][0]

    given = [jnp.asarray(x.cpu().numpy()) for x in (z, lam)]
    passes = jax.jit(solve), jax.jit(jax.grad(lambda *x: jnp.square(solve(*x)).sum(), (0, 1)))
    expected = by_hand(tv_step, z, lam, FEW_STEPS).cpu().numpy()
    assert abs(passes[0](*given) - expected).max() < 1e-4, "JAX computes something else"
    return [lambda f=f: jax.block_until_ready(f(*given)) for f in passes]


def passes(solve: Solve, steps: int, backend: str = "auto") -> list[Callable[[], object]]:
    given, run = inputs(), proxtorch.backend(backend)(lambda z, lam: solve(z, lam, steps))
    return [partial(run, *given), partial(with_backward, run, *given)]


def per_step(rivals: dict[str, tuple[list[Callable[[], object]], int]]) -> list[dict[str, float]]:
    """Milliseconds for the forward pass, and for both."""
    found = (
        median_seconds({name: f[k] for name, (f, _) in rivals.items()}, 5 - 2 * k) for k in (0, 1)
    )
    return [{name: 1e3 * t / rivals[name][1] for name, t in times.items()} for times in found]


def units() -> None:
    def model(kind: Callable[..., torch.nn.Module], **options: object) -> Solve:
        return lambda z, lam, steps: kind(0.1, iterations=steps, **options)(z, lam=lam)

    smoothing = partial(MumfordShah, beta=1.0)
    eager = partial(by_hand, tv_step)
    difference = eager(*inputs(), FEW_STEPS) - STATED_TV(*inputs(), FEW_STEPS)
    assert difference.abs().max() < 1e-4, "the rivals compute different things"
    rivals = {
        "TV by hand, eager: the unit": (passes(eager, FEW_STEPS), FEW_STEPS),
        "the same under `torch.compile`": (
            passes(partial(by_hand, torch.compile(tv_step)), FEW_STEPS),
            FEW_STEPS,
        ),
    }
    if find_spec("jax"):
        rivals["the same under `jax.jit`"] = in_jax(*inputs()), FEW_STEPS
    ours = {
        "TV stated with terms": STATED_TV,
        "`TotalVariation`": model(TotalVariation),
        "`TotalVariation`, 5×5 blur": model(TotalVariation, blur=BLUR),
        "`MumfordShah`": model(smoothing),
        "`MumfordShah`, 5×5 blur": model(smoothing, blur=BLUR),
        "`MumfordShah`, PALM": model(smoothing, solver="palm"),
    }
    rivals |= {name: (passes(solve, STEPS, "fused"), STEPS) for name, solve in ours.items()}
    unit, both = next(iter(rivals)), per_step(rivals)
    rows = (
        [name, *(c for t in both for c in (f"{t[name]:.2f}", f"{t[unit] / t[name]:.1f}×"))]
        for name in rivals
    )
    publish(
        "compiler-units",
        ["a step of", "forward, ms", "speed-up", "both passes, ms", "speed-up"],
        rows,
    )


OBJECTIVES = {
    "`ChambollePock`: Poisson, TV": stated(
        S.ChambollePock, lambda lam: T.Poisson(T.INPUT) + variation(lam)
    ),
    "`CondatVu`: 5×5 blur, Hessian norm, box": stated(
        S.CondatVu,
        lambda lam: DATA @ L.Convolution(BLUR) + T.GroupL2(lam, dim=2) @ L.Hessian() + BOX,
    ),
    "`MLFBF`: ℓ1 of a Haar frame, box": stated(
        S.MLFBF, lambda lam: DATA + T.L1(lam) @ L.UndecimatedHaar() + BOX
    ),
    "`ForwardBackward`: Huber of differences, box": stated(
        S.ForwardBackward, lambda lam: DATA + T.Huber(0.05, lam) @ L.Differences() + BOX
    ),
    "`DouglasRachford`: group norm, ℓ1 ball of channels": stated(
        S.DouglasRachford, lambda lam: DATA + T.GroupL2(lam, dim=1) + T.L1Ball(1.0, dim=1)
    ),
    "`PPXA`: a power 3/2, simplex of channels": stated(
        S.PPXA, lambda lam: DATA + T.Power(1.5, lam) + T.Simplex(dim=1)
    ),
    "`FISTA`: Huber of differences, box": stated(
        S.FISTA, lambda lam: DATA + T.Huber(0.05, lam) @ L.Differences() + BOX
    ),
    "`ADMM`: periodic TV, with an FFT a step": stated(
        S.ADMM, lambda lam: DATA + T.GroupL2(lam, dim=2) @ L.Differences(boundary="periodic")
    ),
}


def objectives() -> None:
    rows = []
    for name, solve in OBJECTIVES.items():
        ways = {"fused": STEPS, "torch": FEW_STEPS // 2}
        both = per_step({way: (passes(solve, steps, way), steps) for way, steps in ways.items()})
        rows.append(
            [
                name,
                *(
                    c
                    for t in both
                    for c in (f"{t['fused']:.2f}", f"{t['torch'] / t['fused']:.1f}×")
                ),
            ]
        )
    header = [
        "solver and objective",
        "forward, ms",
        "over the plain path",
        "both passes, ms",
        "over the plain path",
    ]
    publish("compiler-objectives", header, rows)


def hand_written() -> None:
    """The two steps that are still written by hand, against the compiler's kernels for them."""
    z = inputs()[0][:, :1, :256, :256]
    costs, denoiser = torch.rand(1, 16, 128, 128), NLTV(0.1, "l2", iterations=FEW_STEPS)
    graph = denoiser.build_graph(z)
    cases = {
        "NLTV, l2, 1×256×256": (lambda z, lam: denoiser(z, lam=lam, graph=graph), z, PrimalDual),
        "`MultiLabel`, 16×128×128": (
            lambda costs, lam: MultiLabel(lam, iterations=FEW_STEPS)(costs),
            costs,
            Lifting,
        ),
    }
    rows = []
    for name, (solve, data, iteration) in cases.items():
        ways = {
            "hand": solve,
            "compiled": mock.patch.object(iteration, "fused", Iteration.fused)(solve),
        }
        given = data, torch.tensor(0.1)
        both = per_step(
            {
                way: ([partial(run, *given), partial(with_backward, run, *given)], FEW_STEPS)
                for way, run in ways.items()
            }
        )
        rows.append([name, *(f"{t['compiled'] / t['hand']:.1f}×" for t in both)])
    publish("compiler-hand-written", ["a step of", "forward", "both passes"], rows)


_RIVAL = """
import sys, time, torch
from proxtorch import *
torch.manual_seed(0)
z = torch.rand(1, 3, 16, 16).kron(torch.ones(32, 32)) + 0.1 * torch.randn(1, 3, 512, 512)
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""


def against_release() -> None:
    """Each version runs in a process of its own, and the two take turns."""
    root = Path(__file__).parents[1]
    layers = {
        "`MumfordShah`": f"MumfordShah(0.02, 1.0, iterations={STEPS}, learn=('lam', 'beta'))",
        "`TotalVariation`": f"TotalVariation(0.1, iterations={STEPS}, learn=('lam',))",
    }
    calls = (
        "with torch.no_grad(): {}(z)",
        "{}(z.clone().requires_grad_()).square().sum().backward()",
    )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        start = partial(
            subprocess.Popen, [sys.executable, "-c", _RIVAL], stdin=-1, stdout=-1, text=True
        )
        with start(cwd=folder) as old, start(cwd=root) as new:

            def seconds(process: subprocess.Popen, statement: str) -> float:
                print(statement, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            def cells(statement: str) -> list[str]:
                _, *turns = ([seconds(each, statement) for each in (old, new)] for _ in range(10))
                before, now = (1e3 * statistics.median(t) / STEPS for t in zip(*turns, strict=True))
                return [f"{before:.2f} → {now:.2f}", f"{before / now:.1f}×"]

            rows = [
                [name, *(c for call in calls for c in cells(call.format(layer)))]
                for name, layer in layers.items()
            ]
    publish(
        "compiler-release",
        ["a step of", "forward, ms", "speed-up", "both passes, ms", "speed-up"],
        rows,
    )


_FIRST_USE = """
import time
start = time.perf_counter()
import torch
imported = time.perf_counter()
from proxtorch import MumfordShah, TotalVariation, linops, solvers, terms
objective = terms.SquaredError(terms.INPUT) + terms.L1(0.1) @ linops.Hessian() + terms.Box(0, 1)
for layer in (
    TotalVariation(0.1, iterations=10, learn=["lam"]),
    MumfordShah(0.02, 1.0, iterations=10, learn=["lam", "beta"]),
    solvers.CondatVu(objective, iterations=10),
):
    layer(torch.rand(1, 3, 512, 512, requires_grad=True)).square().sum().backward()
print(imported - start, time.perf_counter() - imported)
"""


def first_use() -> None:
    """The compiler keeps nothing on disk, so every new process starts with empty caches."""
    runs = [subprocess.check_output([sys.executable, "-c", _FIRST_USE]).split() for _ in range(3)]
    imported, used = (statistics.median(map(float, times)) for times in zip(*runs, strict=True))
    header = ["`import torch`, s", "the rest, s", "ratio"]
    publish(
        "compiler-first-use",
        header,
        [[f"{imported:.2f}", f"{used:.2f}", f"{used / imported:.1f}×"]],
    )


if __name__ == "__main__":
    run_parts(
        units, objectives, hand_written, *[against_release, first_use] * (DEVICE.type == "cpu")
    )
