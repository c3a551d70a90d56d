"""`proxtorch smooth`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from proxtorch.cli._models import Weights, load_as, refuse
from proxtorch.cli._progress import solver_bar

if TYPE_CHECKING:
    from torch import Tensor

    from proxtorch import MumfordShah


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
        str | None,
        typer.Option(help="quadratic_l1, l1, l0 or ambrosio_tortorelli.", show_default="the first"),
    ] = None,
    weights: Weights = None,
    iterations: Annotated[
        int | None, typer.Option(min=0, help="Steps to take.", show_default="until converged")
    ] = None,
) -> None:
    """Denoise an image and find its contours with the Mumford-Shah model."""
    from proxtorch import MumfordShah
    from proxtorch._viz import edge_strength

    check_outputs([source, weights], [output, edges])
    image, depth = read_input(source)
    if weights is None:
        penalty = penalty or "quadratic_l1"
        if lam is None or beta is None:
            suggested = MumfordShah.for_noise(noise_level(image, sigma), penalty=penalty)
            lam = suggested.lam.item() if lam is None else lam
            beta = suggested.beta.item() if beta is None else beta
        layer = MumfordShah(lam, beta, penalty, tol=1e-3)
    else:
        refuse("does not go with --weights", sigma=sigma, lam=lam, beta=beta, penalty=penalty)
        layer = _saved_layer(weights, image)
    if iterations is not None:
        layer.iterations = iterations
    with solver_bar("smoothing", layer) as callback:
        result = layer.solve(image, callback=callback)
    write_output(output, result.x[0], depth)
    if edges is not None:
        write_output(edges, edge_strength(result.edges)[0], 8)
    used = f"lam = {layer.lam.mean():.4g}, beta = {layer.beta.mean():.4g}"
    print(f"wrote {output}: {used}, {result.iterations.item()} steps")


def _saved_layer(weights: Path, image: "Tensor") -> "MumfordShah":
    from proxtorch import MumfordShah
    from unrolled import LearnedMumfordShah

    model = load_as(weights, MumfordShah, LearnedMumfordShah)
    if isinstance(model, MumfordShah):
        return model
    model.layer.lam, model.layer.beta = model.maps(image)
    return model.layer
