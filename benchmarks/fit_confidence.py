"""Fits the weights of the stereo confidence's clues, by logistic regression on training scenes."""

import torch
from _stereo import TRAINING, scene, seen_truth
from torch import Tensor

from proxtorch import Disparity

EVERY = 7


@torch.no_grad()
def examples(name: str) -> Tensor:
    """A row for each of some pixels: its clues, and 1 if it is right to within half a pixel."""
    (left, right, _, largest), truth = scene(name), seen_truth(name)
    layer = Disparity(largest)
    found = layer._estimate(left, {1.0: right}, None, layer.labelling)
    is_right = ((found.disparity - truth).abs() <= 0.5).to(truth)
    return torch.stack([x[truth.isfinite()][::EVERY] for x in (*found.evidence(), is_right)], 1)


if __name__ == "__main__":
    rows = torch.cat([examples(name) for name in TRAINING]).double()
    clues, is_right, weights = rows[:, :-1], rows[:, -1], torch.zeros_like(rows[0, :-1])
    for _ in range(12):  # Newton's method
        chance = (clues @ weights).sigmoid()
        weights += torch.linalg.solve(
            (clues.T * chance * (1 - chance)) @ clues, clues.T @ (is_right - chance)
        )
    wrong = 1 - is_right[(clues @ weights).argsort()]
    print(tuple(round(x, 2) for x in weights.tolist()))
    share = wrong[: len(wrong) // 5].sum() / wrong.sum()
    print(f"the least confident fifth has {share:.0%} of the errors")
