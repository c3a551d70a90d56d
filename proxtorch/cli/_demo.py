"""`proxtorch demo`."""

from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._disparity import describe_errors
from proxtorch.cli._files import check_outputs
from proxtorch.cli._progress import progress_bar

if TYPE_CHECKING:
    from proxtorch._viz import Panel

_SIGMA = 0.1
_DESCENT_STEPS = 30
_MAX_DISPARITY = 63


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The figure.")] = Path("demo.png"),
) -> None:
    """Learn Mumford-Shah's weights on a noisy photograph, and match a stereo pair."""
    from proxtorch._viz import save_panels

    check_outputs([], [output])
    if find_spec("skimage") is None:
        raise ValueError("the demo's photographs need `pip install scikit-image`")
    save_panels(output, [_learn_to_denoise(), _match_a_pair()])
    print(f"wrote {output}")


def _learn_to_denoise() -> list["Panel"]:
    import torch
    from skimage.data import astronaut

    from proxtorch import MumfordShah
    from proxtorch._viz import Panel, with_contours
    from proxtorch.metrics import psnr
    from unrolled._tuning.descent import descend

    clean = torch.from_numpy(astronaut()).permute(2, 0, 1)[None].contiguous() / 255
    noisy = clean + _SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    layer = MumfordShah(lam=0.01, beta=0.5, iterations=30, learn=("lam", "beta"))

    def report(stage: str, image: torch.Tensor, weights: bool = True) -> str:
        quality = f"PSNR {psnr(image, clean).item():.2f} dB"
        detail = f"  (lam = {layer.lam:.4f}, beta = {layer.beta:.2f})" if weights else ""
        print(f"{stage + ':':<17}{quality}{detail}")
        return quality

    before = report("noisy input", noisy, weights=False)
    report("before learning", layer(noisy))
    with progress_bar("learning lam and beta") as show:
        trials = count()

        def loss() -> torch.Tensor:
            show(next(trials) / _DESCENT_STEPS)
            return -psnr(layer(noisy), clean).mean()

        descend([(layer, "lam"), (layer, "beta")], {}, loss, _DESCENT_STEPS, rate=0.3)
    with torch.no_grad():
        result = layer.solve(noisy)
    after = report("after learning", result.x)
    return [
        Panel(f"Noisy input, {before}", noisy[0]),
        Panel(f"Mumford–Shah with learned λ and β, {after}", result.x[0]),
        Panel("Contours", with_contours(result.x[0], result.edges[0])),
    ]


def _match_a_pair() -> list["Panel"]:
    import torch
    from skimage.data import stereo_motorcycle

    from proxtorch import Disparity
    from proxtorch._viz import Panel, in_colour

    *pair, measured = map(torch.from_numpy, stereo_motorcycle())
    left, right = (view.permute(2, 0, 1)[None].contiguous() / 255 for view in pair)
    truth = measured.where(measured.isfinite(), torch.nan)[None, None]
    found = Disparity(_MAX_DISPARITY)(left, right)
    print(f"{'stereo:':<17}{describe_errors(found, truth)}")
    return [
        Panel("Left view", left[0]),
        Panel("Disparity", in_colour(found[0], 0, _MAX_DISPARITY)),
        Panel("Ground truth", in_colour(truth[0], 0, _MAX_DISPARITY)),
    ]
