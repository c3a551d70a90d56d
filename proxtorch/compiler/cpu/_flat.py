"""An elementwise kernel for a tensor of any size, with hardly any work before its launch."""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from proxtorch.compiler._kernel import Kernel
from proxtorch.compiler.cpu import _machine
from proxtorch.compiler.cpu._launch import driver
from proxtorch.compiler.cpu._schedule import Schedule
from proxtorch.compiler.cpu._tables import BUFFER_WORDS, JOB_WORDS, Job

_COLUMNS = int(Job.COLUMNS)


class Flat:
    """The kernel has one row and no shifts, so its length is all that a call must fill in.

    `places` says which argument each source is: 0 for the tensor, and from 1 on for the numbers.
    """

    def __init__(self, kernel: Kernel, places: Sequence[int]) -> None:
        self._schedule = Schedule(kernel.alone, _machine.host())
        self._schedule.job[Job.TASKS] = 1
        self._task = driver(_machine.host())[0]
        self._code = "f" if kernel.targets[0].dtype == torch.float32 else "d"
        *starts, self._out = (JOB_WORDS + k * BUFFER_WORDS for k in range(len(places) + 1))
        self._sources = list(zip(starts, places, strict=True))

    def __call__(self, x: Tensor, numbers: Sequence[float]) -> Tensor:
        """Only `run_flat` calls it, which has just checked x."""
        job, out = self._schedule.job[:], torch.empty_like(x)
        values = array(self._code, numbers)
        first, size = values.buffer_info()[0], values.itemsize
        for start, k in self._sources:
            job[start] = first + (k - 1) * size if k else x.data_ptr()
        job[self._out], job[_COLUMNS] = out.data_ptr(), x.numel()
        self._task(job.buffer_info()[0], 0)
        return out
