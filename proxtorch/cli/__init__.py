"""The command line. Commands import torch only when they run, so that --help is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

from proxtorch import __version__
from proxtorch.cli._demo import demo
from proxtorch.cli._disparity import disparity
from proxtorch.cli._restore import restore
from proxtorch.cli._smooth import smooth
from proxtorch.cli._train import train
from proxtorch.cli._tune import tune

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (demo, smooth, restore, disparity, tune, train):
    _app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"proxtorch {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Differentiable optimization layers for PyTorch, applied to image files."""


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _app(arguments, prog_name="proxtorch")
        except (OSError, ValueError, MemoryError) as error:
            known = isinstance(error, OSError) and error.filename and error.strerror
            message = f"{error.filename}: {error.strerror}" if known else error  # type: ignore[union-attr]
            print(f"error: {message}", file=sys.stderr)
            sys.exit(1)
