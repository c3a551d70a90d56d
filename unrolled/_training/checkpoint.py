"""A run's state on disk."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from proxtorch.io._weight_files import read
from unrolled import _storage


def fingerprint(tensors: Iterable[Tensor]) -> str:
    """Without the last digits, which depend on the number of threads."""
    return f"{sum(x.cpu().double().abs().nansum().item() for x in tensors):.7g}"


def save(path: Path, run: dict[str, Any], step: int, model: nn.Module, adam: Optimizer) -> None:
    """`run` is all that must be the same for a resumed run to be exact."""
    tensors = {f"model.{name}": x for name, x in model.state_dict().items()}
    for name, parameter in model.named_parameters():
        tensors |= {f"{key}.{name}": x for key, x in adam.state[parameter].items()}
    _storage.write(path, "checkpoint", {"run": run, "step": step}, tensors)


def restore(path: Path, run: dict[str, Any], model: nn.Module, adam: Optimizer) -> int:
    """The number of steps that were done."""
    header, tensors = read(path, "checkpoint")
    if changed := [name for name in run if header["run"].get(name) != run[name]]:
        raise ValueError(
            f"{path} is from a run with other settings ({', '.join(changed)}); repeat that "
            "command, choose another output, or delete the file"
        )
    model.load_state_dict({name: tensors[f"model.{name}"] for name in model.state_dict()})
    state = {
        number: {key: tensors[f"{key}.{name}"] for key in ("step", "exp_avg", "exp_avg_sq")}
        for number, (name, _) in enumerate(model.named_parameters())
    }
    adam.load_state_dict(adam.state_dict() | {"state": state})
    return int(header["step"])
