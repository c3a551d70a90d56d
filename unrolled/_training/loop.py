"""The training loop, in one process or in each of `torchrun`'s."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from unrolled._training import checkpoint
from unrolled._training.samples import Samples
from unrolled._training.tasks import Batch, Task
from unrolled._weights import describe, save

_LONGEST_GRADIENT, _VALIDATION_CROPS = 1.0, 16
_VALIDATION_SEED = 0, 1


@dataclass(frozen=True)
class Settings:
    steps: int
    #: Over all processes.
    batch: int
    crop: int
    rate: float
    seed: int
    #: Tells the weights that are fine-tuned, if any, from others.
    start: str | None = None


class Report(NamedTuple):
    steps: int
    #: On the validation crops, whenever a checkpoint was written.
    score: float | None


class _Loss(nn.Module):
    """DistributedDataParallel sees only what passes through `forward`."""

    def __init__(self, task: Task, model: nn.Module) -> None:
        super().__init__()
        self.task, self.model = task, model

    def forward(self, batch: Batch) -> Tensor:
        return self.task.loss(self.model, batch).mean()


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def train(
    task: Task,
    model: nn.Module,
    data: Sequence[Path],
    validation: Sequence[Path],
    settings: Settings,
    output: Path,
    every: int,
    rank: int = 0,
    size: int = 1,
) -> Iterator[Report]:
    """Trains on the model's device, and reports its start and each step.

    It goes on from the output's checkpoint if there is one, whichever device wrote that. This
    process has the number `rank` among `size`.
    """
    device = next(model.parameters()).device
    if settings.batch % size:
        raise ValueError(f"--batch {settings.batch} must be a multiple of the {size} processes")
    samples = Samples(task, data, settings.crop, (settings.seed, 0))
    held_out = Samples(task, validation, settings.crop, ()) if validation else samples
    crops = held_out.reseeded(_VALIDATION_SEED).batch(range(_VALIDATION_CROPS), device)
    descent, path = task.descent(model), checkpoint_path(output)
    run = {**asdict(settings), "model": describe(model), "data": samples.fingerprint}
    done = checkpoint.restore(path, run, model, descent) if path.exists() else 0
    yield Report(done, None)
    with _in_parallel(_Loss(task, model.train()), size, device) as loss:
        for step in range(done + 1, settings.steps + 1):
            numbers = range((step - 1) * settings.batch + rank, step * settings.batch, size)
            model.zero_grad()
            loss(samples.batch(numbers, device)).backward()
            if not nn.utils.clip_grad_norm_(model.parameters(), _LONGEST_GRADIENT).isfinite():
                raise ValueError(f"training diverged at step {step}; lower --rate")
            descent.step(settings.rate, step / (settings.steps + 1))
            score = None
            if rank == 0 and (step % every == 0 or step == settings.steps):
                checkpoint.save(path, run, step, model, descent)
                with torch.no_grad():
                    score = task.score(model, crops).nanmean().item()
            yield Report(step, score)
    if rank == 0:
        save(model, output)
        path.unlink()


@contextmanager
def _in_parallel(loss: nn.Module, size: int, device: torch.device) -> Iterator[nn.Module]:
    if size == 1:
        yield loss
        return
    is_cuda = device.type == "cuda"
    distributed.init_process_group("nccl" if is_cuda else "gloo")
    try:
        yield DistributedDataParallel(loss, device_ids=[device] if is_cuda else None)
    finally:
        distributed.destroy_process_group()
