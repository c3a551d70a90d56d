"""A traced formula, applied to every pixel of flat (B, C, N) images."""

from typing import Any

from proxtorch.kernels._formula import Formula
from proxtorch.kernels.cpu._simd import (
    LANES,
    Kernel,
    View,
    evaluate,
    guarded_pair,
    read_each,
    share,
    write_each,
)


@Kernel
def pointwise(
    task: int, tasks: int, samples: View, formula: Formula, sources: Any, targets: Any
) -> None:
    """The last two are as `read_each` and `write_each` take them. The first source is a view."""
    _, channels, pixels = sources[0].shape
    start, stop = share(task, tasks, pixels)
    for position in range(samples.shape[0]):
        for ch in range(channels):
            for first in range(start, stop, 2 * LANES):
                here = samples[position], ch, guarded_pair(first, stop)
                write_each(targets, here, evaluate(formula, read_each(sources, here)))
