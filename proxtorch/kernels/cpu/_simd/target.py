"""The processor that Numba compiles for, which NUMBA_CPU_NAME may make another than this one."""

from numba import config
from numba.core.codegen import get_host_cpu_features

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

#: It sets the number of lanes, on which a kernel's code and the scratch it is given must agree.
HAS_WIDE_REGISTERS = "+avx512f" in _FEATURES.split(",")
