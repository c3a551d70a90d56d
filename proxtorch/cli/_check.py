"""`proxtorch check`."""

import sys
from typing import Annotated

import typer

from proxtorch.cli._device import Device, choose_device


def check(
    names: Annotated[
        list[str] | None, typer.Argument(help="The rows of the table to run; by default all.")
    ] = None,
    size: Annotated[int, typer.Option(min=16, help="The side of the test images.")] = 256,
    double: Annotated[bool, typer.Option("--double", help="Compute in float64.")] = False,
    device: Device = None,
) -> None:
    """Compare each kernel with plain PyTorch on this machine, and time both."""
    place = choose_device(device)
    import torch

    from proxtorch._checks.arguments import check_choice
    from proxtorch.cli._comparison import CASES, compare, describe_machine

    chosen = [name.strip().lower().replace("_", "-") for name in names or CASES]
    for name in chosen:
        check_choice("each name", name, CASES)
    dtype = torch.float64 if double else torch.float32
    print(f"{describe_machine(place)}; {size}×{size} in {dtype}, forward and backward\n")
    print("| kernel | difference | fused, ms | plain, ms | speed-up | verdict |")
    print("| --- | --- | --- | --- | --- | --- |")
    failed = 0
    for name in chosen:
        try:
            found = compare(CASES[name], size, dtype, place)
        except Exception as error:  # a compiler or a driver can raise anything; the rest go on
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            print(f"| {name} | | | | | {cause} |", flush=True)
            failed += 1
            continue
        print(
            f"| {name} | {found.difference:.0e} | {1e3 * found.fused:.1f} | "
            f"{1e3 * found.plain:.1f} | {found.plain / found.fused:.1f}× | "
            f"{'agrees' if found.agrees else 'DISAGREES'} |",
            flush=True,
        )
        failed += not found.agrees
    if failed:
        print(f"{failed} of {len(chosen)} checks failed", file=sys.stderr)
        sys.exit(1)
