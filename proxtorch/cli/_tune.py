"""`proxtorch tune`."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from proxtorch.cli._files import Sigma, check_outputs, noise_level, read_input
from proxtorch.cli._models import WeightsOutput, check_weights_name, refuse
from proxtorch.cli._pairs import TruthScale, check_size, read_truth, read_views, search_range
from proxtorch.cli._progress import progress_bar

if TYPE_CHECKING:
    from torch import nn

_MODELS = ("mumford-shah", "tv", "nltv")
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
    penalty: Annotated[str | None, typer.Option(help="As for smooth or restore.")] = None,
    iterations: Annotated[
        int | None, typer.Option(min=0, help="The layer's steps.", show_default="its default")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="For stereo: the true disparity.")] = None,
    truth_scale: TruthScale = None,
    max_disparity: Annotated[int | None, typer.Option(show_default="estimated")] = None,
) -> None:
    """Find a layer's best weights, and save them for --weights."""
    import unrolled

    check_weights_name(output)
    check_outputs([source, right, clean, contours, truth], [], output)
    if right is None:
        refuse(
            "needs a RIGHT view", truth=truth, truth_scale=truth_scale, max_disparity=max_disparity
        )
        layer, examples = _for_images(source, model, clean, contours, sigma, penalty)
    else:
        others = {"clean": clean, "contours": contours, "sigma": sigma, "penalty": penalty}
        refuse("is not for a stereo pair", model=model, **others)
        layer, examples = _for_stereo(source, right, truth, truth_scale, max_disparity)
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
) -> tuple["nn.Module", dict[str, Any]]:
    from proxtorch import NLTV, MumfordShah, TotalVariation
    from proxtorch._checks import check_choice
    from unrolled._training.files import read_contours

    check_choice("--model", model := model or _MODELS[0], _MODELS)
    if model != "mumford-shah" or clean is not None:
        refuse("needs --model mumford-shah, and no --clean", contours=contours)
    if model == "tv":
        refuse("is not for --model tv", penalty=penalty)
    noisy = read_input(source)[0]
    examples: dict[str, Any] = {"noisy": noisy, "sigma": sigma}
    if clean is not None:
        examples["clean"] = read_input(clean)[0]
        check_size(clean, examples["clean"], noisy, str(source))
        if examples["clean"].shape != noisy.shape:
            raise ValueError(f"{source} and {clean} must both be grey, or both in colour")
    if contours is not None:
        examples["contours"] = read_contours(contours)[None]
        check_size(contours, examples["contours"], noisy, str(source))
    kind: Any = (MumfordShah, TotalVariation, NLTV)[_MODELS.index(model)]
    options = {"penalty": penalty} if penalty else {}
    options |= {"tol": 1e-3} if kind is MumfordShah else {}  # type: ignore[dict-item]
    return kind.for_noise(noise_level(noisy, sigma), **options), examples


def _for_stereo(
    left: Path, right: Path, truth: Path | None, scale: float | None, high: int | None
) -> tuple["nn.Module", dict[str, Any]]:
    from proxtorch import Disparity

    if truth is None:
        raise ValueError("a stereo pair needs --truth; pass a clean image as --clean")
    pair = read_views([left, right])
    clean, (low, high) = (
        read_truth(truth, scale, pair[0]),
        search_range(pair[0], pair[1], None, high),
    )
    return Disparity(high, min_disparity=low), {"noisy": tuple(pair), "clean": clean}
