"""NLTV's weights from a noise level, by the laws that `benchmarks/fit_nltv.py` fits."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from proxtorch._checks.arguments import NONNEGATIVE, Number, check_choice
from proxtorch._runtime.context import is_readable
from proxtorch._runtime.warnings import warn
from proxtorch._tensors.batch import lead
from proxtorch.functional._operator import as_per_sample
from proxtorch.linops import Convolution
from proxtorch.models._noise import Law, has_operator, median_detail
from proxtorch.models._restoration.observation import Observation

# Each pair (a, p) means a·(σ/0.1)^p; the first is for denoising, and the second behind a blur.
_LAWS = {
    "guide": ((0.0551, 1.36), (0.0236, 1.80)),
    "bandwidth": ((0.0306, 0.84), (0.0289, 0.28)),
    "kl": ((7.44, -0.33), (3.17, 0.90)),
    "squared": ((4.87, -0.21), (1.8, 0.88)),
    "l2": ((0.212, 0.81), (0.0676, 1.39)),
    "linf": ((4.24, 0.45), (0.95, 1.55)),
}
# The same for the cosine prefilter's threshold, from a coarse grid on training crops.
_COSINE_LAW = 0.22, 1.3
# Half an 8-bit level.
_LEAST_NOISE = 0.002
_NEGLIGIBLE = 0.01
_BLACK, _MID_GREY = 0.05, 0.5


def weight_law(penalty: str, is_blurred: bool, equalize: bool) -> Law:
    """For a divergence it is that of KL."""
    scale, power = _LAWS.get(penalty, _LAWS["kl"])[is_blurred]
    is_quadratic = penalty == "squared" or (equalize and penalty not in ("l2", "linf"))
    return Law(scale, power, 0 if is_quadratic else 1, _LEAST_NOISE)


def weight(sigma: float, options: dict[str, Any]) -> float:
    penalty, alpha = options.get("penalty", "kl"), options.get("alpha") or 0.2
    # Near p = q every divergence is φ″(1) times KL.
    bends = {"kl": 1, "jeffreys": 2, "hellinger": 0.5, "chi2": 2, "i_alpha": alpha * (1 - alpha)}
    check_choice("penalty", penalty, [*bends, "squared", "l2", "linf"])
    equalize = options.get("equalize", True)
    lam = weight_law(penalty, has_operator(options), equalize).weight(sigma)
    if penalty not in bends:
        return lam
    return lam / (bends[penalty] or 1) * (1 if equalize else _MID_GREY)


def noise_level(seen: Observation, known: Number | None) -> Tensor:
    """(B,), as a share of the data's unit."""
    if known is not None:
        level = as_per_sample("sigma", (known, NONNEGATIVE), seen.z)
    elif min(seen.z.shape[2:]) < 2 or len(seen.z) == 0:
        level = seen.z.new_zeros(1)
    else:
        level = median_detail(seen.z, seen.known).nan_to_num(0)
    return (level / seen.unit.flatten()).clamp_min(_LEAST_NOISE)


def warn_if_negative(seen: Observation, penalty: str) -> None:
    """Where z goes further below 0 than the noise on a black ground would take it."""
    is_an_image = seen.operator is None or isinstance(seen.operator, Convolution)
    if not (is_an_image and is_readable(seen.z) and min(seen.z.shape[2:]) > 1):
        return
    z = seen.filled.detach()
    if len(z) == 0 or z.min() >= 0:
        return
    excess = (-z).relu().flatten(1).mean(1) - median_detail(seen.z.detach(), seen.known)
    if (excess > _NEGLIGIBLE * z.abs().flatten(1).mean(1)).any():
        warn(
            f"penalty {penalty!r} keeps the result non-negative, so z's negative values become 0; "
            "add an offset to z, or use penalty='l2'"
        )


def equalizer(seen: Observation, penalty: str) -> Number:
    """A divergence is about (p − q)²/p, so it smooths dark regions far more than bright ones."""
    image = seen.start
    if penalty in ("squared", "l2", "linf"):
        return image.shape[1] ** {"squared": 0, "l2": 0.5, "linf": 1}[penalty]
    nearby = avg_pool2d(pad(image.mean(1, keepdim=True), [1] * 4, mode="replicate"), 3, 1)
    return nearby.relu() + _BLACK * seen.unit * seen.stretch


def guide_weight(seen: Observation, noise: Tensor) -> Tensor:
    lam = _apply(_LAWS["guide"][seen.operator is not None], noise) * math.sqrt(seen.start.shape[1])
    return lam * (seen.unit / seen.stretch).flatten()


def cosine_threshold(seen: Observation, noise: Tensor) -> Tensor:
    return lead(_apply(_COSINE_LAW, noise), seen.z) * seen.unit


def guide_steps(seen: Observation) -> int:
    return 20 if seen.is_denoising else 60


def bandwidth(seen: Observation, noise: Tensor) -> Tensor:
    """With missing pixels too, the guide's errors are not the noise's alone."""
    width = _apply(_LAWS["bandwidth"][not seen.is_denoising], noise)
    return width * (seen.unit * seen.stretch).flatten()


def _apply(law: tuple[float, float], noise: Tensor) -> Tensor:
    return law[0] * (noise / 0.1) ** law[1]
