"""Random samples that depend on nothing but a seed and their number."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch.utils.data import default_collate

from unrolled._training.checkpoint import fingerprint
from unrolled._training.tasks import Batch, Task

_KEPT_IN_MEMORY = 512


class Samples:
    """So a run resumes exactly, and any number of processes see the same data.

    Each path is drawn from equally often, however many examples it holds.
    """

    def __init__(self, task: Task, paths: Sequence[Path], crop: int, seed: tuple[int, ...]) -> None:
        self.task, self.crop, self.seed = task, crop, seed
        self.groups = task.layout.gather(paths)
        self._read = lru_cache(_KEPT_IN_MEMORY)(task.read)
        #: Enough to tell other data by. Making it also finds a bad file before any training.
        self.fingerprint = [fingerprint(map(self._read, group)) for group in self.groups]

    def reseeded(self, seed: tuple[int, ...]) -> Self:
        """Other samples of the same examples, which are not read again."""
        other = copy(self)
        other.seed = seed
        return other

    def batch(self, numbers: Iterable[int], device: torch.device | str = "cpu") -> Batch:
        """They are drawn on the CPU, so every device sees the same."""
        return tuple(x.to(device) for x in default_collate(list(map(self._sample, numbers))))

    def _sample(self, number: int) -> Batch:
        random = np.random.default_rng([*self.seed, number])
        group = self.groups[random.integers(len(self.groups))]
        example = self._read(group[random.integers(len(group))])
        with torch.random.fork_rng(devices=()), torch.device("cpu"):
            torch.default_generator.manual_seed(int(random.integers(2**63)))
            return self.task.draw(example, self.crop)
