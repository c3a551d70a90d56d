"""Refusing work that cannot fit, before the system has to."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from proxtorch._runtime.context import is_readable

# Asking the system costs more than small work does.
_SURELY_FITS = 1 << 26
_GROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def check_fits(shape: tuple[int, ...], like: Tensor, copies: float, advice: str) -> None:
    """Raise unless there is room for this many volumes of this shape on `like`'s device."""
    volume = torch.Size(shape).numel() * like.itemsize
    if copies * volume < _SURELY_FITS or not is_readable(like):
        return
    free = _free_bytes(like.device)
    if copies * volume > free:
        raise MemoryError(
            f"a {'×'.join(map(str, shape))} volume takes {volume / 1e9:.3g} GB, and {copies:g} of "
            f"them are needed where {free / 1e9:.3g} GB are free; {advice}"
        )


def _free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    return min([psutil.virtual_memory().available, *_room_in_control_groups()])


def _room_in_control_groups() -> Iterator[int]:
    """Under each limit that Linux sets on this process or its container, in either version."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers:
                root, files = _GROUPS, ("memory.max", "memory.current", "inactive_file")
            elif "memory" in controllers.split(","):
                root = _GROUPS / "memory"
                files = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
            else:
                continue
            for group in (Path(own), *Path(own).parents):
                with suppress(OSError, ValueError):  # A group may be hidden, or have no limit.
                    yield _room_in(root / group.relative_to("/"), *files)


def _room_in(group: Path, limit: str, usage: str, reclaimable: str) -> int:
    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    used = int((group / usage).read_text()) - int(counts.get(reclaimable, 0))
    return max(int((group / limit).read_text()) - used, 0)
