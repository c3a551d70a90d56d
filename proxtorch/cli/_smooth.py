"""`proxtorch smooth`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._degradation import Mask, known_pixels
from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._files import Input, Output
from proxtorch.cli._jobs import Jobs, Target
from proxtorch.cli._models import Weights, check_option, check_weights_input, load_as, refuse
from proxtorch.cli._noise import Sigma
from proxtorch.cli._pictures import KeepAlpha
from proxtorch.cli._progress import progress_bar, solver_callback

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from proxtorch import MumfordShah
    from proxtorch.cli._workpiece import Workpiece

_WEIGHTS = ("lam", "beta")


def smooth(
    source: Input,
    output: Output,
    edges: Annotated[Path | None, typer.Option(help="Also write the contours here.")] = None,
    model: Annotated[
        str | None,
        typer.Option(
            help="classical, or learned for the contours that people draw.",
            show_default="classical",
        ),
    ] = None,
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
    mask: Mask = None,
    iterations: Annotated[
        int | None, typer.Option(min=0, help="Steps to take.", show_default="until converged")
    ] = None,
    keep_alpha: KeepAlpha = False,
    device: Device = None,
) -> None:
    """Denoise an image and find its contours, by Mumford-Shah."""
    check_option("--model", model, ("classical", "learned"))
    source_of_weights = weights or ("contours" if model == "learned" else None)
    if source_of_weights is not None:
        chosen = "--model learned" if weights is None else "--weights"
        refuse(f"does not go with {chosen}", sigma=sigma, lam=lam, beta=beta, penalty=penalty)
    check_weights_input(weights)
    jobs = Jobs([source, mask], [Target(output), Target(edges, is_map=True)], [weights])
    place = choose_device(device)
    from proxtorch.cli._workpiece import Workpiece

    saved = None if source_of_weights is None else _saved_model(source_of_weights, model, place)
    if hasattr(saved, "maps"):
        refuse("is not for learned weights", mask=mask)
    # A bad option is one error, and not one for each file.
    _new_layer(0.1, lam, beta, penalty)

    def work(pictures: list[Any], paths: list[Any]) -> None:
        (picture, holes), (path, edges_path) = pictures, paths
        piece, layer = Workpiece(picture, known_pixels(holes, picture)), saved
        if getattr(layer, "levels", 1) > 1:
            piece.normalise()
        if layer is None:
            if lam is None:
                piece.normalise()
            level = piece.noise_level(sigma, lam is None) if None in (lam, beta) else 0.1
            layer = _new_layer(level, lam, beta, penalty)
        if iterations is not None:
            layer.iterations = iterations
        contours, used, steps = _smooth(piece, layer, place)
        picture.write_result(path, piece.result(), keep_alpha)
        if edges_path is not None:
            picture.write_map(edges_path, contours)
        print(f"wrote {path}: {used}{steps} steps")

    jobs.run(work)


def _new_layer(
    sigma: float, lam: float | None, beta: float | None, penalty: str | None
) -> "MumfordShah":
    from proxtorch import MumfordShah

    given = {name: x for name, x in {"lam": lam, "beta": beta}.items() if x is not None}
    return MumfordShah.for_noise(sigma, penalty=penalty or "quadratic_l1", tol=1e-3, **given)


def _saved_model(weights: Path | str, model: str | None, device: "torch.device") -> Any:
    from proxtorch import MumfordShah
    from unrolled import LearnedMumfordShah

    kinds = {"classical": MumfordShah, "learned": LearnedMumfordShah}
    return load_as(weights, device, *([kinds[model]] if model else kinds.values()))


def _smooth(piece: "Workpiece", model: Any, device: "torch.device") -> tuple["Tensor", str, int]:
    """The contours, the weights in words, and the most steps that a slice took."""
    from proxtorch.models._mumford_shah.layer import edge_strength

    stack = piece.ready()
    layer, contours, steps = getattr(model, "layer", model), stack[:, :1].clone(), 0
    with progress_bar("smoothing") as show:
        for k, image in enumerate(x.to(device) for x in stack.split(1)):
            maps = {} if layer is model else dict(zip(_WEIGHTS, model.maps(image), strict=True))
            callback = solver_callback(layer, show, k, len(stack))
            mask = None if piece.known is None else piece.known[k, None].to(device)
            result = layer.solve(image, mask=mask, callback=callback, **maps)
            stack[k], contours[k] = result.x[0].cpu(), edge_strength(result.edges)[0].cpu()
            steps = max(steps, result.iterations.item())
    used = {k: maps[k].mean() if maps else piece.weight_of(layer, k) for k in _WEIGHTS}
    return contours, "".join(f"{name} = {value:.4g}, " for name, value in used.items()), steps
