"""The fused Chambolle-Pock step for ℓ2 or ℓ∞ norms of each pixel's differences along a graph.

An image is one row, (B, C, 1, N). The dual variable is (B, C, K, N), and edges are (B, K, N).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from proxtorch.kernels._fused import State, Transpose
from proxtorch.kernels.cpu._bands import PHASES
from proxtorch.kernels.cpu._graph_backward import Totals, Trail, undo_dual, undo_force, undo_primal
from proxtorch.kernels.cpu._graph_forward import Edges, dual, primal, spread
from proxtorch.kernels.cpu._layout import as_rows, task_scratch
from proxtorch.kernels.cpu._pixels import PrimalDualStep
from proxtorch.kernels.cpu._simd import (
    Fixed,
    Prepared,
    task_count,
)
from proxtorch.kernels.cpu._windows import LONGEST_RUN, Graph, prepare_graph


def step_maker(neighbours: Tensor, batch: int, is_linf: bool) -> Callable[..., "Step"]:
    return partial(Step, graph=prepare_graph(neighbours, batch), is_linf=is_linf)


class Step(PrimalDualStep):
    """A `FusedStep` on (u, p), whose last input is the edges' scales."""

    in_place = True

    def __init__(self, *common: Any, graph: Graph, is_linf: bool) -> None:
        super().__init__(*common)
        z, scales = self.inputs[0], self.inputs[4]
        self.tasks = task_count(z.numel() * scales.shape[1])
        edges = Edges(graph, as_rows(scales.flatten(2), (len(z), -1, -1)), Fixed(is_linf))
        self._edges, self._pixels = Prepared(edges), Prepared(self.pixels)
        self._lines, padded = graph.lines, graph.lines.padded(z.flatten(2).shape)
        # Lᵀ of something, as what the own and the far ends add; and the extrapolated image.
        self._force, self._ahead = z.new_zeros(2, *padded), z.new_empty(padded)
        # The planes of a dual may all compete for one place in the cache, and these rows do not.
        self._duals = task_scratch(z, self.tasks, z.shape[1], scales.shape[1], LONGEST_RUN + 16)
        self._amounts = task_scratch(z, self.tasks, LONGEST_RUN)

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        (u, p), (u_next, p_next), pace = map(_flat, state), map(_flat, out), self.pace(k)
        self._spread(p, samples, self._force)
        images = u, u_next, self._ahead
        primal(self.tasks, samples, self._pixels, self._edges, pace, self._force, images)
        images = self._ahead, p, p_next
        dual(
            self.tasks, samples, self._pixels, self._edges, pace, images, self._duals, self._amounts
        )

    def new_sums(self) -> State:
        z, scales = self.inputs[0], self.inputs[4]
        return *super().new_sums(), z.new_zeros(len(z), *scales.shape[1:])

    def transpose(self, sums: State | None) -> Transpose:
        views = Prepared(
            Totals(self.views(sums), _flat(sums[4]) if sums else self._ahead, int(bool(sums)))
        )
        samples = torch.arange(len(self._ahead), device=self._ahead.device)
        ascent = torch.zeros_like(self._force)
        common = self.tasks, self._pixels, self._edges, views

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            trail = Trail._make((*map(_flat, (*state, *grad, *out)), self._ahead, self.pace(k)))
            old, new = (self._lines.split(x) for x in (trail.u, _flat(following[0])))
            torch.lerp(old, new, 1 + trail.pace[2], out=self._lines.without_padding(self._ahead))
            undo_dual(*common, trail)
            self._spread(trail.p, samples, self._force)
            self._spread(trail.gp, samples, ascent)
            undo_primal(*common, trail, self._force, ascent)
            undo_force(*common, trail)

        return run

    def _spread(self, p: Tensor, samples: Tensor, force: Tensor) -> None:
        for phase in PHASES:
            spread(self.tasks, samples, phase, self._edges, p, force)


def _flat(x: Tensor) -> Tensor:
    return x.flatten(-2)
