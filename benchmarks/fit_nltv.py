"""Fit the power laws behind `NLTV`'s defaults, by gradient descent on crops of train400.

Each weight is a·(σ/0.1)^p. KL's weight is fitted together with the graph's two, which then stay
fixed for the other penalties.
"""

import torch
from _images import dataset, gaussian_kernel, with_noise
from torch import Tensor

from proxtorch import NLTV, PatchSimilarity, TotalVariation
from proxtorch.linops import Convolution
from proxtorch.metrics import psnr

GUESSES = {
    "guide": ((0.055, 1.3), (0.03, 1.5)),
    "bandwidth": ((0.028, 0.8), (0.03, 0.4)),
    "kl": ((10.0, 0.6), (3.0, 1.3)),
    "squared": ((5.5, 0.6), (1.5, 1.3)),
    "l2": ((0.2, 1.2), (0.08, 1.5)),
    "linf": ((2.0, 1.2), (0.8, 1.5)),
}


def fit(blurred: bool) -> None:
    clean = torch.cat(dataset("train400")[::17])[..., 50:130, 50:130]
    sigmas = torch.tensor((2, 8, 20) if blurred else (10, 25, 50)).repeat(len(clean) // 3) / 255
    blur = gaussian_kernel(7, 1.2) if blurred else None
    z = with_noise(Convolution(blur)(clean) if blurred else clean, sigmas[:, None, None, None])
    laws = {name: torch.tensor(guesses[blurred]) for name, guesses in GUESSES.items()}
    laws = {name: torch.stack([a.log(), p]) for name, (a, p) in laws.items()}

    def weight(name: str) -> Tensor:
        return laws[name][0].exp() * (sigmas / 0.1) ** laws[name][1]

    for penalty in ("kl", "squared", "l2", "linf"):
        names = ("guide", "bandwidth", "kl") if penalty == "kl" else (penalty,)
        free = [laws[name].requires_grad_() for name in names]
        optimizer = torch.optim.Adam(free, lr=0.2, betas=(0.6, 0.9))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20, 0.02)
        layer = NLTV(1, penalty, equalize=True, blur=blur, iterations=50 if blurred else 30)
        for _ in range(20):
            guide = TotalVariation(weight("guide"), blur=blur, iterations=60 if blurred else 20)(z)
            graph = PatchSimilarity()(guide, bandwidth=weight("bandwidth"))
            quality = psnr(layer(z, graph=graph, lam=weight(penalty)), clean).mean()
            optimizer.zero_grad()
            (-quality).backward()
            optimizer.step()
            schedule.step()
        for name in names:
            a, p = laws[name].requires_grad_(False)
            print(f"{name}, {blurred=}: ({a.exp():.3g}, {p:.2f}), {quality:.2f} dB", flush=True)


if __name__ == "__main__":
    fit(blurred=False)
    fit(blurred=True)
