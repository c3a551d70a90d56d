"""The commands, gathered under one program."""

from importlib import import_module
from typing import Annotated

import typer

from proxtorch import __version__

_COMMANDS = ("demo", "smooth", "restore", "disparity", "tune", "train", "check")


def app_for(arguments: list[str]) -> typer.Typer:
    """Typer is slow to build options and to draw boxes, so it gets one command, and plain help."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in [name for name in arguments[:1] if name in _COMMANDS] or _COMMANDS:
        app.command()(getattr(import_module(f"proxtorch.cli._{name}"), name))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        print(f"proxtorch {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Differentiable optimization layers for PyTorch, applied to image files."""
