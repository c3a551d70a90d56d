"""`proxtorch restore`."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._files import Input, Output
from proxtorch.cli._jobs import Jobs, Target
from proxtorch.cli._models import Weights, check_option, check_weights_input, load_as, refuse
from proxtorch.cli._noise import Sigma, noise_level
from proxtorch.cli._pairs import check_size
from proxtorch.cli._pictures import KeepAlpha, Picture
from proxtorch.cli._progress import progress_bar, solver_callback

if TYPE_CHECKING:
    import torch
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
    keep_alpha: KeepAlpha = False,
    device: Device = None,
) -> None:
    """Denoise, deblur or fill in an image."""
    check_option("--model", model, _MODELS)
    is_new = weights is None and model != "learned"
    if not is_new:
        options = {"lam": lam, "blur": blur, "data_term": data_term, "penalty": penalty}
        refuse("does not go with learned or saved weights", **options)
    check_weights_input(weights)
    spread = None if blur is None else _parse_blur(blur)
    kernel_file = spread if isinstance(spread, Path) else None
    jobs = Jobs([source, mask], [Target(output)], [weights, kernel_file])
    kernel = Picture(spread) if isinstance(spread, Path) else spread
    place = choose_device(device)
    new_layer = _layer_maker(model, lam, kernel, data_term, penalty) if is_new else None
    shipped = cache(lambda name: _saved_model(name, "learned", place))
    saved = None if weights is None else _saved_model(weights, model, place)
    is_network = model == "learned" or hasattr(saved, "channels")
    if is_network:
        refuse("is not for the learned denoiser", mask=mask, iterations=iterations)
    elif saved is not None:
        refuse("does not go with these weights", sigma=sigma)

    def work(pictures: list[Any], paths: list[Path]) -> None:
        (picture, holes), (path,) = pictures, paths
        stack = picture.stack()
        known = None if holes is None else _known_pixels(holes, stack)
        white = picture.white(known) if lam is None and weights is None else 1.0
        stack /= white

        def noise() -> float:
            return noise_level(stack, sigma, known, white)

        if is_network:
            name = "denoiser-gray" if stack.shape[1] == 1 else "denoiser-color"
            network = shipped(name) if saved is None else saved
            if network.channels != stack.shape[1]:
                raise ValueError(
                    f"{picture.path} has {stack.shape[1]} channels, but --weights is for "
                    f"{network.channels}"
                )
            _denoise_in_place(stack, network, noise(), place)
            report = ""
        else:
            layer: Any = saved if new_layer is None else new_layer(stack, noise).to(place)
            if iterations is not None:
                layer.iterations = iterations
            steps = _solve_in_place(stack, known, layer, place)
            used = f"lam = {layer.lam.mean():.4g}, " if hasattr(layer, "lam") else ""
            report = f": {used}{steps} steps"
        picture.write_result(path, stack, white, keep_alpha)
        print(f"wrote {path}{report}")

    jobs.run(work)


def _denoise_in_place(stack: "Tensor", network: Any, sigma: float, device: "torch.device") -> None:
    with progress_bar("restoring", is_shown=len(stack) > 1) as show:
        for k, image in enumerate(stack.split(1)):
            stack[k] = network(image.to(device), sigma)[0].cpu()
            show((k + 1) / len(stack))


def _solve_in_place(
    stack: "Tensor", known: "Tensor | None", layer: Any, device: "torch.device"
) -> int:
    """The most steps that a slice took."""
    steps = 0
    with progress_bar("restoring") as show:
        for k, image in enumerate(stack.split(1)):
            mask = None if known is None else known[k, None].to(device)
            callback = solver_callback(layer, show, k, len(stack))
            result = layer.solve(image.to(device), mask=mask, callback=callback)
            stack[k], steps = result.x[0].cpu(), max(steps, result.iterations.item())
    return steps


def _saved_model(source: Path | str, model: str | None, device: "torch.device") -> Any:
    from proxtorch import NLTV, TotalVariation
    from unrolled import LearnedDenoiser

    kinds = dict(zip(_MODELS, (TotalVariation, NLTV, LearnedDenoiser), strict=True))
    return load_as(source, device, *([kinds[model]] if model else kinds.values()))


def _layer_maker(
    model: str | None,
    lam: float | None,
    blur: Picture | float | None,
    data_term: str | None,
    penalty: str | None,
) -> Callable[["Tensor", Callable[[], float]], "NLTV | TotalVariation"]:
    """Makes the layer for an image, and asks for its noise level only if that is needed."""
    import torch

    from proxtorch import NLTV, TotalVariation
    from proxtorch.linops import Convolution

    options: dict[str, Any] = {}
    if blur is not None:
        options["operator"] = Convolution(_kernel(blur), boundary="reflect")
        options["tol"] = 1e-4 if model == "nltv" else 1e-3
    if model != "nltv":
        refuse("needs --model nltv", penalty=penalty)
    elif data_term not in (None, "gaussian"):
        raise ValueError("--data-term needs --model tv; nltv is for Gaussian noise")

    def make(image: "Tensor", noise: Callable[[], float]) -> NLTV | TotalVariation:
        if model == "nltv":
            given = options if lam is None else options | {"lam": lam}
            return NLTV.for_noise(noise(), penalty=penalty or "kl", **given)
        term = data_term or "gaussian"
        weight = _tv_weight(image, noise, term, options) if lam is None else lam
        return TotalVariation(weight, scale_by_channels=True, data_term=term, **options)

    make(torch.ones(1), lambda: 0.1)  # a bad option is one error, and not one for each file
    return make


def _tv_weight(
    image: "Tensor", noise: Callable[[], float], data_term: str, options: dict[str, Any]
) -> float:
    from proxtorch import TotalVariation

    if data_term == "l1":
        return 0.1 if "operator" in options else 0.7
    lam = TotalVariation.for_noise(noise(), **options).lam.item()
    # Near z, the Poisson term is the Gaussian one divided by z.
    return lam / max(image.mean().item(), 1e-3) if data_term == "poisson" else lam


def _known_pixels(mask: Picture, stack: "Tensor") -> "Tensor":
    known = mask.stack().amax(1, keepdim=True) > 0
    check_size(f"--mask {mask.path}", known, stack, "the image")
    if len(known) not in (1, len(stack)):
        raise ValueError(f"--mask {mask.path} has {len(known)} slices but IN has {len(stack)}")
    if not known.flatten(1).any(1).all():
        where = " in a slice" if len(known) > 1 else ""
        raise ValueError(f"--mask {mask.path} is all black{where}, which leaves no pixel known")
    return known.expand(len(stack), -1, -1, -1)


def _parse_blur(text: str) -> float | Path:
    try:
        deviation = float(text)
    except ValueError:
        if not (text and Path(text).exists()) and not Path(text).suffix[1:].isalpha():
            raise ValueError(
                f"--blur must be a number, such as 1.5, or a kernel's file; got {text!r}"
            ) from None
        return Path(text)
    if not 0 < deviation <= _WIDEST_BLUR:
        raise ValueError(f"--blur must be above 0 and at most {_WIDEST_BLUR}, got {text}")
    return deviation


def _kernel(blur: Picture | float) -> "Tensor":
    """A kernel that sums to 1."""
    import torch

    if isinstance(blur, Picture):
        kernel = blur.image()[0].mean(0)
        if not kernel.sum() > 0:
            raise ValueError(f"--blur {blur.path} must have a positive sum")
    else:
        reach = math.ceil(3 * blur)
        line = (-(torch.arange(-reach, reach + 1).double() / blur).square() / 2).exp()
        kernel = torch.outer(line, line).float()
    return kernel / kernel.sum()
