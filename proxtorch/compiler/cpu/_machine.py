"""Turning LLVM IR into machine code for this processor. It is so quick that nothing is stored."""

import os
import threading
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from llvmlite import binding

from proxtorch.compiler.cpu._ir import Function, module

_lock = threading.Lock()
#: They own the machine code, which any launch may still refer to.
_engines: list[object] = []


class Target(NamedTuple):
    triple: str
    processor: str
    features: str

    @property
    def lanes(self) -> int:
        """How many float32 values to take at once."""
        return 16 if "+avx512f" in self.features else 8

    def machine(self) -> binding.TargetMachine:
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        target = binding.Target.from_triple(self.triple)
        return target.create_target_machine(self.processor, self.features, opt=2, jit=True)


@cache
def host() -> Target:
    """Numba's variables choose another processor, for its kernels and these alike."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name else None)
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return Target(binding.get_process_triple(), name or binding.get_host_cpu_name(), features)


def addresses(functions: Sequence[Function], target: Target) -> list[int]:
    with _lock:
        parsed = binding.parse_assembly(module(functions))
        parsed.verify()
        engine = binding.create_mcjit_compiler(parsed, target.machine())
        engine.finalize_object()
        _engines.append(engine)
        return [engine.get_function_address(function.name) for function in functions]
