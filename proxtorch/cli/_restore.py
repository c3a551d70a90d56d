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
from proxtorch.cli._progress import solver_bar

if TYPE_CHECKING:
    from torch import Tensor

_MODELS = ("tv", "nltv")
_WIDEST_BLUR = 100


def restore(
    source: Input,
    output: Output,
    model: Annotated[str, typer.Option(help=" or ".join(_MODELS) + ".")] = "tv",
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
        str, typer.Option(help="For tv, the noise: gaussian, poisson, or l1 for impulses.")
    ] = "gaussian",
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
    from proxtorch.linops import Convolution

    check_choice("--model", model, _MODELS)
    if model == "nltv" and data_term != "gaussian":
        raise ValueError("--data-term needs --model tv; nltv is for Gaussian noise")
    if model == "tv" and penalty is not None:
        raise ValueError("--penalty needs --model nltv")
    check_outputs([source, mask, Path(blur) if blur else None], [output])
    image, depth = read_input(source)
    known = None if mask is None else _read_mask(mask, image)
    options: dict[str, Any] = {"iterations": iterations}
    if blur is not None:
        options |= {
            "operator": Convolution(_kernel(blur), boundary="reflect"),
            "tol": 1e-3 if model == "tv" else 1e-4,
        }
    layer: NLTV | TotalVariation
    if model == "nltv":
        layer = NLTV.for_noise(noise_level(image, sigma, known), penalty=penalty or "kl", **options)
    else:
        layer = TotalVariation(0, scale_by_channels=True, data_term=data_term, **options)
        lam = _tv_weight(image, sigma, known, data_term, options) if lam is None else lam
    with solver_bar("restoring", layer) as callback:
        result = layer.solve(image, mask=known, lam=lam, callback=callback)
    write_output(output, result.x[0], depth)
    lam = layer.lam.item() if lam is None else lam
    print(f"wrote {output}: lam = {lam:.4g}, {result.iterations.item()} steps")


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
