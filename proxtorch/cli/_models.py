"""Weight files, and options that do not go together."""

from pathlib import Path
from typing import Annotated, Any

import typer

Weights = Annotated[
    Path | None, typer.Option(help="Use this file from `proxtorch tune` or `proxtorch train`.")
]
WeightsOutput = Annotated[
    Path, typer.Option("--output", "-o", help="Where to write the weights: a .safetensors file.")
]


def check_weights_name(path: Path) -> None:
    if path.suffix.lower() != ".safetensors":
        raise ValueError(f"cannot write {path}: its name must end in .safetensors")


def load_as(source: Path | str, *kinds: type) -> Any:
    from unrolled import load

    model = load(source).requires_grad_(False)
    if not isinstance(model, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(
            f"--weights {source} holds a {type(model).__name__}, but this needs a {wanted}"
        )
    return model


def refuse(reason: str, **options: object) -> None:
    """An option that would be ignored is an error."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")
