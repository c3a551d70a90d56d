"""What MPS lacks and what TF32 rounds, imitated on the CPU."""

from contextlib import contextmanager

import pytest
import torch
import torch._dynamo  # a dispatch mode would import it later, and it would then meet the patches
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
MPS = torch.device("mps")
#: PyTorch 2.9 has no MPS kernel for these, or for what they are built on.
_MISSING = {
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
    "linalg_lstsq",
    "linalg_matrix_exp",
    "linalg_pinv",
    "linalg_qr",
}


def _is_marked(x):
    return isinstance(x, Tensor) and getattr(x.untyped_storage(), "is_on_mps", False)


def _mark(x):
    if x.dtype in (torch.float64, torch.complex128):
        raise TypeError("MPS has no float64")
    x.untyped_storage().is_on_mps = True
    return x


class _Copy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, to_mps):
        ctx.from_mps, copy = _is_marked(x), x.clone()
        copy.untyped_storage().is_on_mps = False
        return _mark(copy) if to_mps else copy

    @staticmethod
    def backward(ctx, grad):
        return _Copy.apply(grad, ctx.from_mps), None


class _Mps(TorchDispatchMode):
    """What is computed from marked memory is marked too."""

    def __init__(self):
        super().__init__()
        self.operations = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not any(map(_is_marked, tree_leaves((args, kwargs)))):
            return func(*args, **(kwargs or {}))
        self.operations.add(func)
        if func.overloadpacket.__name__ in _MISSING:
            raise NotImplementedError(f"MPS has no {func}")
        result = func(*args, **(kwargs or {}))
        if func is not aten.copy_.default:
            for x in filter(torch.is_tensor, tree_leaves(result)):
                _mark(x)
        return result


def _factory(make):
    def made(*args, device=None, **options):
        if device is None or torch.device(device).type != "mps":
            return make(*args, device=device, **options)
        return make(*args, device="cpu", **options).to(MPS)

    return made


@contextmanager
def mps():
    """A device "mps" whose tensors are in marked CPU memory, with values and gradients."""
    cast, device = Tensor.to, Tensor.device

    def to(x, *args, **options):
        given = [*args, *options.values()]
        like = next(filter(torch.is_tensor, given), None)
        given = given if like is None else [like.device, like.dtype]
        place = next((v for v in given if isinstance(v, str | torch.device)), x.device)
        dtype = next((v for v in given if isinstance(v, torch.dtype)), x.dtype)
        kept = {key: options[key] for key in ("copy", "memory_format") if key in options}
        x, to_mps = cast(x, dtype, **kept), torch.device(place).type == "mps"
        return x if to_mps == _is_marked(x) else _Copy.apply(x, to_mps)

    with pytest.MonkeyPatch.context() as patch, _Mps() as mode:
        patch.setattr(Tensor, "to", to)
        patch.setattr(Tensor, "cpu", lambda x: x.to("cpu"))
        patch.setattr(Tensor, "is_mps", property(_is_marked))
        patch.setattr(Tensor, "is_cpu", property(lambda x: not _is_marked(x)))
        patch.setattr(
            Tensor, "device", property(lambda x: MPS if _is_marked(x) else device.__get__(x))
        )
        for name in "arange as_tensor empty eye full linspace ones rand randn tensor zeros".split():  # noqa: SIM905
            patch.setattr(torch, name, _factory(getattr(torch, name)))
        for name in "fftfreq", "rfftfreq":
            patch.setattr(torch.fft, name, _factory(getattr(torch.fft, name)))
        patch.setattr(torch.backends.mps, "is_available", lambda: True)
        yield mode


class Tf32(TorchDispatchMode):
    """A convolution's factors keep ten bits of mantissa, as they do by default in cuDNN."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is aten.convolution.default and args[0].dtype == torch.float32:
            rounded = (((x.view(torch.int32) + 0x1000) & -0x2000).view(x.dtype) for x in args[:2])
            args = (*rounded, *args[2:])
        return func(*args, **(kwargs or {}))
