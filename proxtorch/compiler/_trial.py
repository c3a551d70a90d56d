"""Trying each kernel against plain PyTorch before it is trusted on a device."""

import logging
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from proxtorch._runtime.backend import refuse_unfused
from proxtorch._runtime.context import is_captured
from proxtorch._runtime.gate import refuse_traced_launch

#: To the kernel's and the plain path's results, for one small input.
Trial = Callable[[], tuple[Sequence[Tensor], Sequence[Tensor]]]

_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-7}
_verdicts: dict[Hashable, bool] = {}
# On a large input, rounding puts a few values on the other side of some threshold.
_MOST_OUTLIERS = 1e-3
_unable: set[torch.device] = set()
_failed: set[tuple[str, torch.device]] = set()


def is_trusted(name: str, variant: Hashable, like: Tensor, trial: Trial) -> bool:
    """If not, the caller takes its plain path."""
    refuse_traced_launch()  # A trial would blame the kernel for that refusal.
    has_passed = passes_trial(name, variant, like, trial)
    if not has_passed:
        refuse_unfused(f"{name} on {like.device}, where it has not passed its trial")
    return has_passed


def passes_trial(name: str, variant: Hashable, like: Tensor, trial: Trial) -> bool:
    """After one variant has failed, no new one of that name is tried."""
    key = name, variant, like.dtype, like.device
    if key not in _verdicts:
        if is_captured(like) or (name, like.device) in _failed:  # a trial would break a capture
            return False
        logging.getLogger("proxtorch.kernels").info("building and checking a Triton kernel")
        fault = _fault(trial)
        _verdicts[key] = fault is None
        if fault is not None:
            _failed.add((name, like.device))
            if fault.startswith("failed") and not any(_verdicts.values()):
                _unable.add(like.device)
            warnings.warn(
                f"proxtorch's {name} kernel {fault} on {like.device}, so plain PyTorch takes its "
                "place, which is slower; please report this",
                stacklevel=3,
            )
    return _verdicts[key]


def can_build(device: torch.device) -> bool:
    """False once the first kernel has failed to build, as it does where there is no C compiler."""
    return device not in _unable


def _fault(trial: Trial) -> str | None:
    try:
        with torch.no_grad():
            found, expected = ([x.cpu() for x in results] for results in trial())
    except Exception as error:  # Triton, ptxas and the C compiler each raise their own
        return f"failed to build or run ({type(error).__name__}: {str(error).strip()[-200:]})"
    size = max(x.nan_to_num(0, 0, 0).abs().max().item() for x in expected)
    for a, b in zip(found, expected, strict=True):
        tolerance = _TOLERANCES[b.dtype]
        is_near = torch.isclose(a, b, tolerance, tolerance * size / 100, equal_nan=True)
        if (~is_near).sum() > _MOST_OUTLIERS * a.numel():
            return "disagrees with the reference"
    return None


def sampler(like: Tensor) -> Callable[..., Tensor]:
    """Positive numbers of a given shape, the same in each run. The global seed is left alone."""
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape: int) -> Tensor:
        uniform = torch.rand(shape, generator=generator, device="cpu")
        return (0.1 + 1.5 * uniform.square()).to(like)

    return draw


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, in that device's current stream."""
    is_current = device.index is None or device.index == torch.cuda.current_device()
    return nullcontext() if is_current else torch.cuda.device(device)
