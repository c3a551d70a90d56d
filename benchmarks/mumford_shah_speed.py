"""The fused SL-PAM step against the same iteration in eager and compiled PyTorch."""

from collections.abc import Callable
from functools import partial

import torch
from _eager import differences, divergence, with_backward
from _images import photograph
from _options import run_parts
from _tables import publish
from _timing import median_seconds
from torch import Tensor

from proxtorch import MumfordShah

STEPS, LAM, BETA, EPS = 100, 0.02, 2.0, 0.2


def plain_step(u: Tensor, e: Tensor, z: Tensor, lam: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    c = 10 * beta + 1e-3
    d = 1e-3 * c
    u = (c * u + divergence(2 * beta * (1 - e) ** 2 * differences(u)) + z) / (c + 1)
    pull = 2 * beta * (differences(u) ** 2).sum(dim=1, keepdim=True)
    x, gamma = (pull + d * e) / (pull + d), lam / (pull + d)
    e = torch.minimum(x - gamma, (x / (1 + gamma / (2 * EPS))).clamp(min=4 * EPS)).clamp(min=0)
    return u, e


def iterate(step: Callable[..., tuple[Tensor, Tensor]], z: Tensor, *weights: Tensor) -> Tensor:
    u, e = z.clone(), z.new_zeros(len(z), 1, 2, *z.shape[2:], requires_grad=z.requires_grad)
    for _ in range(STEPS):
        u, e = step(u, e, z, *weights)
    return u


def fused(z: Tensor, lam: Tensor, beta: Tensor) -> Tensor:
    return MumfordShah(LAM, BETA, eps=EPS, iterations=STEPS)(z, lam=lam, beta=beta)


def main() -> None:
    clean = photograph("astronaut")
    inputs = clean + 0.1 * torch.randn_like(clean), torch.tensor(LAM), torch.tensor(BETA)
    rivals = {
        "eager PyTorch": partial(iterate, plain_step),
        "`torch.compile`": partial(iterate, torch.compile(plain_step)),
        "proxtorch": fused,
    }
    difference = (rivals["eager PyTorch"](*inputs) - fused(*inputs)).square().mean().sqrt()
    assert difference < 1e-4, f"the rivals compute different things: {difference:.1e} RMS"
    forward = median_seconds({name: partial(f, *inputs) for name, f in rivals.items()}, 11)
    both = median_seconds({name: partial(with_backward, f, *inputs) for name, f in rivals.items()})

    def cells(times: dict[str, float], name: str) -> list[str]:
        return [f"{1e3 * times[name] / STEPS:.2f}", f"{times['eager PyTorch'] / times[name]:.1f}×"]

    publish(
        "mumford-shah-speed",
        ["", "forward, ms a step", "speed-up", "forward and backward, ms a step", "speed-up"],
        ([name, *cells(forward, name), *cells(both, name)] for name in rivals),
    )


if __name__ == "__main__":
    run_parts(main)
