"""`--device`, and this process's place among those that `torchrun` started."""

import os
import re
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

if TYPE_CHECKING:
    import torch

Device = Annotated[
    str | None,
    typer.Option(help="cuda, cuda:N, mps or cpu.", show_default="the first that is available"),
]


class Place(NamedTuple):
    rank: int
    ranks: int
    #: Its number among the processes on its own machine.
    local_rank: int


def launched_as() -> Place:
    """Alone, unless the variables that `torchrun` sets say otherwise."""
    rank, ranks, local = (os.environ.get(k, "") for k in ("RANK", "WORLD_SIZE", "LOCAL_RANK"))
    if all(x.isdecimal() for x in (rank, ranks, local)) and int(rank) < int(ranks):
        return Place(int(rank), int(ranks), int(local))
    return Place(0, 1, 0)


def choose_device(text: str | None, local_rank: int | None = None) -> "torch.device":
    """`local_rank` is this process's number on its machine, if it is one of several."""
    name = "auto" if text is None else text.strip().lower()
    if not re.fullmatch("auto|cpu|mps|cuda(:(0|[1-9][0-9]*))?", name):
        raise ValueError(f"--device must be cuda, cuda:N, mps or cpu; got {text!r}")
    is_shared = local_rank is not None
    if is_shared and name not in ("auto", "cpu", "cuda"):
        raise ValueError(f"--device must be cuda or cpu for several processes; got {text!r}")
    import torch

    if name == "cpu":
        return torch.device("cpu")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    has_mps = torch.backends.mps.is_available() and not is_shared
    available = [*(f"cuda:{k}" for k in range(gpus)), *["mps"] * has_mps, "cpu"]
    if name == "cuda" or (name == "auto" and gpus):
        # Processes that do not train together may share a GPU.
        number = launched_as().local_rank % max(gpus, 1) if local_rank is None else local_rank
        name = f"cuda:{number}"
    elif name == "auto":
        name = available[0]
    if name not in available:
        raise ValueError(f"{name} is not available; --device can be {', '.join(available)}")
    if name.startswith("cuda"):
        torch.cuda.set_device(name)  # kernels and NCCL use the current one
    return torch.device(name)
