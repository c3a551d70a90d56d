"""`proxtorch tune`."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._degradation import Blur, Blurring, Boundary, Mask, known_pixels
from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._models import WeightsOutput, check_option, check_weights_output, refuse
from proxtorch.cli._noise import Sigma
from proxtorch.cli._pairs import TruthScale, as_truth, as_views, check_size, search_range
from proxtorch.cli._pictures import Picture
from proxtorch.cli._progress import progress_bar

if TYPE_CHECKING:
    from torch import nn

_MODELS = ("mumford-shah", "tv", "tgv", "nltv")
# A search's length is not known ahead, so each trial fills this share of what is left of the bar.
_SHARE_A_TRIAL = 0.1


def tune(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A noisy image, or a left view.")],
    output: WeightsOutput,
    right: Annotated[
        Path | None, typer.Argument(metavar="[RIGHT]", help="The right view, to tune for stereo.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help=", ".join(_MODELS) + ".", show_default=_MODELS[0])
    ] = None,
    clean: Annotated[
        Path | None, typer.Option(help="The image without noise.", show_default="use SURE")
    ] = None,
    contours: Annotated[
        Path | None, typer.Option(help="For mumford-shah: an image of the wanted contours.")
    ] = None,
    sigma: Sigma = None,
    blur: Blur = None,
    boundary: Boundary = None,
    mask: Mask = None,
    penalty: Annotated[str | None, typer.Option(help="As for smooth or restore.")] = None,
    iterations: Annotated[
        int | None, typer.Option(min=0, help="The layer's steps.", show_default="its default")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="For stereo: the true disparity.")] = None,
    truth_scale: TruthScale = None,
    max_disparity: Annotated[int | None, typer.Option(show_default="estimated")] = None,
    device: Device = None,
) -> None:
    """Find a layer's best weights, and save them for --weights."""
    blurring = Blurring(blur, boundary)
    check_weights_output(output, [source, right, clean, contours, truth, mask, blurring.file])
    if right is None:
        refuse(
            "needs a RIGHT view", truth=truth, truth_scale=truth_scale, max_disparity=max_disparity
        )
        layer, examples = _for_images(
            source, model, clean, contours, sigma, penalty, blurring, mask, device
        )
    else:
        others = {"clean": clean, "contours": contours, "sigma": sigma, "penalty": penalty}
        refuse("is not for a stereo pair", model=model, blur=blur, mask=mask, **others)
        layer, examples = _for_stereo(source, right, truth, truth_scale, max_disparity, device)
    import unrolled

    if iterations is not None:
        layer.iterations = iterations  # type: ignore[assignment]
    with progress_bar("tuning") as show:
        trials = count(1)
        tuned = unrolled.tune(
            layer, **examples, callback=lambda _: show(1 - (1 - _SHARE_A_TRIAL) ** next(trials))
        )
    unrolled.save(tuned, output)
    found = (f"{k} = {getattr(tuned, k).item():.4g}" for k in ("lam", "beta") if hasattr(tuned, k))
    print(f"wrote {output}: {', '.join(found)}")


def _for_images(
    source: Path,
    model: str | None,
    clean: Path | None,
    contours: Path | None,
    sigma: float | None,
    penalty: str | None,
    blurring: Blurring,
    mask: Path | None,
    device: str | None,
) -> tuple["nn.Module", dict[str, Any]]:
    check_option("--model", model := model or _MODELS[0], _MODELS)
    if model != "mumford-shah" or clean is not None:
        refuse("needs --model mumford-shah, and no --clean", contours=contours)
    if model in ("tv", "tgv"):
        refuse(f"is not for --model {model}", penalty=penalty)
    given, wanted = Picture(source), Picture(path) if (path := clean or contours) else None
    holes = None if mask is None else Picture(mask)
    place = choose_device(device)
    from proxtorch import NLTV, TGV, MumfordShah, TotalVariation
    from proxtorch.cli._workpiece import Workpiece
    from unrolled._training.files import as_contours

    given.make_single()
    known = known_pixels(holes, given)
    piece = Workpiece(given, known, is_blurred=bool(blurring.options(model)))
    level = piece.noise_level(sigma)
    kind: Any = (MumfordShah, TotalVariation, TGV, NLTV)[_MODELS.index(model)]
    options: dict[str, Any] = {"penalty": penalty} if penalty else {}
    options |= ({"tol": 1e-3} if kind is MumfordShah else {}) | blurring.options(model)
    layer = kind.for_noise(level, **options).to(place)
    shift = piece.lift_for(layer)
    noisy = piece.ready().to(place)
    examples: dict[str, Any] = {"noisy": noisy, "sigma": sigma}
    examples["mask"] = None if known is None else known.to(place)
    if wanted is not None:
        target = wanted.image(place)
        check_size(wanted.path, target, noisy, str(source))
        if clean is None:
            examples["contours"] = as_contours(target[0], wanted.path)[None]
        elif target.shape == noisy.shape:
            examples["clean"] = target + shift
        else:
            raise ValueError(f"{source} and {clean} must both be grey, or both in colour")
    return layer, examples


def _for_stereo(
    left: Path,
    right: Path,
    truth: Path | None,
    scale: float | None,
    high: int | None,
    device: str | None,
) -> tuple["nn.Module", dict[str, Any]]:
    if truth is None:
        raise ValueError("a stereo pair needs --truth; pass a clean image as --clean")
    *views, known = map(Picture, (left, right, truth))
    place = choose_device(device)
    from proxtorch import Disparity

    pair = as_views(views, place)
    examples = {"noisy": tuple(pair), "clean": as_truth(known, scale, pair[0])}
    low, high = search_range(pair[0], pair[1], None, high)
    return Disparity(high, min_disparity=low).to(place), examples
