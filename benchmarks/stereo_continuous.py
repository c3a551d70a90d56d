"""`ContinuousDisparity`: its accuracy, changing light, its speed, and the thesis's comparisons."""

from functools import cache, partial
from typing import Any

import torch
from _options import run_parts
from _stereo import scene, seen_truth, sgbm, view
from _tables import publish
from _timing import median_seconds, timed
from torch import Tensor

import proxtorch
from proxtorch import ContinuousDisparity
from proxtorch.metrics import bad_pixels, disparity_error

# From the thesis's tables 3.2 (its own method, and the best), 3.3, 4.4 and 6.7.
ERRORS = {"teddy": (0.666, 0.366), "venus": (0.211, 0.178), "cones": (0.487, 0.374)}
PRIORS = {"venus": ("0.21, 1.52", "0.18, 0.69"), "bull": ("0.20, 1.47", "0.18, 1.16")}
EXPANSIONS = {
    "sawtooth": ("0.29, 2.81", "0.26, 2.79", "0.34, 3.12", "0.30, 3.10"),
    "teddy": ("0.61, 7.81", "0.60, 7.64", "0.62, 7.93", "0.62, 7.74"),
    "cones": ("0.63, 7.84", "0.66, 7.41", "0.69, 7.80", "0.62, 7.61"),
}
DATA_TERMS = ("l2", "kl", "jeffreys", "hellinger", "chi2", "i_alpha")
DIVERGENCES = {
    "cloth1": (0.839, 0.829, 0.835, 0.906, 0.834, 0.906),
    "baby1": (0.971, 0.930, 0.930, 0.933, 0.933, 0.934),
    "dolls": (1.259, 1.211, 1.216, 1.211, 1.213, 1.217),
}
AS_IN_THESIS = {"edge_aware": False, "anchor": 0, "color": "gray", "illumination_range": (1, 1)}


@cache
def start(name: str) -> dict[str, Tensor]:
    """The default start, kept for many runs."""
    left, right, _, largest = scene(name)
    found, valid = ContinuousDisparity(largest)._match(left, {1.0: right})
    return {"start": found, "valid": valid}


def refined(name: str, **options: Any) -> Tensor:
    left, right, _, largest = scene(name)
    given = {} if "matcher" in options else start(name)
    return ContinuousDisparity(largest, **options)(left, right, **given)


def error(found: Tensor, truth: Tensor) -> str:
    return f"{disparity_error(found, truth).item():.3f}"


def errors(found: Tensor, truth: Tensor) -> str:
    return f"{error(found, truth)}, {bad_pixels(found, truth, 1).item():.2f}"


def accuracy() -> None:
    rows = []
    for name, published in ERRORS.items():
        maps = start(name)["start"], refined(name), refined(name, matcher="ncc")
        rows.append([name, *(error(x, seen_truth(name)) for x in maps), *published])
    header = ["its start", "`ContinuousDisparity`", '`matcher="ncc"`', "thesis", "its best rival"]
    publish("continuous-accuracy", ["mean error", *header], rows)


def changing_light() -> None:
    (left, right, truth, largest), seen = scene("teddy"), seen_truth("teddy")
    height, width = left.shape[2:]

    def profile(columns: Tensor) -> Tensor:
        squares = (torch.arange(height)[:, None] - height / 2) ** 2 + (columns - width / 2) ** 2
        return 1.8 * (-squares / (2 * 512**2)).exp() - 0.6

    columns = torch.arange(width)
    result = ContinuousDisparity(largest).solve(left, right * profile(columns))
    field = profile(columns - truth).where(~seen.isnan(), torch.nan)
    cells = error(refined("teddy"), seen), error(result.x, seen), error(result.illumination, field)
    publish(
        "continuous-profile", ["Teddy's error", "under the profile", "the field's error"], [cells]
    )
    rows = []
    for name, stem in (("motorcycle", "right_exposure"), ("piano", "right_lighting")):
        left, right, truth, largest = scene(name, stem)
        maps = sgbm(left, right, largest), ContinuousDisparity(largest)(left, right)
        rows.append([f"{name}, {stem}", *(f"{bad_pixels(x, truth).item():.1f}" for x in maps)])
    publish("continuous-light", ["bad-2, %", "SGBM", "`ContinuousDisparity`"], rows)


def speed() -> None:
    left, right, _, largest = scene("teddy")

    def run(backend: str, given: dict[str, Tensor]) -> None:
        with proxtorch.backend(backend):
            ContinuousDisparity(largest)(left, right, **given)

    rivals = {name: partial(run, name, start("teddy")) for name in ("torch", "auto")}
    # The plain matcher is slow, so the whole call is timed once.
    times = {
        "from a given start": median_seconds(rivals, 3).values(),
        "from the two views": [timed(partial(run, name, {}))[1] for name in rivals],
    }
    publish(
        "continuous-speed",
        ["", "plain PyTorch, s", "fused, s", "speed-up"],
        ([label, f"{a:.1f}", f"{b:.2f}", f"{a / b:.1f}×"] for label, (a, b) in times.items()),
    )


def priors() -> None:
    rows = []
    for name, published in PRIORS.items():
        maps = (refined(name, bounds={p: None}, **AS_IN_THESIS) for p in ("tv", "nltv"))
        pairs = zip(maps, published, strict=True)
        rows.append([name, *(f"{errors(x, seen_truth(name))} ({theirs})" for x, theirs in pairs)])
    publish("continuous-priors", ["mean error, bad-1", "TV", "NLTV"], rows)


def expansions() -> None:
    """From view 2 to view 4, started by block matching."""
    cases, rows = [(p, e) for p in ("l1", "l2") for e in ("first_order", "improved")], []
    for name, published in EXPANSIONS.items():
        left, right, truth = scene(name).left, view(name, "view4"), seen_truth(name) / 2
        make = partial(ContinuousDisparity, scene(name).max_disparity // 2, **AS_IN_THESIS)
        maps = (make(data_term=p, expansion=e, matcher="ncc")(left, right) for p, e in cases)
        pairs = zip(maps, published, strict=True)
        rows.append([name, *(f"{errors(x, truth)} ({theirs})" for x, theirs in pairs)])
    publish(
        "continuous-expansions", ["mean error, bad-1", *(", ".join(case) for case in cases)], rows
    )


def divergences() -> None:
    rows = []
    for name, published in DIVERGENCES.items():
        maps = (refined(name, data_term=term, color="gray") for term in DATA_TERMS)
        pairs = zip(maps, published, strict=True)
        rows.append([name, *(f"{error(x, seen_truth(name))} ({theirs})" for x, theirs in pairs)])
    publish("continuous-divergences", ["mean error", *DATA_TERMS], rows)


if __name__ == "__main__":
    with torch.no_grad():
        run_parts(accuracy, changing_light, speed, priors, expansions, divergences)
