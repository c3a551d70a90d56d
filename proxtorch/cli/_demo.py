"""`proxtorch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from proxtorch.cli._files import check_outputs
from proxtorch.cli._progress import progress_bar

_SIGMA = 0.1
_DESCENT_STEPS = 30


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The figure.")] = Path("demo.png"),
) -> None:
    """Add noise to a photograph, and learn Mumford-Shah's weights by gradient descent."""
    import torch

    from proxtorch import MumfordShah
    from proxtorch._viz import Panel, save_panels, with_contours
    from proxtorch.metrics import psnr
    from unrolled._descent import descend

    check_outputs([], [output])
    try:
        from skimage.data import astronaut
    except ImportError:
        raise ValueError("the demo's photograph needs `pip install scikit-image`") from None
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
        for step, _ in enumerate(descend(layer, noisy, clean, _DESCENT_STEPS), start=1):
            show(step / _DESCENT_STEPS)
    with torch.no_grad():
        result = layer.solve(noisy)
    after = report("after learning", result.x)
    panels = [
        Panel(f"Noisy input, {before}", noisy[0]),
        Panel(f"Mumford–Shah with learned λ and β, {after}", result.x[0]),
        Panel("Contours", with_contours(result.x[0], result.edges[0])),
    ]
    save_panels(output, panels)
    print(f"wrote {output}")
