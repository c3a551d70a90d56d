"""Each fused step against the memory's bandwidth, models at ten times the pixels, and start-up."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import torch
from _images import photograph, with_noise
from _memory import peak_megabytes
from _options import run_parts
from _stereo import scene
from _tables import publish
from _timing import median_seconds, timed
from torch import Tensor

from proxtorch import NLTV, ContinuousDisparity, Disparity, MultiLabel, MumfordShah, TotalVariation
from proxtorch.linops import NonlocalGraph
from proxtorch.models.stereo import CensusCost, cost_volume
from unrolled import load

TENFOLD = (1, 1, 2, 5)


def noisy(name: str) -> tuple[Tensor]:
    return (with_noise(photograph(name), 0.1),)


def teddy() -> tuple[Tensor, Tensor]:
    return scene("teddy")[:2]


def bandwidth() -> None:
    """On sizes beyond the cache. A step's least traffic is its state twice, and its data."""
    (colour,), (grey,), (left, right) = noisy("astronaut"), noisy("camera"), teddy()
    colour, grey = colour.repeat(TENFOLD), grey.repeat(1, 1, 2, 2)
    graph, cost = (
        NLTV.for_noise(0.1).build_graph(grey),
        cost_volume(left, right, range(60), CensusCost()),
    )
    pair = [x.repeat(1, 1, 2, 2) for x in (left, right)]
    on_graph = {"graph": NonlocalGraph(graph.neighbours.int(), graph.weights)}
    start = {"start": scene("teddy").truth.nan_to_num().repeat(1, 1, 2, 2)}
    refiner = partial(ContinuousDisparity, 59, linearisations=1)
    cases = {
        "Mumford–Shah": (partial(MumfordShah.for_noise, 0.1), [colour], {}),
        "TV": (partial(TotalVariation, 0.1), [colour], {}),
        "NLTV, kl": (partial(NLTV.for_noise, 0.1), [grey], on_graph),
        "NLTV, l2": (partial(NLTV.for_noise, 0.1, penalty="l2"), [grey], on_graph),
        "`MultiLabel`, potts": (partial(MultiLabel, 0.1), [cost], {}),
        "`MultiLabel`, linear": (partial(MultiLabel, 0.1, "linear"), [cost], {}),
        "`ContinuousDisparity`": (
            partial(refiner, penalties={"tv": 0.1, "illumination_gradient": 1}),
            pair,
            start,
        ),
    }
    rows = []
    for name, (make, inputs, given) in cases.items():
        state = make(iterations=1).solve(*inputs, **given).state
        data = [*inputs, *((graph.weights,) * 2 if "graph" in given else ())]
        size = sum(x.nbytes for x in (*state, *state, *data))
        rivals = {k: partial(make(iterations=k), *inputs, **given) for k in (2, 42)}
        source, target = torch.ones(2, size // 8)
        rivals["copy"] = lambda a=source, b=target: [b.copy_(a) for _ in range(10)]
        few, many, copies = median_seconds(rivals, 7).values()
        step, copy = (many - few) / 40, copies / 10
        shape = "×".join(map(str, inputs[0].shape[1:]))
        cells = f"{size / 1e6:.0f}", f"{1e3 * step:.1f}", f"{1e3 * copy:.1f}", f"{step / copy:.1f}×"
        rows.append([name, shape, *cells])
    publish("bandwidth", ["step", "size", "MB", "ms", "`copy_`, ms", "distance"], rows)


#: Each model at its defaults, and its usual input.
MODELS: dict[str, tuple[Callable[[], Callable[..., Tensor]], Callable[[], tuple[Tensor, ...]]]] = {
    "Mumford–Shah, 100 steps": (
        partial(MumfordShah.for_noise, 0.1, iterations=100),
        partial(noisy, "astronaut"),
    ),
    "TV": (partial(TotalVariation.for_noise, 0.1), partial(noisy, "astronaut")),
    "NLTV": (partial(NLTV.for_noise, 0.1), partial(noisy, "camera")),
    '`"denoiser-gray"`': (
        lambda: partial(load("denoiser-gray"), sigma=0.1),
        partial(noisy, "camera"),
    ),
    "`Disparity`": (partial(Disparity, 59), teddy),
    "`ContinuousDisparity`": (partial(ContinuousDisparity, 59), teddy),
    '`"stereo"`': (lambda: partial(load("stereo"), max_disparity=59), teddy),
}


@torch.no_grad()
def run(name: str, repeats: tuple[int, ...] = (1, 1, 1, 1), rows: int | None = None) -> None:
    make, inputs = MODELS[name]
    make()(*(x[:, :, :rows].repeat(repeats) for x in inputs()))


def scaling() -> None:
    rows = []
    for name, (_, inputs) in MODELS.items():
        warm_up, usual, large = (
            partial(run, name, rows=40),
            partial(run, name),
            partial(run, name, TENFOLD),
        )
        times = median_seconds({"": usual}, 3)[""], timed(large)[1]
        peaks = [peak_megabytes(warm_up, work) for work in (usual, large)]
        shape = "×".join(map(str, inputs()[0].shape[1:]))
        rows.append([name, shape, *(f"{t:.2f}" for t in times), *(f"{x:.0f}" for x in peaks)])
    publish("scaling", ["model", "usual size", "s", "s at 10×", "peak MB", "peak MB at 10×"], rows)


def start_up() -> None:
    def added_by(statement: str) -> float:
        code = f"import timeit, torch; print(timeit.timeit({statement!r}, number=1))"
        return sorted(
            float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)
        )[1]

    command = [sys.executable, "-m", "proxtorch"]
    flags = ("--version", "--help")
    times = median_seconds(
        {f"`{flag}`": partial(subprocess.check_output, [*command, flag]) for flag in flags}
    )
    for statement in ("import proxtorch", "from proxtorch import MumfordShah"):
        times[f"`{statement}`, after torch"] = added_by(statement)
    publish("start-up", ["", *times], [["s", *(f"{t:.2f}" for t in times.values())]])


if __name__ == "__main__":
    run_parts(bandwidth, scaling, start_up)
