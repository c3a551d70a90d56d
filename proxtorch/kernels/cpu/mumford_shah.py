"""The fused SL-PAM step of Mumford-Shah."""

from torch import Tensor

from proxtorch.kernels._fused import State, Transpose
from proxtorch.kernels.cpu import _mumford_shah_backward as backward
from proxtorch.kernels.cpu import _mumford_shah_forward as forward
from proxtorch.kernels.cpu._layout import as_rows, by_task, new_task_sums, task_scratch
from proxtorch.kernels.cpu._simd import Fixed, Prepared, task_count

_DATA = {"gaussian": forward.GAUSSIAN, "poisson": forward.POISSON, "l1": forward.IMPULSE}
_PENALTIES = {
    "l0": forward.L0,
    "l1": forward.L1,
    "quadratic_l1": forward.QUADRATIC_L1,
    "ambrosio_tortorelli": forward.AMBROSIO_TORTORELLI,
}
# The steps in one pass. More would not stay in the cache.
_DEPTH = 8


class Step:
    """A `FusedStep`. `weights` are λ, β, c and d, each broadcasting to (B, 1, H, W)."""

    def __init__(
        self,
        z: Tensor,
        weights: State,
        mask: Tensor | None,
        data: str,
        penalty: str,
        eps: float,
        shared: bool,
    ) -> None:
        batch, channels, height, width = z.shape
        self.inputs = (z, *weights)
        self._tasks = task_count(z.numel())
        lam, beta, c, d = (as_rows(weight[:, 0], (batch, height, width)) for weight in weights)
        mask = as_rows(z.new_ones(1) if mask is None else mask, z.shape)
        modes = Fixed(_DATA[data]), Fixed(_PENALTIES[penalty]), Fixed(channels if shared else 1)
        problem = forward.Problem(as_rows(z, z.shape), mask, lam, beta, c, d, *modes, eps)
        self._problem = Prepared(problem)
        beyond = task_scratch(z, self._tasks, channels, width).transpose(0, 1)
        self._beyond = Prepared(beyond.expand(batch, -1, -1, -1))

    def forward(self, state: State, out: State, samples: Tensor, k: int) -> None:
        forward.steps(self._tasks, samples, self._problem, self._beyond, (state, out), 1, 0)

    def leap(self, state: State, spare: State, samples: Tensor, k: int, most: int) -> int:
        band = len(samples) * state[0].shape[2] // self._tasks
        depth = max(min(most, _DEPTH, band // (2 * forward.REACH)), 1)  # or two seams would meet
        arguments = samples, self._problem, self._beyond, Prepared((state, spare)), depth
        for seams in (0, 1):
            forward.steps(self._tasks, *arguments, seams)
        return depth

    def new_sums(self) -> State:
        z, *weights = self.inputs
        return z.new_zeros(z.shape), *(new_task_sums(w, z.shape, self._tasks) for w in weights)

    def transpose(self, sums: State | None) -> Transpose:
        z = self.inputs[0]
        rings = task_scratch(z, self._tasks, backward.Y + z.shape[1], 4, z.shape[3])
        if sums is None:  # never touched, so any views of the right type will do
            views = [rings] * len(self.inputs)
        else:
            views = [sums[0], *(by_task(part, z.shape, self._tasks) for part in sums[1:])]
        scratch = Prepared(backward.Scratch(rings, *views))

        def run(state: State, following: State, grad: State, out: State, k: int) -> None:
            step = backward.Step(*state, *following, *grad, *out)
            backward.step_backward(self._tasks, self._problem, step, scratch, sums is not None)

        return run
