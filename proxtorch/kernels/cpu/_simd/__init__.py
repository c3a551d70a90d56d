"""A small language for CPU kernels on top of Numba, with explicit vectors.

LLVM's loop vectoriser gives up on loops with many arrays or an inner loop, which is what a fused
step is. Here a kernel says what happens to a pack of `LANES` adjacent elements instead:

    @inline
    def _difference(at, x, out, i):
        out[i, at] = x[i, at + 1] - x[i, at]

    @Kernel
    def differences(task, tasks, x, out):
        for i in range(*share(task, tasks, x.shape[0])):
            sweep(_difference, x.shape[1], x, out, i)

Columns past either end read as the nearest one, and are never written. No other index is checked.
Numbers take the type of the pack that they meet, so float32 stays float32.
"""

from proxtorch._runtime.threads import task_count
from proxtorch.kernels.cpu._simd.compile import helper, inline
from proxtorch.kernels.cpu._simd.fixed import Fixed
from proxtorch.kernels.cpu._simd.formulas import evaluate
from proxtorch.kernels.cpu._simd.launch import Kernel, Prepared, share
from proxtorch.kernels.cpu._simd.offsets import add_at_offset, gather_offset
from proxtorch.kernels.cpu._simd.packs import (
    LANES,
    Pack,
    any_of,
    clamp,
    either,
    full_like,
    lane,
    lane_bits,
    largest,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    total,
    transposed,
    where,
    widen,
)
from proxtorch.kernels.cpu._simd.views import (
    LONG_LANES,
    Columns,
    View,
    columns,
    gather,
    guarded,
    guarded_long,
    guarded_of,
    guarded_pair,
    inside,
    moved,
    part,
    prefetch,
    scatter,
    scatter_add,
    sweep,
    sweep_pairs,
    unguarded,
    unguarded_of,
    unguarded_pair,
)
