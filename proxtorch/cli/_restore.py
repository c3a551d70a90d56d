"""`proxtorch restore`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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

    from proxtorch import NLTV, TotalVariation

_MODELS = ("tv", "nltv", "learned")
_WIDEST_BLUR = 100


def restore(
    source: Input,
    output: Output,
    model: Annotated[
        str | None, typer.Option(help=", ".join(_MODELS) + ".", show_default="tv")
    ] = None,
    weights: Weights = None,
    sigma: Sigma = None,
    lam: Annotated[
        float | None,
        typer.Option(min=0, help="Larger smooths more.", show_default="from the noise"),
    ] = None,
    blur: Annotated[
        str | None,
        typer.Option(help="Undo this blur: a Gaussian's deviation in pixels, or a kernel's file."),
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(help="An image that is black where pixels are missing.")
    ] = None,
    data_term: Annotated[
        str | None,
        typer.Option(
            help="For tv, the noise: gaussian, poisson, or l1 for impulses.",
            show_default="gaussian",
        ),
    ] = None,
    penalty: Annotated[
        str | None,
        typer.Option(
            help="For nltv: kl, jeffreys, hellinger, chi2, i_alpha, squared, l2 or linf.",
            show_default="kl",
        ),
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(min=0, help="Steps to take.", show_default="until converged")
    ] = None,
) -> None:
    """Denoise, deblur or fill in an image."""
    from proxtorch import NLTV, TotalVariation
    from proxtorch._checks import check_choice
    from unrolled import LearnedDenoiser

    kinds = dict(zip(_MODELS, (TotalVariation, NLTV, LearnedDenoiser), strict=True))
    check_choice("--model", model or "tv", _MODELS)
    check_outputs([source, mask, weights, Path(blur) if blur else None], [output])
    image, depth = read_input(source)
    known = None if mask is None else _read_mask(mask, image)
    if weights is None and model != "learned":
        layer = _new_layer(model, image, known, sigma, lam, blur, data_term, penalty)
    else:
        options = {"lam": lam, "blur": blur, "data_term": data_term, "penalty": penalty}
        refuse("does not go with learned or saved weights", **options)
        shipped = "denoiser-gray" if image.shape[1] == 1 else "denoiser-color"
        allowed = [kinds[model]] if model else kinds.values()
        layer = load_as(weights or shipped, *allowed)
    if isinstance(layer, LearnedDenoiser):
        refuse("is not for the learned denoiser", mask=mask, iterations=iterations)
        if layer.channels != image.shape[1]:
            raise ValueError(
                f"{source} has {image.shape[1]} channels, but --weights is for {layer.channels}"
            )
        write_output(output, layer(image, noise_level(image, sigma))[0], depth)
        print(f"wrote {output}")
        return
    if weights is not None:
        refuse("does not go with these weights", sigma=sigma)
    if iterations is not None:
        layer.iterations = iterations
    with solver_bar("restoring", layer) as callback:
        result = layer.solve(image, mask=known, callback=callback)
    write_output(output, result.x[0], depth)
    used = f"lam = {layer.lam.mean():.4g}, " if hasattr(layer, "lam") else ""
    print(f"wrote {output}: {used}{result.iterations.item()} steps")


def _new_layer(
    model: str | None,
    image: "Tensor",
    known: "Tensor | None",
    sigma: float | None,
    lam: float | None,
    blur: str | None,
    data_term: str | None,
    penalty: str | None,
) -> "NLTV | TotalVariation":
    from proxtorch import NLTV, TotalVariation
    from proxtorch.linops import Convolution

    options: dict[str, Any] = {}
    if blur is not None:
        options["operator"] = Convolution(_kernel(blur), boundary="reflect")
        options["tol"] = 1e-4 if model == "nltv" else 1e-3
    if model == "nltv":
        if data_term not in (None, "gaussian"):
            raise ValueError("--data-term needs --model tv; nltv is for Gaussian noise")
        options |= {} if lam is None else {"lam": lam}
        return NLTV.for_noise(noise_level(image, sigma, known), penalty=penalty or "kl", **options)
    refuse("needs --model nltv", penalty=penalty)
    data_term = data_term or "gaussian"
    lam = _tv_weight(image, sigma, known, data_term, options) if lam is None else lam
    return TotalVariation(lam, scale_by_channels=True, data_term=data_term, **options)


def _tv_weight(
    image: "Tensor",
    sigma: float | None,
    known: "Tensor | None",
    data_term: str,
    options: dict[str, Any],
) -> float:
    from proxtorch import TotalVariation

    if data_term == "l1":
        return 0.1 if "operator" in options else 0.7
    lam = TotalVariation.for_noise(noise_level(image, sigma, known), **options).lam.item()
    # Near z, the Poisson term is the Gaussian one divided by z.
    return lam / max(image.mean().item(), 1e-3) if data_term == "poisson" else lam


def _read_mask(path: Path, image: "Tensor") -> "Tensor":
    known = read_input(path)[0].amax(1, keepdim=True) > 0
    if known.shape[2:] != image.shape[2:]:
        sizes = [f"{x.shape[3]}×{x.shape[2]}" for x in (known, image)]
        raise ValueError(f"--mask {path} is {sizes[0]} but the image is {sizes[1]}")
    if not known.any():
        raise ValueError(f"--mask {path} is all black, which leaves no pixel known")
    return known


def _kernel(blur: str) -> "Tensor":
    """A kernel that sums to 1."""
    import torch

    try:
        deviation = float(blur)
    except ValueError:
        kernel = read_input(Path(blur))[0][0].mean(0)
        if not kernel.sum() > 0:
            raise ValueError(f"--blur {blur} must have a positive sum") from None
    else:
        if not 0 < deviation <= _WIDEST_BLUR:
            raise ValueError(f"--blur must be above 0 and at most {_WIDEST_BLUR}, got {blur}")
        reach = math.ceil(3 * deviation)
        line = (-(torch.arange(-reach, reach + 1).double() / deviation).square() / 2).exp()
        kernel = torch.outer(line, line).float()
    return kernel / kernel.sum()
