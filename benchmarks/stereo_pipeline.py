"""`Disparity` against OpenCV's SGBM, and the cost of `MultiLabel`'s iteration."""

from functools import partial

import torch
from _memory import peak_megabytes
from _stereo import EVALUATION, scene, sgbm
from _timing import median_seconds, print_table

from proxtorch import Disparity, MultiLabel
from proxtorch.metrics import bad_pixels
from proxtorch.models.stereo import CensusCost, cost_volume


def accuracy() -> None:
    rows = {}
    for name, right in [
        *((name, "right") for name in EVALUATION),
        ("motorcycle", "right_exposure"),
    ]:
        left, other, truth, largest = scene(name, right)
        found = sgbm(left, other, largest), Disparity(largest)(left, other)
        rows[name, right] = [bad_pixels(x, truth).item() for x in found]
    *usual, exposure = rows.values()
    columns = [*usual, torch.tensor(usual).mean(0).tolist(), exposure]
    print_table(
        ["bad-2, %", *EVALUATION, "mean", "motorcycle, other exposure"],
        (
            [name, *(f"{c[k]:.2f}" for c in columns)]
            for k, name in enumerate(["SGBM", "`Disparity`"])
        ),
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
    print_table(
        ["SGBM, ms", "`Disparity`, ms", "ratio"],
        [[f"{1e3 * peer:.0f}", f"{1e3 * ours:.0f}", f"{ours / peer:.1f}"]],
    )
    census = cost_volume(left, right, range(60), CensusCost())
    spare, rows = torch.empty_like(census), []
    for name, cost in {"Teddy, census": census, "uniform noise": torch.rand_like(census)}.items():
        for penalty in ("potts", "linear"):
            rivals = {k: partial(MultiLabel(0.1, penalty, iterations=k), cost) for k in (1, 41)}
            once, often = median_seconds(rivals, 3).values()
            copy = median_seconds({"": partial(spare.copy_, cost)}, 41)[""]
            step = (often - once) / 40
            rows.append(
                [name, penalty, f"{1e3 * step:.1f}", f"{1e3 * copy:.1f}", f"{step / copy:.1f}"]
            )
    print_table(["costs", "penalty", "step, ms", "`copy_`, ms", "ratio"], rows)
    names = ("potts", "linear", "both", "`Disparity`")
    peaks = [peak_megabytes(partial(run, name, 40), partial(run, name, 375)) for name in names]
    print_table(
        ["", *names], [["peak volumes", *(f"{2**20 * x / census.nbytes:.1f}" for x in peaks)]]
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    accuracy()
    speed()
