"""A traced formula, applied to every pixel of (B, C, H, W) images."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._formula import Formula
from proxtorch.kernels.cpu._layout import as_rows
from proxtorch.kernels.cpu._simd import (
    LANES,
    Kernel,
    Moved,
    View,
    evaluate,
    guarded_pair,
    read_each,
    share,
    task_count,
    write_each,
)


def run(
    formula: Formula, tensors: Sequence[Tensor], moves: Sequence[Any], shape: tuple[int, ...]
) -> tuple[Tensor, ...]:
    """The outputs. Each tensor is read at its (rows, columns) in `moves`, or at the pixel."""
    views = (x if x.shape == shape and x.stride(3) == 1 else as_rows(x, shape) for x in tensors)
    sources = tuple(Moved(x, *move) if move else x for x, move in zip(views, moves, strict=True))
    outputs = tuple(tensors[0].new_empty(shape) for _ in formula.outputs)
    tasks = task_count(len(sources) * outputs[0].numel())
    apply(tasks, torch.arange(shape[0], device=outputs[0].device), formula, sources, outputs)
    return outputs


@Kernel
def apply(
    task: int, tasks: int, samples: View, formula: Formula, sources: Any, targets: Any
) -> None:
    """The last two are as `read_each` and `write_each` take them. The first source is a view."""
    _, channels, height, width = sources[0].shape
    for row in range(*share(task, tasks, samples.shape[0] * height)):
        b, i = samples[row // height], row % height
        for ch in range(channels):
            for first in range(0, width, 2 * LANES):
                here = b, ch, i, guarded_pair(first, width)
                write_each(targets, here, evaluate(formula, read_each(sources, here)))
