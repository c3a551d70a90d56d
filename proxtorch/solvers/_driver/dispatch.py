"""Whether a run takes the fused step or the plain one."""

from proxtorch._backend import current_backend, refuse_unfused
from proxtorch._context import is_hollow
from proxtorch._gate import obstacle
from proxtorch.kernels._fused import FusedStep
from proxtorch.solvers._driver.iteration import Iteration, State


def admitted(fused: FusedStep | None, state: State) -> FusedStep | None:
    """`fused`, unless the gate keeps out the state, which may be a caller's own `init`."""
    return None if fused is None or obstacle(*state, *fused.inputs) else fused


def check_plain_step(iteration: Iteration, state: State) -> None:
    """Call it before `iteration.step`, which `backend("fused")` allows only if it calls kernels."""
    # No step is computed for an empty batch, or when torch.compile asks for shapes.
    if current_backend() != "fused" or state[0].numel() == 0 or is_hollow(state[0]):
        return
    fused = iteration.fused()
    if cause := obstacle(*state, *(() if fused is None else fused.inputs)):
        refuse_unfused(f"a solver's step on {cause}")
    if what := iteration.unfused():
        refuse_unfused(what)
