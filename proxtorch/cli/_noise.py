"""`--sigma`, and the estimate that stands in for it."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from torch import Tensor

    from proxtorch.metrics import NoiseModel

Sigma = Annotated[
    float | None,
    typer.Option(
        min=0, help="The noise's standard deviation, on the scale 0 to 1.", show_default="estimated"
    ),
]
#: Half an 8-bit level, as a share of the range.
LEAST_NOISE = 0.5 / 255
_MOST_SLICES = 15
_TOO_FEW = "too few adjacent pixels to estimate the noise from; pass --sigma"


def find_noise(stack: "Tensor", known: "Tensor | None") -> "NoiseModel":
    """That of the median slice, or the slices would flicker. Blank ones say nothing about it."""
    import torch

    from proxtorch.metrics import measure_noise

    if min(stack.shape[2:]) < 2:
        raise ValueError(_TOO_FEW)
    rows = stack.flatten(1)
    slices = torch.where(rows.amax(1) > rows.amin(1))[0].tolist() or [0]
    models = [
        measure_noise(stack[k, None], None if known is None else known[k, None])
        for k in slices[:: len(slices) // (_MOST_SLICES + 1) + 1]
    ]
    models = [m for m in models if m.sigma > 0] or [m for m in models if m.sigma == 0]
    if not models:
        raise ValueError(_TOO_FEW)
    return sorted(models, key=lambda model: model.sigma.item())[(len(models) - 1) // 2]


def level_of_older_weights(stack: "Tensor") -> float:
    """What a denoiser without `real_noise` has always been given."""
    import torch

    from proxtorch.models._noise import median_detail

    if min(stack.shape[2:]) < 2:
        raise ValueError(_TOO_FEW)
    levels = torch.cat([median_detail(image) for image in stack.split(1)])
    level = max((levels[levels > 0] if levels.any() else levels).median().item(), LEAST_NOISE)
    print(_headline(level, 255))
    return level


def in_words(noise: "NoiseModel", level: float, unit: float, full_scale: int) -> str:
    """`level` is the one in use. Both are in this `unit` of the file's scale."""
    findings = []
    finest, _, coarsest = noise.spectrum[0].diagonal(dim1=1, dim2=2).mean(1).tolist()
    if coarsest > 1.5 * finest:
        deviation = _number(noise.deviation.item() * unit)
        findings.append(f"correlated between pixels, with a deviation of {deviation}")
    covariance = noise.covariance[0]
    if (channels := len(covariance)) > 1 and covariance.any():
        shared = (covariance.sum() / covariance.trace() - 1).item() / (channels - 1)
        findings += [f"correlated by {shared:.2f} between channels"] * (abs(shared) > 0.2)
    if (growth := noise.growth.item()) != 0:
        findings.append(f"{'growing' if growth > 0 else 'falling'} with brightness")
    return "; ".join([_headline(level * unit, full_scale), *findings])


def _headline(sigma: float, full_scale: int) -> str:
    counts = f" ({full_scale * sigma:.1f} of {full_scale})" if full_scale > 1 else ""
    return f"estimated noise: sigma = {_number(sigma)}{counts}"


def _number(x: float) -> str:
    return f"{x:.4f}" if 0.001 <= x < 1 else f"{x:.4g}"
