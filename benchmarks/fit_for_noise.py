"""Fit the power laws behind `for_noise`, on training images only.

Each weight is a·(σ/0.1)^p; the mean PSNR over grey and colour crops and three noise levels is
maximised by Nelder-Mead.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from _images import dataset, training_views, with_noise
from scipy.optimize import minimize
from torch import nn

from proxtorch import MumfordShah
from proxtorch.metrics import psnr

SIGMAS = (10 / 255, 25 / 255, 50 / 255)
# For each model: how to build it from its weights, and a first guess of each (a, p).
MODELS: dict[str, tuple[Callable[..., nn.Module], list[tuple[float, float]]]] = {
    penalty: (partial(MumfordShah, penalty=penalty, iterations=300), [(0.015, 2.2), (1.3, 0.5)])
    for penalty in ("quadratic_l1", "l1", "l0", "ambrosio_tortorelli")
}


def fit(name: str) -> None:
    build, guess = MODELS[name]
    grey = torch.cat(dataset("train400")[::20])[..., 26:154, 26:154]
    colour = torch.cat([view[..., 100:228, 150:278] for view in training_views()])
    pairs = [(s, with_noise(clean, s), clean) for s in SIGMAS for clean in (grey, colour)]

    def loss(point: np.ndarray) -> float:
        laws = point.reshape(-1, 2)
        layers = {s: build(*(np.exp(a) * (s / 0.1) ** p for a, p in laws)) for s in SIGMAS}
        return -np.mean([psnr(layers[s](noisy), clean).mean() for s, noisy, clean in pairs])

    start = np.ravel([(np.log(a), p) for a, p in guess])
    simplex = np.vstack([start, start + 0.4 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.003}
    best = minimize(loss, start, method="Nelder-Mead", options=options)
    laws = ", ".join(f"({np.exp(a):.3g}, {p:.2f})" for a, p in best.x.reshape(-1, 2))
    print(f"{name}: {laws}, {-best.fun:.2f} dB", flush=True)


if __name__ == "__main__":
    for model in sys.argv[1:] or MODELS:
        fit(model)
