"""Weight files, and options that do not go together."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._files import Claims

if TYPE_CHECKING:
    import torch

Weights = Annotated[
    Path | None, typer.Option(help="Use this file from `proxtorch tune` or `proxtorch train`.")
]
WeightsOutput = Annotated[
    Path, typer.Option("--output", "-o", help="Where to write the weights: a .safetensors file.")
]


def check_weights_output(path: Path, inputs: list[Path | None]) -> None:
    if path.suffix.lower() != ".safetensors":
        raise ValueError(f"cannot write {path}: its name must end in .safetensors")
    Claims(inputs).add_output(path)


def check_weights_input(source: Path | str | None) -> None:
    """So that a bad file is refused before torch loads."""
    if source is not None:
        from proxtorch.io._weight_files import is_shipped, read

        if not is_shipped(source):
            read(source, "weights", with_tensors=False)


def load_as(source: Path | str, device: "torch.device", *kinds: type) -> Any:
    from unrolled import load

    model = load(source).requires_grad_(False)
    if not isinstance(model, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(
            f"--weights {source} holds a {type(model).__name__}, but this needs a {wanted}"
        )
    return (model.float() if device.type == "mps" else model).to(device)  # MPS has no float64


def check_option(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def refuse(reason: str, **options: object) -> None:
    """An option that would be ignored is an error."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")
