"""Tensors that are not the plain block of memory that they seem, each with a given one's values."""

import os
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_map_only


class Wrapper(torch.Tensor):
    """It has no memory, and hands each operation to the tensor inside."""

    @staticmethod
    def __new__(cls, inner):
        return torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            strides=inner.stride(),
            storage_offset=inner.storage_offset(),
            dtype=inner.dtype,
            device=inner.device,
        )

    def __init__(self, inner):
        self.inner = inner

    def __repr__(self):
        return f"Wrapper({self.inner})"

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        plain, options = tree_map_only(cls, lambda x: x.inner, (args, kwargs or {}))
        result = function(*plain, **options)
        if function.overloadpacket.__name__.endswith("_") and function._schema.is_mutable:
            return args[0]
        # A lazy conjugate would be ignored below this level of the dispatcher.
        if function is torch.ops.aten._conj.default:
            result = torch.conj_physical(*plain)
        return tree_map_only(torch.Tensor, cls, result)


def negated(x):
    """Its memory holds the opposite of its values."""
    return torch._neg_view(-x)


def zeros(x):
    """Like the gradient of `sgn`. Unlike the other kinds, it does not keep x's values."""
    return torch._efficientzerotensor(x.shape, dtype=x.dtype, device=x.device)


def pending(x):
    from torch.distributed._functional_collectives import AsyncCollectiveTensor

    return AsyncCollectiveTensor(x.clone())


def distributed(x):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import DTensor, Replicate

    return DTensor.from_local(x.clone(), init_device_mesh("cpu", (1,)), [Replicate()])


def freed(x):
    x = x.clone()
    x.untyped_storage().resize_(0)
    return x


def sparse(x):
    return x.to_sparse()


def nested(x):
    return torch.nested.as_nested_tensor(list(torch.atleast_2d(x)), layout=torch.jagged)


def values(x):
    """What any of these stands for."""
    x = x.detach()
    if isinstance(x, Wrapper):
        return values(x.inner)
    for method in ("full_tensor", "wait"):
        if hasattr(x, method):
            return values(getattr(x, method)())
    return x.to_dense().clone()


@contextmanager
def process_group(folder):
    """Of this process alone."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    store = dist.FileStore(str(folder / "store"), 1)
    dist.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        yield
    finally:
        dist.destroy_process_group()
