"""The sources' stereo experiments: three splittings on noisy Teddy, and two to five views."""

from functools import partial

import torch
from _images import with_noise
from _options import run_parts
from _stereo import scene, view
from _tables import publish
from _timing import timed
from torch import Tensor

import proxtorch
from proxtorch import Disparity, MultiLabel
from proxtorch.linops import Differences
from proxtorch.metrics import bad_pixels, disparity_error
from proxtorch.models.stereo import PowerCost, cost_volume, visibility

# For each scene: the labels, the thesis's truncations for 0-255 images, and its bad-1 by cost.
THESIS = {
    "sawtooth": (
        (2, 9, 0.5),
        (8, 6),
        [(1.96, 1.23, 1.84, 1.31), (1.76, 1.16, 1.66, 1.28), (1.56, 1.08, 1.47, 1.27)],
    ),
    "teddy": (
        (6, 26, 1),
        (23, 19),
        [(5.70, 4.29, 5.37, 5.90), (5.33, 4.08, 5.02, 5.67), (4.59, 3.82, 4.33, 5.64)],
    ),
    "cones": (
        (2, 28, 1),
        (27, 25),
        [(7.34, 5.24, 6.96, 7.90), (4.71, 3.72, 4.44, 5.23), (4.04, 3.68, 3.81, 5.19)],
    ),
}
VIEWS = ((4,), (0, 4), (0, 1, 3, 4))
# λ starts as this share of the mean cost.
STRENGTH = 0.2


def splittings() -> None:
    """Pustelnik and Condat's setting at a third of the size: Potts, ℓ1 costs, noise of 10/255."""
    pair = (torch.nn.functional.avg_pool2d(x, 3) for x in scene("teddy")[:2])
    left, right = (255 * with_noise(x, 10 / 255, seed) for seed, x in enumerate(pair))
    cost, lam = cost_volume(left, right, range(17), PowerCost()), 150 / 8**0.5
    best = MultiLabel(lam, iterations=5000).solve(cost).energy
    rows = []
    for name, splitting, on_levels, backend in [
        ("full", "full", True, "auto"),
        ("intermediate", "intermediate", True, "auto"),
        ("minimal, on levels, plain path", "minimal", True, "torch"),
        ("minimal, on levels, fused", "minimal", True, "auto"),
        ("minimal, on p, fused (the default)", "minimal", False, "auto"),
    ]:
        row, options = [name], {"splitting": splitting, "on_levels": on_levels}
        with proxtorch.backend(backend):
            MultiLabel(lam, iterations=100, **options).solve(cost)  # compiles
        for steps in (100, 400):
            with proxtorch.backend(backend):
                result, seconds = timed(
                    partial(MultiLabel(lam, iterations=steps, **options).solve, cost)
                )
            disorder = result.state[0].diff(dim=2).relu().norm() if on_levels else 0
            row += [f"{(result.energy / best).item() - 1:.2%}", f"{disorder:.2f}", f"{seconds:.2f}"]
        rows.append(row)
    header = [
        f"{what}, {k} steps" for k in (100, 400) for what in ("excess energy", "disorder", "s")
    ]
    publish("splittings", ["splitting", *header], rows)


def label(left: Tensor, views: dict, labels: Tensor, cost: PowerCost, truth: Tensor) -> Tensor:
    """λ is steered until the map's variation is the truth's, which is the thesis's bound."""
    visible = {t: visibility(truth, t) for t in views}
    scaled = {t: 255 * x for t, x in views.items()}
    volume = cost_volume(255 * left, scaled, labels, cost, visible=visible)
    if len(views) == 1:
        volume *= visible[1]
    lam, state = STRENGTH * volume.mean() / labels.diff().mean(), None
    for steps in (60, 30, 30, 40):
        result = MultiLabel(lam, "linear", labels=labels, iterations=steps).solve(
            volume, init=state
        )
        found, state = labels[(result.x.cumsum(1) < 0.5).sum(1, keepdim=True)], result.state
        lam = lam * (variation(found) / variation(truth)).clamp(0.6, 2)
    return found


def variation(disparity: Tensor) -> Tensor:
    return Differences()(disparity).norm(dim=2).nansum()


def many_views() -> None:
    """The disparity from view 2 to view 4. As in the thesis, what each view sees is given."""
    rows = []
    for name, ((low, high, gap), (linear, root), published) in THESIS.items():
        left, _, truth, largest = scene(name)
        truth, labels = truth / 2, torch.arange(low, high + gap / 2, gap).float()
        costs = PowerCost(1), PowerCost(1, linear), PowerCost(0.5), PowerCost(0.5, root)
        for indices, theirs in zip(VIEWS, published, strict=True):
            views = {(k - 2) / 2: view(name, f"view{k}") for k in indices}
            visible = {t: visibility(truth, t) for t in views}
            seen = truth.where(torch.stack(list(visible.values())).any(0), torch.nan)
            found = [label(left, views, labels, cost, truth) for cost in costs]
            more = {t: x for t, x in views.items() if t != 1}
            found.append(Disparity(largest // 2 + 1)(left, views[1], views=more))
            cells = [
                f"{disparity_error(x, seen).item():.2f}, {bad_pixels(x, seen, 1).item():.2f}"
                for x in found
            ]
            beside = [f"{cell} ({figure:.2f})" for cell, figure in zip(cells, theirs, strict=False)]
            rows.append([name, len(views) + 1, *beside, cells[-1]])
    publish(
        "many-views",
        ["", "views", "ℓ1", "truncated ℓ1", "ℓ1/2", "truncated ℓ1/2", "`Disparity`"],
        rows,
    )


if __name__ == "__main__":
    run_parts(splittings, many_views)
