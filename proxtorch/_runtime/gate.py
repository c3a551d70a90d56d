"""The gate before every kernel: which tensors are the plain block of memory that they seem.

A kernel reads and writes through addresses, behind the back of PyTorch's dispatcher. So it may
take only tensors for which the dispatcher would have done nothing more, while nothing records it.
"""

import torch
from torch import Tensor, nn
from torch._C import DispatchKey, DispatchKeySet

from proxtorch._runtime.context import has_tangent, is_forward_mode, is_tracing, is_transformed


def _bits(*names: str) -> int:
    keys = [DispatchKeySet(getattr(DispatchKey, name)) for name in names]
    return sum(1 << k for k in range(64) if any(key.raw_repr() >> k & 1 for key in keys))


# Listing what is harmless keeps out the kinds of tensor that a later PyTorch may add.
_FOREIGN = ~_bits("CPU", "CUDA", "AutogradCPU", "AutocastCPU", "AutocastCUDA", "ADInplaceOrView")
_LAZY = _bits("ZeroTensor", "Negative", "Conjugate")
_FREED = "a tensor whose storage has been freed or cut short"


def obstacle(*tensors: Tensor | None) -> str | None:
    """What keeps a kernel from taking these tensors together here and now, or None if nothing."""
    if torch.compiler.is_dynamo_compiling() or is_tracing():
        return "a call that is being traced"
    if is_transformed():
        return "a call under a torch.func transform"
    if is_forward_mode():
        return "a call under forward-mode differentiation"
    device = None
    for x in tensors:
        if x is None:
            continue
        if flaw := _flaw(x):
            return flaw
        if device is not None and x.device != device:
            return f"tensors on both {device} and {x.device}"
        device = x.device
    return None


def is_ordinary(*tensors: Tensor) -> bool:
    """Whether each is plain memory on the CPU or CUDA, whatever the context."""
    return not any(map(_flaw, tensors))


def address(x: Tensor) -> int:
    """The address of x's first element. Every launch checks its tensors here, whoever let it in."""
    if flaw := _flaw(x):
        raise _refusal(flaw)
    return x.data_ptr()


def refuse_traced_launch() -> None:
    """A trace would record a kernel's empty outputs, and not what fills them."""
    if is_tracing():
        raise _refusal("a call that is being traced")


def resolved(x: Tensor) -> Tensor:
    """x with lazy zeros, signs and conjugates written out, and dense. It is differentiable."""
    if _flaw(x) is None:
        return x
    if is_freed(x):
        raise _refusal(_FREED)
    if x.layout != torch.strided and not x.is_nested:
        return x.to_dense()
    return x.clone() if x._is_zerotensor() else x.resolve_conj().resolve_neg()


def is_distributed(x: object) -> bool:
    """Whether x is a DTensor, whose class takes seconds to import."""
    return type(x) is not Tensor and hasattr(type(x), "full_tensor")


def gathered(x: Tensor, beside: Tensor | None = None) -> Tensor:
    """A DTensor can meet only another, so beside any other tensor it is gathered whole."""
    if is_distributed(x) and (beside is None or not is_distributed(beside)):
        return x.full_tensor()  # type: ignore[attr-defined]
    return x


def ordinary(x: Tensor) -> Tensor:
    """x's values, detached and in memory, for where it is too late to take the plain path."""
    if has_tangent(x):
        raise _refusal("a tensor with a forward-mode tangent")
    if _flaw(x) is None:
        return x.detach()
    x = resolved(gathered(x))
    flaw = _flaw(x)
    if flaw is None:
        return x.detach()
    if type(x) is not Tensor and not x.is_nested:
        copy = torch.empty(x.shape, dtype=x.dtype, device=x.device)
        copy.copy_(x.detach())
        # A subclass may hold more than one array of values, and then no copy stands for it.
        if _flaw(copy) is None and ((x == copy) | (x != x)).all():
            return copy
    raise _refusal(flaw)


def is_freed(x: Tensor) -> bool:
    """Whether x reaches beyond its storage, which PyTorch's own operators do not check."""
    if torch.compiler.is_dynamo_compiling() or _keys(x) & _FOREIGN & ~_LAZY or x._is_zerotensor():
        return False
    # Under torch.jit.trace a size is itself a traced tensor.
    return not torch._C._is_tracing() and _overruns(x)


def _keys(x: Tensor) -> int:
    return torch._C._dispatch_keys(x).raw_repr()


def _flaw(x: Tensor) -> str | None:
    kind = type(x)
    if _keys(x) & _FOREIGN or not (kind is Tensor or kind is nn.Parameter or _is_label(kind)):
        return _describe(x)
    return _FREED if _overruns(x) else None


def _is_label(kind: type[Tensor]) -> bool:
    """Whether a subclass only names a tensor, and leaves the meaning of its memory alone."""
    owner = next(base for base in kind.__mro__ if "__torch_function__" in vars(base))
    return owner in (Tensor, nn.Parameter) or owner.__module__.startswith("torchvision.")


def _overruns(x: Tensor) -> bool:
    span = x.numel()
    if span == 0:
        return False
    if not x.is_contiguous():
        span = 1
        for size, stride in zip(x.shape, x.stride(), strict=True):
            span += (size - 1) * stride
    return bool((x.storage_offset() + span) * x.itemsize > x.untyped_storage().nbytes())


def _describe(x: Tensor) -> str:
    if type(x) not in (Tensor, nn.Parameter):
        return f"a tensor of the subclass {type(x).__name__}"
    if x.is_nested or x.layout != torch.strided:
        return "a nested tensor" if x.is_nested else f"a tensor with layout {x.layout}"
    if _keys(x) & _LAZY:
        return "a tensor whose zeros, sign or conjugate are not written out"
    if not (x.is_cpu or x.is_cuda):
        return f"a tensor on {x.device}"
    return "a batched, functional or otherwise wrapped tensor"


def _refusal(cause: str) -> Exception:
    if cause == _FREED:
        return ValueError(f"proxtorch was given {cause}")
    return NotImplementedError(
        f"a fused kernel or an implicit gradient cannot take {cause}; run the forward pass under "
        '`with proxtorch.backend("torch"):`, and give a solver iterations=K'
    )
