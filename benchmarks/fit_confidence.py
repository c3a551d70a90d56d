"""Fits the network of the stereo confidence on training scenes, and prints its weights."""

from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import torch
from _images import folder
from _stereo import TRAINING, Scene, scene, seen_truth, with_grain
from render_scenes import render
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from proxtorch import Disparity
from proxtorch.io import read_disparity, read_image
from proxtorch.models.stereo import _confidence, visibility

UNITS, STEPS, BATCH, DECAY, RENDERED = 8, 8000, 2048, 1e-4, 12
#: The scenes with sub-pixel truth count this many times, as they are few.
REPEATS = {"artl": 3, "playtable": 3}
#: A third of them count again with this much noise, in 8-bit levels.
GRAIN = 2


def rendered(number: int) -> Scene:
    """These have what the photographed scenes lack: walls with no texture at all."""
    with TemporaryDirectory() as name:
        render(number, Path(name), sorted(folder("bsds-train").glob("*.jpg")))
        left, right = (read_image(Path(name, f"{side}.png"))[None] for side in ("left", "right"))
        truth = read_disparity(Path(name, "disp_left.pfm"))[None]
    return Scene(left, right, truth.where(visibility(truth), torch.nan), int(truth.max()) + 4)


@torch.no_grad()
def examples(left: Tensor, right: Tensor, truth: Tensor, largest: int) -> Tensor:
    """A row for each known pixel: its clues, and 1 if it is right to within half a pixel."""
    with mock.patch.object(_confidence, "log_odds", wraps=_confidence.log_odds) as network:
        found = Disparity(largest).solve(left, right).x
    is_right = ((found - truth).abs() <= 0.5).movedim(1, 3)
    return torch.cat([network.call_args.args[0], is_right], 3)[truth[:, 0].isfinite()]


def fitted(clues: Tensor, is_right: Tensor) -> tuple[Tensor, Tensor]:
    centre = clues.mean(0)
    hidden = (0.2 * torch.randn(UNITS, len(centre) + 1)).requires_grad_()
    output = torch.zeros(UNITS + 1, requires_grad=True)
    optimizer = torch.optim.Adam([hidden, output], 0.02, weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        some = torch.randint(len(clues), (BATCH,))
        optimizer.zero_grad()
        odds = _confidence.log_odds(clues[some] - centre, hidden, output)
        binary_cross_entropy_with_logits(odds, is_right[some]).backward()
        optimizer.step()
        schedule.step()
    hidden = hidden.detach().round(decimals=2)
    hidden[:, -1] -= hidden[:, :-1] @ centre
    return hidden, output.detach()


def rounded(values: Tensor) -> tuple[float, ...]:
    return tuple(round(x, 2) + 0.0 for x in values.tolist())


if __name__ == "__main__":
    names = [name for name in TRAINING for _ in range(REPEATS.get(name, 1))]
    real = [scene(name)._replace(truth=seen_truth(name)) for name in names]
    noisy = [with_grain(each, GRAIN) for each in real[::3]]
    scenes = *real, *noisy, *map(rendered, range(RENDERED))
    rows = torch.cat([examples(*each) for each in scenes])
    torch.manual_seed(0)
    hidden, output = fitted(rows[:, :-1], rows[:, -1])
    print(f"_HIDDEN = {tuple(map(rounded, hidden))}\n_OUTPUT = {rounded(output)}")
