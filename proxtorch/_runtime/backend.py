"""The switch between fused kernels and plain PyTorch."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from proxtorch._checks.arguments import check_choice


class _Choice(threading.local):
    name = "auto"


_choice = _Choice()


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose how the calling thread computes inside the `with` block.

    `"auto"`, the default, takes a fused kernel where one exists. `"torch"` forces the plain
    PyTorch reference. `"fused"` is like `"auto"`, but an operator that has a kernel uses it at any
    size, and NotImplementedError names the cause wherever a solver's step would run unfused.

    The choice also holds for the backward pass of what was computed in the block.

    Args:
        name: `"auto"`, `"fused"` or `"torch"`.

    Examples:
        >>> with proxtorch.backend("torch"):
        ...     F.prox_l1(torch.tensor([2.0]), 0.5)
        tensor([1.5000])
    """
    check_choice("backend", name, ("auto", "fused", "torch"))
    previous, _choice.name = _choice.name, name
    try:
        yield
    finally:
        _choice.name = previous


def current_backend() -> str:
    return _choice.name


def resumed(name: str) -> AbstractContextManager[None]:
    """For a backward pass, which may run outside its forward pass's block or in another thread."""
    return backend(_choice.name if name == "auto" else name)


def not_forced() -> AbstractContextManager[None]:
    """For what lies between a step's kernels, or outside the steps, and so need not be fused."""
    return backend("auto" if _choice.name == "fused" else _choice.name)


def refuse_unfused(what: str) -> None:
    """Call it before the plain path takes the place of a kernel."""
    if _choice.name == "fused":
        raise NotImplementedError(
            f'backend("fused") has no kernel for {what}; backend("auto") runs it in plain PyTorch'
        )
