"""Running the Triton kernels on CPU tensors, and watching what their programs touch."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from triton.runtime import interpreter

from proxtorch import kernels
from proxtorch.compiler import _kernel


class Watch:
    """Fails a launch that races, or that leaves its tensors' memory."""

    def __init__(self):
        self.launches = 0

    def begin(self):
        self.reads, self.writes, self.launches = [], [], self.launches + 1

    def touch(self, log, pointers, mask):
        places = np.broadcast_to(pointers.data, mask.data.shape)[mask.data.astype(bool)]
        program = interpreter.interpreter_builder.grid_idx[0]
        log.append(np.stack([places.astype(np.int64), np.full(len(places), program)]))

    def end(self, name, tensors):
        writes = np.concatenate(self.writes, 1)
        every = np.concatenate([writes, *self.reads], 1)
        spans = [(x.data_ptr(), x.data_ptr() + x.nbytes()) for x in tensors]
        assert np.any([(every[0] >= a) & (every[0] < b) for a, b in spans], 0).all(), (
            f"{name} leaves its memory"
        )
        writes = writes[:, writes[0].argsort()]
        nearest = writes[:, np.searchsorted(writes[0], every[0]).clip(max=writes.shape[1] - 1)]
        shared = (nearest[0] == every[0]) & (nearest[1] != every[1])
        assert not shared.any(), f"in {name}, a program touches what another writes"


def _root_as_on_a_gpu(x):
    return np.sqrt(x * (abs(x) >= 2.0**-126) if x.dtype == np.float32 else x)


@contextmanager
def interpreted():
    watch = Watch()
    builder, executor = interpreter.InterpreterBuilder, interpreter.GridExecutor
    load, store, call = builder.create_masked_load, builder.create_masked_store, executor.__call__
    slow_call, patched = interpreter.InterpretedFunction.__call__, set()

    def watched_load(self, pointers, mask, *rest):
        watch.touch(watch.reads, pointers, mask)
        return load(self, pointers, mask, *rest)

    def watched_store(self, pointers, value, mask, *rest):
        watch.touch(watch.writes, pointers, mask)
        return store(self, pointers, value, mask, *rest)

    def quick_call(function, *arguments, **options):
        """Patching the language is most of a call's time, and once a launch is enough."""
        is_patched = function.fn.__module__ in patched
        patched.add(function.fn.__module__)
        return (function.rewrite() if is_patched else partial(slow_call, function))(
            *arguments, **options
        )

    def watched_call(self, *arguments, **options):
        watch.begin()
        patched.clear()
        # Lanes that are masked off compute with zeros.
        with np.errstate(all="ignore"), torch.utils._python_dispatch._disable_current_modes():
            call(self, *arguments, **options)
        storages = [x.untyped_storage() for x in arguments if isinstance(x, torch.Tensor)]
        watch.end(self.fn.__name__, storages)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(kernels._FOLDERS, "cpu", "cuda")
        patch.setitem(_kernel.FOLDERS, "cpu", "triton")
        patch.setattr(interpreter.InterpretedFunction, "__call__", quick_call)
        patch.setattr(builder, "create_masked_load", watched_load)
        patch.setattr(builder, "create_masked_store", watched_store)
        patch.setattr(builder, "create_sqrt", lambda self, x: self.unary_op(x, _root_as_on_a_gpu))
        patch.setattr(executor, "__call__", watched_call)
        yield watch
