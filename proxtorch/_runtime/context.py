"""What a call may do where it runs: look at values, loop on them, and compute in which type."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

_MODES = torch._C._TorchDispatchModeKey
_PRE_DISPATCH = torch._C.DispatchKey.PreDispatch


def is_transformed() -> bool:
    """Whether the caller runs under a `torch.func` transform."""
    return torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Whether tensors may carry forward-mode tangents here."""
    return forward_ad._current_level >= 0


def has_tangent(x: Tensor) -> bool:
    return is_forward_mode() and forward_ad.unpack_dual(x).tangent is not None


def is_recording() -> bool:
    """Whether `torch.jit.trace` or `make_fx` is recording the caller's operations."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return (
        torch._C._is_tracing()
        or torch._C._get_dispatch_mode(_MODES.PROXY) is not None
        or torch._C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    )


def is_tracing() -> bool:
    """Whether operations are recorded, or run on the fake or functional tensors of a tracer."""
    return is_recording() or (
        torch._C._len_torch_dispatch_stack() > 0
        and any(torch._C._get_dispatch_mode(key) for key in (_MODES.FAKE, _MODES.FUNCTIONAL))
    )


def refuse_recording(loop: str, advice: str = "use torch.compile") -> None:
    """A trace would keep the number of rounds that its example happened to need."""
    if is_recording() and not _flags.shapes_only:
        if torch.compiler.is_exporting():
            raise NotImplementedError(
                f"{loop} cannot be exported to ONNX, under backend('torch'), or with a term, "
                f"operator or network of your own, as the number of its steps depends on the data"
            )
        raise NotImplementedError(
            f"torch.jit.trace and make_fx cannot record {loop}, as the number of its steps depends "
            f"on the data; {advice}"
        )


class _Flags(threading.local):
    stepping = shapes_only = False


_flags = _Flags()


@contextmanager
def _raised(flag: str) -> Iterator[None]:
    previous = getattr(_flags, flag)
    setattr(_flags, flag, True)
    try:
        yield
    finally:
        setattr(_flags, flag, previous)


#: Inside a solver's steps, where checking a value on a GPU would stall it each time.
stepping = partial(_raised, "stepping")
#: While the compiler asks for a call's shapes, for which one round of each loop is enough.
shapes_only = partial(_raised, "shapes_only")


def wants_shapes_only() -> bool:
    return _flags.shapes_only


def is_readable(x: Tensor) -> bool:
    """Whether a check may look at the values of `x`."""
    return is_concrete(x) and not is_captured(x) and (x.is_cpu or not _flags.stepping)


def is_captured(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def any_left(active: Tensor) -> bool:
    """Whether a loop must go on. Where that cannot be known, it runs to its limit."""
    if is_concrete(active) and not is_captured(active):
        return bool(active.any())
    if is_symbol(active):
        raise NotImplementedError("a loop on values cannot be traced")
    if not torch.compiler.is_exporting():
        refuse_recording("an operator that searches for a root or for a chain's jumps")
    return not (active.is_meta or _flags.shapes_only)


def is_symbol(x: Tensor) -> bool:
    """Whether `x` stands for a value in a step that proxtorch's compiler is tracing."""
    return type(x) is not Tensor and hasattr(type(x), "_is_symbol")


def is_hollow(x: Tensor) -> bool:
    """Whether `x` is a meta or fake tensor."""
    if is_symbol(x):
        return False
    return x.is_meta or ((type(x) is not Tensor or is_transformed()) and is_fake(x))


def is_concrete(x: Tensor) -> bool:
    """Whether `x` has values in memory: not so under tracing or `vmap`."""
    if torch.compiler.is_dynamo_compiling() or is_symbol(x) or is_recording() or is_hollow(x):
        return False
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(x):
        if functorch.is_batchedtensor(x):
            return False
        x = functorch.get_unwrapped(x)
    return not functorch.is_legacy_batchedtensor(x)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type to compute in: half precision is too coarse for iterating."""
    return torch.promote_types(dtype, torch.float32)


def widened(x: Tensor) -> Tensor:
    """In double precision, on a device that has it."""
    return x if x.is_mps else x.to(torch.promote_types(x.dtype, torch.float64))


def as_tensor_like(value: float | Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number is filled in on the device, as a copy from the host would wait for it."""
    dtype = dtype or like.dtype
    if not isinstance(value, Tensor):
        return torch.full((), float(value), dtype=dtype, device=like.device)
    if value.ndim == 0 and value.is_cpu and not like.is_cpu:
        return torch.ones((), dtype=dtype, device=like.device) * value.to(dtype)
    return value.to(like.device, dtype)
