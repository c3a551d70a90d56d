"""A run's state on disk."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from proxtorch.io._weight_files import read
from unrolled import _storage
from unrolled._training.optimizers import Descent


def fingerprint(tensors: Iterable[Tensor]) -> str:
    """Without the last digits, which depend on the number of threads."""
    return f"{sum(x.cpu().double().abs().nansum().item() for x in tensors):.7g}"


def save(path: Path, run: dict[str, Any], step: int, model: nn.Module, descent: Descent) -> None:
    """`run` is all that must be the same for a resumed run to be exact."""
    tensors = {f"model.{name}": x for name, x in model.state_dict().items()}
    for name, parameter in model.named_parameters():
        tensors |= {f"{key}.{name}": x for key, x in descent.state_of(parameter).items()}
    _storage.write(path, "checkpoint", {"run": run, "step": step}, tensors)


def has_tensor(path: Path, name: str) -> bool:
    """Whether there is a checkpoint whose model has this one, which tells its design."""
    return path.exists() and f"model.{name}" in read(path, "checkpoint")[1]


def restore(path: Path, run: dict[str, Any], model: nn.Module, descent: Descent) -> int:
    """The number of steps that were done."""
    header, tensors = read(path, "checkpoint")
    if changed := [name for name in run if header["run"].get(name) != run[name]]:
        raise ValueError(
            f"{path} is from a run with other settings ({', '.join(changed)}); repeat that "
            "command, choose another output, or delete the file"
        )
    own = {k.removeprefix("model."): x for k, x in tensors.items() if k.startswith("model.")}
    model.load_state_dict(own)
    for name, parameter in model.named_parameters():
        for key in ("step", "exp_avg", "exp_avg_sq"):
            if (stored := tensors.get(f"{key}.{name}")) is not None:
                # Adam counts its steps on the CPU, wherever the parameter is.
                descent.state_of(parameter)[key] = stored if key == "step" else stored.to(parameter)
    return int(header["step"])
