"""`proxtorch demo`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._device import Device, choose_device
from proxtorch.cli._disparity import describe_errors
from proxtorch.cli._files import Claims
from proxtorch.cli._progress import progress_bar

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from proxtorch import MumfordShah
    from proxtorch.cli._figures import Panel

_SIGMA, _ITERATIONS = 0.1, 30
_DESCENT_STEPS, _FIRST_STEP = 8, 0.5
# The weights are learned on a square of this side from each cell of a grid over the photograph.
_PATCH, _CELL = 32, 128
_MAX_DISPARITY = 63
_FIGURES = ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".pdf", ".svg"


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The figure.")] = Path("demo.png"),
    device: Device = None,
) -> None:
    """Learn to denoise a photograph, and match a stereo pair."""
    if output.suffix.lower() not in _FIGURES:
        raise ValueError(
            f"cannot write {output}: its name must end in one of {', '.join(_FIGURES)}"
        )
    Claims([]).add_output(output)
    # Importing scikit-image to read its files would take seconds.
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise ValueError("the demo's photographs need `pip install scikit-image`")
    data, place = Path(package.origin).parent / "data", choose_device(device)
    from proxtorch.cli._figures import save_panels

    save_panels(output, [_learn_to_denoise(data, place), _match_a_pair(data, place)])
    print(f"wrote {output}")


def _learn_to_denoise(data: Path, device: "torch.device") -> list["Panel"]:
    import torch

    from proxtorch import MumfordShah
    from proxtorch.cli._figures import Panel, with_contours
    from proxtorch.io import read_image
    from proxtorch.metrics import psnr

    clean = read_image(data / "astronaut.png")[None].to(device)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    noisy = clean + _SIGMA * noise.to(device)
    layer = MumfordShah(lam=0.01, beta=0.5, iterations=_ITERATIONS, learn=("lam", "beta")).to(
        device
    )

    def report(stage: str, image: torch.Tensor, weights: bool = True) -> str:
        quality = f"PSNR {psnr(image, clean).item():.2f} dB"
        detail = f"  (lam = {layer.lam:.4f}, beta = {layer.beta:.2f})" if weights else ""
        print(f"{stage + ':':<17}{quality}{detail}")
        return quality

    before = report("noisy input", noisy, weights=False)
    with torch.no_grad():
        report("before learning", layer(noisy))
    _descend(layer, _patches(noisy), _patches(clean))
    with torch.no_grad():
        result = layer.solve(noisy)
    after = report("after learning", result.x)
    return [
        Panel(f"Noisy input, {before}", noisy[0]),
        Panel(f"Mumford–Shah with learned λ and β, {after}", result.x[0]),
        Panel("Contours", with_contours(result.x[0], result.edges[0])),
    ]


def _patches(image: "Tensor") -> "Tensor":
    inner = image[0, :, (_CELL - _PATCH) // 2 :, (_CELL - _PATCH) // 2 :]
    return inner.unfold(1, _PATCH, _CELL).unfold(2, _PATCH, _CELL).flatten(1, 2).transpose(0, 1)


def _descend(layer: "MumfordShah", noisy: "Tensor", clean: "Tensor") -> None:
    """Each weight steps against its gradient's sign, and half as far whenever that turns.

    Most users run this once, so it is made for a first run. Compiling the backward kernel, or the
    import of `torch._dynamo` that an optimiser or a checkpoint brings, would each take longer than
    the whole descent. So it takes the plain path, one step a call, which needs no checkpoint.
    """
    import torch

    from proxtorch import MumfordShah, backend

    step, logs = MumfordShah(1.0, 1.0, iterations=1), list(layer.parameters())
    sizes, last = noisy.new_full((len(logs),), _FIRST_STEP), noisy.new_zeros(len(logs))
    with progress_bar("learning lam and beta") as show, backend("torch"):
        for done in range(_DESCENT_STEPS):
            state = None
            for _ in range(_ITERATIONS):
                result = step.solve(noisy, lam=layer.lam, beta=layer.beta, init=state)
                state = result.state
            loss = (result.x - clean).square().mean()
            signs = torch.cat(torch.autograd.grad(loss, logs)).sign()
            sizes, last = torch.where(signs * last < 0, sizes / 2, sizes), signs
            for log, move in zip(logs, sizes * signs, strict=True):
                log.detach().sub_(move)
            show((done + 1) / _DESCENT_STEPS)


def _match_a_pair(data: Path, device: "torch.device") -> list["Panel"]:
    import numpy as np
    import torch

    from proxtorch import Disparity
    from proxtorch.cli._figures import Panel, in_colour
    from proxtorch.io import read_image

    left, right = (read_image(data / f"motorcycle_{side}.png")[None] for side in ("left", "right"))
    with np.load(data / "motorcycle_disp.npz") as archive:
        measured = torch.from_numpy(archive["arr_0"])
    truth = measured.where(measured.isfinite(), torch.nan)[None, None]
    found = Disparity(_MAX_DISPARITY).to(device)(left.to(device), right.to(device)).cpu()
    print(f"{'stereo:':<17}{describe_errors(found, truth)}")
    return [
        Panel("Left view", left[0]),
        Panel("Disparity", in_colour(found[0], 0, _MAX_DISPARITY)),
        Panel("Ground truth", in_colour(truth[0], 0, _MAX_DISPARITY)),
    ]
