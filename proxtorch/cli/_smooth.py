"""`proxtorch smooth`."""

from pathlib import Path
from typing import Annotated

import typer

from proxtorch.cli._files import (
    Input,
    Output,
    Sigma,
    check_outputs,
    noise_level,
    read_input,
    write_output,
)
from proxtorch.cli._progress import solver_bar


def smooth(
    source: Input,
    output: Output,
    edges: Annotated[Path | None, typer.Option(help="Also write the contours here.")] = None,
    sigma: Sigma = None,
    lam: Annotated[
        float | None,
        typer.Option(min=0, help="Larger gives fewer contours.", show_default="from the noise"),
    ] = None,
    beta: Annotated[
        float | None,
        typer.Option(min=0, help="Larger gives smoother regions.", show_default="from the noise"),
    ] = None,
    penalty: Annotated[
        str, typer.Option(help="quadratic_l1, l1, l0 or ambrosio_tortorelli.")
    ] = "quadratic_l1",
    iterations: Annotated[
        int | None, typer.Option(min=0, help="Steps to take.", show_default="until converged")
    ] = None,
) -> None:
    """Denoise an image and find its contours with the Mumford-Shah model."""
    from proxtorch import MumfordShah
    from proxtorch._viz import edge_strength

    check_outputs([source], [output, edges])
    image, depth = read_input(source)
    if lam is None or beta is None:
        suggested = MumfordShah.for_noise(noise_level(image, sigma), penalty=penalty)
        lam = suggested.lam.item() if lam is None else lam
        beta = suggested.beta.item() if beta is None else beta
    layer = MumfordShah(lam, beta, penalty, iterations=iterations, tol=1e-3)
    with solver_bar("smoothing", layer) as callback:
        result = layer.solve(image, callback=callback)
    write_output(output, result.x[0], depth)
    if edges is not None:
        write_output(edges, edge_strength(result.edges[0]), 8)
    print(f"wrote {output}: lam = {lam:.4g}, beta = {beta:.4g}, {result.iterations.item()} steps")
