"""`Disparity` and the shipped model against OpenCV's SGBM, and the labelling's memory."""

import resource
from collections.abc import Callable
from functools import partial
from statistics import fmean

import torch
from _learned import with_steps
from _memory import peak_megabytes
from _options import run_parts
from _stereo import EVALUATION, ROAD, THIRD_VERSION, scene, seen_truth, sgbm, with_grain
from _tables import publish
from _timing import median_seconds, timed
from torch import Tensor
from torch.nn.functional import interpolate

from proxtorch import Disparity, MultiLabel
from proxtorch.metrics import bad_pixels
from proxtorch.models.stereo import CensusCost, DisparityResult, cost_volume
from unrolled import load


def rivals() -> dict[str, Callable[[Tensor, Tensor, int], Tensor]]:
    return {
        "SGBM": sgbm,
        '`Disparity`, `pipeline="flat"`': lambda *x: Disparity(x[2], pipeline="flat")(*x[:2]),
        "`Disparity`": lambda left, right, largest: Disparity(largest)(left, right),
        'the shipped `"stereo"`': load("stereo"),
        "the same with the labelling removed": with_steps(load("stereo"), 0),
        'the shipped `"stereo-v1"`': load("stereo-v1"),
    }


@torch.no_grad()
def third_version() -> None:
    scenes, errors = {name: scene(name) for name in THIRD_VERSION}, {}
    for label, match in rivals().items():
        maps = {name: match(*s[:2], s.max_disparity) for name, s in scenes.items()}
        errors[label] = [bad_pixels(x, seen_truth(name), 0.5).item() for name, x in maps.items()]
    rows = (
        [label, *(f"{x:.1f}" for x in (*bad, fmean(bad))), f"{sum(bad) / sum(errors['SGBM']):.2f}"]
        for label, bad in errors.items()
    )
    publish("stereo-third-version", ["bad-0.5, %", *scenes, "mean", "over SGBM's"], rows)


@torch.no_grad()
def accuracy() -> None:
    others = scene("motorcycle", "right_exposure"), *map(scene, ROAD)
    scenes, rows = [*map(scene, EVALUATION), *others], []
    for label, match in rivals().items():
        bad = [bad_pixels(match(*s[:2], s.max_disparity), s.truth).item() for s in scenes]
        bad.insert(len(EVALUATION), fmean(bad[: len(EVALUATION)]))
        rows.append([label, *(f"{x:.2f}" for x in bad)])
    header = ["bad-2, %", *EVALUATION, "mean", "motorcycle, other exposure", "KITTI"]
    publish("stereo-accuracy", header, rows)


@torch.no_grad()
def noise() -> None:
    def error(match: Callable[[Tensor, Tensor, int], Tensor], levels: int) -> float:
        scenes = (with_grain(scene(name), levels) for name in EVALUATION)
        return fmean(bad_pixels(match(*s[:2], s.max_disparity), s.truth).item() for s in scenes)

    deviations, every = (2, 6), rivals()
    rows = (
        [label, *(f"{error(every[label], levels):.1f}" for levels in deviations)]
        for label in ("SGBM", "`Disparity`", 'the shipped `"stereo"`')
    )
    publish("stereo-noise", ["mean bad-2, %", *(f"σ = {x} of 255" for x in deviations)], rows)


@torch.no_grad()
def confidence() -> None:
    def dropped(solve: Callable[..., DisparityResult], name: str) -> float:
        (left, right, _, largest), truth = scene(name), seen_truth(name)
        result, known = solve(left, right, largest), truth.isfinite()
        wrong = ((result.x - truth).abs() > 0.5)[known][result.confidence[known].argsort()]
        return 100 * (wrong[: len(wrong) // 5].sum() / wrong.sum()).item()

    solvers = {
        "`Disparity`": lambda left, right, largest: Disparity(largest).solve(left, right),
        '`"stereo"`': load("stereo").solve,
    }
    shares = {key: [dropped(solve, x) for x in THIRD_VERSION] for key, solve in solvers.items()}
    rows = ([key, *(f"{x:.0f}" for x in (*own, fmean(own)))] for key, own in shares.items())
    header = ["errors in the least confident fifth, %", *THIRD_VERSION, "mean"]
    publish("stereo-confidence", header, rows)


def match_enlarged(factor: int) -> Tensor:
    """Motorcycle's map, at the quarter size again."""
    pair = (interpolate(x, scale_factor=factor, mode="bicubic") for x in scene("motorcycle")[:2])
    found = Disparity(75 * factor - 1)(*pair)
    return found[..., factor // 2 :: factor, factor // 2 :: factor] / factor


def full_size() -> None:
    match_enlarged(1)  # compiles
    rows = []
    for factor in (1, 4):
        found, seconds = timed(partial(match_enlarged, factor))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        size = f"{factor**2 * found.numel() / 1e6:.1f} megapixels, {75 * factor} disparities"
        bad = bad_pixels(found, seen_truth("motorcycle"), 0.5).item()
        rows.append([size, f"{seconds:.1f}", f"{peak:.0f}", f"{bad:.1f}"])
    publish(
        "stereo-full-size", ["", "s", "the process's peak MB", "bad-0.5 at quarter size, %"], rows
    )


def run(what: str, rows: int) -> None:
    left, right = (x[..., :rows, :] for x in scene("teddy")[:2])
    if what == "`Disparity`":
        Disparity(59)(left, right)
    else:
        MultiLabel(0.1, what, iterations=3).solve(torch.rand(1, 60, *left.shape[2:]))


def speed() -> None:
    left, right, _, largest = scene("teddy")
    rivals = {
        "SGBM": partial(sgbm, left, right, largest),
        "ours": partial(Disparity(largest), left, right),
    }
    peer, ours = median_seconds(rivals, 5).values()
    publish(
        "stereo-speed",
        ["SGBM, ms", "`Disparity`, ms", "ratio"],
        [[f"{1e3 * peer:.0f}", f"{1e3 * ours:.0f}", f"{ours / peer:.1f}"]],
    )


def labelling_step() -> None:
    cost = cost_volume(*scene("teddy")[:2], range(60), CensusCost())
    rivals = {k: partial(MultiLabel(0.1, "linear", iterations=k), cost) for k in (2, 22)}
    target = torch.empty_like(cost)
    rivals |= {"copies": lambda: [target.copy_(cost) for _ in range(10)]}
    few, many, copies = median_seconds(rivals, 9).values()
    step = (many - few) / 20
    header = ["a step of the linear labelling, ms", "a `copy_` of the volume, ms", "ratio"]
    row = f"{1e3 * step:.1f}", f"{100 * copies:.1f}", f"{10 * step / copies:.1f}"
    publish("labelling-step", header, [row])


def memory() -> None:
    volume = 60 * scene("teddy").truth.nbytes
    names = ("potts", "linear", "both", "`Disparity`")
    peaks = [peak_megabytes(partial(run, name, 40), partial(run, name, 375)) for name in names]
    publish(
        "labelling-memory",
        ["", *names],
        [["peak volumes", *(f"{2**20 * x / volume:.1f}" for x in peaks)]],
    )


if __name__ == "__main__":
    run_parts(full_size, third_version, accuracy, noise, confidence, speed, labelling_step, memory)
