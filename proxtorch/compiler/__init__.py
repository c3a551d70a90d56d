"""Tracing a function of tensors, and running it and its transpose as fused kernels.

It knows no model and no solver, and none of it is public. docs/architecture.md explains it.
"""

from proxtorch.compiler._graph import Untraceable
from proxtorch.compiler._language import (
    Border,
    as_foreign,
    inside,
    is_traced,
    prefix_sums,
    repeat,
    shift,
    stage,
    traced_like,
    with_rule,
    without_gradients,
)
from proxtorch.compiler._loop import Loop
from proxtorch.compiler._pool import FRESH, Pool
from proxtorch.compiler._region import apart, pull_back_plainly
from proxtorch.compiler._relay import Relay
from proxtorch.compiler._trace import (
    Signature,
    Traced,
    can_fuse,
    formula_kernel,
    run_flat,
    shape_of,
    trace,
)

__all__ = [
    "FRESH",
    "Border",
    "Loop",
    "Pool",
    "Relay",
    "Signature",
    "Traced",
    "Untraceable",
    "apart",
    "as_foreign",
    "can_fuse",
    "formula_kernel",
    "inside",
    "is_traced",
    "prefix_sums",
    "pull_back_plainly",
    "repeat",
    "run_flat",
    "shape_of",
    "shift",
    "stage",
    "trace",
    "traced_like",
    "with_rule",
    "without_gradients",
]
