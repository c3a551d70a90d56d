"""`proxtorch restore`."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._degradation import Blur, Blurring, Boundary, Mask, known_pixels
from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._files import Input, Output
from proxtorch.cli._jobs import Jobs, Target
from proxtorch.cli._models import Weights, check_option, check_weights_input, load_as, refuse
from proxtorch.cli._noise import Sigma
from proxtorch.cli._pictures import KeepAlpha
from proxtorch.cli._progress import progress_bar, solver_callback
from proxtorch.cli._volume import Spacing, parse_spacing, spacing_of, volumes_of, weight_factor

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from proxtorch import NLTV, TotalVariation
    from proxtorch.cli._workpiece import Workpiece

_MODELS = ("tv", "tgv", "nltv", "learned")
# TGV's beta over its lam, as in its `for_noise`.
_BEND_OVER_JUMP = 2.5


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
    blur: Blur = None,
    boundary: Boundary = None,
    mask: Mask = None,
    data_term: Annotated[
        str | None,
        typer.Option(
            help="For tv and tgv, the noise: gaussian, poisson, or l1 for impulses.",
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
    volume: Annotated[
        bool, typer.Option("--volume", help="For tv and tgv: solve a stack as one volume.")
    ] = False,
    spacing: Annotated[
        str | None,
        typer.Option(help="For --volume: a voxel's size as Z,Y,X.", show_default="the file's"),
    ] = None,
    keep_alpha: KeepAlpha = False,
    device: Device = None,
) -> None:
    """Denoise, deblur or fill in an image."""
    check_option("--model", model, _MODELS)
    if weights is not None or model == "learned":
        options = {"lam": lam, "data_term": data_term, "penalty": penalty}
        refuse("does not go with learned or saved weights", **options)
    if not volume:
        refuse("needs --volume", spacing=spacing)
    elif model in (None, "tv", "tgv"):
        refuse("does not go with --volume", blur=blur)
    else:
        raise ValueError("--volume needs --model tv or tgv")
    if weights is not None:
        refuse("does not go with --weights", spacing=spacing)
    check_weights_input(weights)
    sides = None if spacing is None else parse_spacing(spacing)
    blurring = Blurring(blur, boundary)
    jobs = Jobs([source, mask], [Target(output)], [weights, blurring.file])
    place = choose_device(device)
    from proxtorch.cli._networks import restore_by_network
    from proxtorch.cli._workpiece import Workpiece

    recipe = _Recipe(model or "tv", lam, sigma, data_term, penalty, blurring.options(model))
    shipped = cache(lambda name: _saved_model(name, "learned", place))
    saved = None if weights is None else _saved_model(weights, model, place)
    is_network = model == "learned" or hasattr(saved, "channels")
    is_prior = hasattr(saved, "behind") or (saved is None and model == "learned")
    if saved is not None and not is_prior:
        refuse("does not go with these weights; tune them with it", blur=blur)
    if is_network:
        refuse("is not for a learned model", iterations=iterations, volume=volume or None)
        if not is_prior:
            refuse("is not for a learned denoiser; use a prior", mask=mask)
    elif saved is None:
        recipe.check()
    else:
        refuse("does not go with these weights", sigma=sigma)
        if volume != (getattr(saved, "dims", 2) == 3):
            kind = "images, so leave out" if volume else "volumes, so pass"
            raise ValueError(f"--weights {weights} is for {kind} --volume")

    def work(pictures: list[Any], paths: list[Path]) -> None:
        (picture, holes), (path,) = pictures, paths
        known, report = known_pixels(holes, picture, volume), ""
        piece = Workpiece(picture, known, is_blurred=blur is not None or _is_blurred(saved))
        if is_network:
            name = "prior-gray" if piece.stack.shape[1] == 1 else "prior-color"
            restore_by_network(piece, saved or shipped(name), sigma, recipe.blurring, place)
        else:
            layer = saved or recipe.prepare(piece, spacing_of(picture, sides) if volume else None)
            piece.lift_for(layer)
            if iterations is not None:
                layer.iterations = iterations
            steps = _solve(piece, layer.to(place), volume, place)
            used = f"lam = {piece.weight_of(layer, 'lam'):.4g}, " if hasattr(layer, "lam") else ""
            report = f": {used}{steps} steps"
        picture.write_result(path, piece.result(), keep_alpha)
        print(f"wrote {path}{report}")

    jobs.run(work)


@dataclass(frozen=True)
class _Recipe:
    """The options that make a new layer for each picture."""

    model: str
    lam: float | None
    sigma: float | None
    data_term: str | None
    penalty: str | None
    blurring: dict[str, Any]

    def check(self) -> None:
        """A bad option is one error, and not one for each file."""
        if self.model != "nltv":
            refuse("needs --model nltv", penalty=self.penalty)
        elif self.data_term not in (None, "gaussian"):
            raise ValueError("--data-term needs --model tv or tgv; nltv is for Gaussian noise")
        self._layer(0.1, 1.0, None)

    def prepare(self, piece: "Workpiece", spacing: Spacing | None) -> "NLTV | TotalVariation":
        """Takes the picture to the units that suit the layer, and makes that."""
        term, is_chosen, noise = self.data_term or "gaussian", self.lam is None, 0.0
        if is_chosen:
            piece.normalise(term)
        if self.model == "nltv" or (is_chosen and term != "l1"):
            noise = piece.noise_level(self.sigma, may_stabilise=is_chosen and term == "gaussian")
        return self._layer(noise, piece.stack.mean().item(), spacing)

    def _layer(self, noise: float, mean: float, spacing: Spacing | None) -> "NLTV | TotalVariation":
        from proxtorch import NLTV, TGV, TotalVariation

        options, term = dict(self.blurring), self.data_term or "gaussian"
        if self.model == "nltv":
            options |= {} if self.lam is None else {"lam": self.lam}
            return NLTV.for_noise(noise, penalty=self.penalty or "kl", **options)
        kind = TGV if self.model == "tgv" else TotalVariation
        if term == "l1":
            lam = 0.1 if self.blurring else 0.7
        else:
            lam = kind.for_noise(noise, **options).lam.item()
            # Near z, the Poisson term is the Gaussian one divided by z.
            lam /= max(mean, 1e-3) if term == "poisson" else 1
        if spacing is not None:
            lam, options = lam * weight_factor(spacing), {"dims": 3, "spacing": spacing}
        lam = lam if self.lam is None else self.lam
        if kind is TGV:
            options["beta"] = _BEND_OVER_JUMP * lam
        return kind(lam, scale_by_channels=True, data_term=term, **options)


def _solve(
    piece: "Workpiece", layer: "NLTV | TotalVariation", is_volume: bool, device: "torch.device"
) -> int:
    """The most steps that a slice or a volume took."""

    def parts(stack: "Tensor") -> list["Tensor"]:
        return volumes_of(stack, piece.picture) if is_volume else list(stack.split(1))

    images, steps = parts(piece.ready()), 0
    masks = None if piece.known is None else parts(piece.known)
    with progress_bar("restoring") as show:
        for k, image in enumerate(images):
            mask = None if masks is None else masks[k].to(device)
            callback = solver_callback(layer, show, k, len(images))
            result = layer.solve(image.to(device), mask=mask, callback=callback)
            image.copy_(result.x)
            steps = max(steps, int(result.iterations))
    return steps


def _saved_model(source: Path | str, model: str | None, device: "torch.device") -> Any:
    from proxtorch import NLTV, TGV, TotalVariation
    from unrolled import LearnedDenoiser, LearnedNLTV, LearnedPrior

    kinds: dict[str | None, tuple[type, ...]] = {
        "tv": (TotalVariation,),
        "tgv": (TGV,),
        "nltv": (NLTV, LearnedNLTV),
        "learned": (LearnedDenoiser, LearnedPrior, LearnedNLTV),
        None: (TotalVariation, TGV, NLTV, LearnedDenoiser, LearnedPrior, LearnedNLTV),
    }
    return load_as(source, device, *kinds[model])


def _is_blurred(saved: object) -> bool:
    """Whether it is a prior that was saved with a blur."""
    return hasattr(saved, "behind") and getattr(saved, "operator", None) is not None
