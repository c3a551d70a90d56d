"""Fit the power laws behind `for_noise`, on training images only.

Each weight is a·(σ/0.1)^p; the mean PSNR over grey and colour crops and three noise levels is
maximised by Nelder-Mead. Name the models to fit as arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from _images import dataset, gaussian_kernel, training_views, with_noise
from _options import chosen
from scipy.optimize import minimize
from torch import Tensor, nn

from proxtorch import TGV, MumfordShah, TotalVariation
from proxtorch.linops import Convolution, Identity
from proxtorch.metrics import psnr

BLUR = gaussian_kernel(7, 1.2)


class Model(NamedTuple):
    #: From the weights to the layer.
    build: Callable[..., nn.Module]
    #: A first guess of each (a, p).
    guess: list[tuple[float, float]]
    blurred: bool = False


MODELS = {
    penalty: Model(
        partial(MumfordShah, penalty=penalty, iterations=300), [(0.015, 2.2), (1.3, 0.5)]
    )
    for penalty in ("quadratic_l1", "l1", "l0", "ambrosio_tortorelli")
}
TV = partial(TotalVariation, scale_by_channels=True, iterations=100)
MODELS["tv"] = Model(TV, [(0.07, 1.3)])
MODELS["tv-blur"] = Model(partial(TV, blur=BLUR), [(0.03, 1.6)], blurred=True)


def tgv(lam: float, **options: Tensor) -> TGV:
    """Photographs hardly care about beta, so it has the ratio that suits planes."""
    return TGV(lam, 2.5 * lam, scale_by_channels=True, iterations=100, **options)


MODELS["tgv"] = Model(tgv, [(0.072, 1.25)])
MODELS["tgv-blur"] = Model(partial(tgv, blur=BLUR), [(0.036, 1.6)], blurred=True)


def fit(name: str) -> None:
    build, guess, blurred = MODELS[name]
    sigmas = [level / 255 for level in ((2, 8, 20) if blurred else (10, 25, 50))]
    degrade = Convolution(BLUR) if blurred else Identity()
    grey = torch.cat(dataset("train400")[::20])[..., 26:154, 26:154]
    colour = torch.cat([view[..., 100:228, 150:278] for view in training_views()])
    pairs = [(s, with_noise(degrade(x), s), x) for s in sigmas for x in (grey, colour)]

    def loss(point: np.ndarray) -> float:
        laws = point.reshape(-1, 2)
        layers = {s: build(*(np.exp(a) * (s / 0.1) ** p for a, p in laws)) for s in sigmas}
        return -np.mean([psnr(layers[s](noisy), clean).mean().item() for s, noisy, clean in pairs])

    start = np.ravel([(np.log(a), p) for a, p in guess])
    simplex = np.vstack([start, start + 0.4 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.003}
    best = minimize(loss, start, method="Nelder-Mead", options=options)
    laws = ", ".join(f"({np.exp(a):.3g}, {p:.2f})" for a, p in best.x.reshape(-1, 2))
    print(f"{name}: {laws}, {-best.fun:.2f} dB", flush=True)


if __name__ == "__main__":
    for model in chosen(list(MODELS)):
        fit(model)
