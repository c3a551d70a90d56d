"""Weights from a noise level, by the power laws that `benchmarks/fit_for_noise.py` fits."""

from typing import Any

from proxtorch._checks import NONNEGATIVE


def weights_for_noise(sigma: float, laws: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Each weight's law (a, p) gives a·(sigma/0.1)^p."""
    NONNEGATIVE.check("sigma", sigma)
    return {name: scale * (float(sigma) / 0.1) ** power for name, (scale, power) in laws.items()}


def has_operator(options: dict[str, Any]) -> bool:
    """Blur weakens the data term, so such a layer needs less regularisation."""
    return options.get("blur") is not None or options.get("operator") is not None
