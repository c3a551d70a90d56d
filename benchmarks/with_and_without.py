"""A small network that undoes a camera's shake, trained with a layer before it and without."""

from statistics import fmean

import torch
from _images import dataset, shake_kernel, with_noise
from _tables import publish
from torch import Tensor, nn
from torchvision.transforms import v2

from proxtorch import TotalVariation, linops
from proxtorch.metrics import psnr

BATCH, CROP, NOISE = 4, 80, 0.01
KERNEL, UNSEEN = shake_kernel(1), shake_kernel(5)


class Network(nn.Sequential):
    """It sees 35×35 pixels, which is nearly twice the blur's size, and corrects its input."""

    def __init__(self, width: int = 24) -> None:
        super().__init__(nn.Conv2d(1, width, 3, padding=1))
        for dilation in (1, 2, 4, 5, 3):
            self.extend(
                [nn.ReLU(), nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)]
            )
        self.extend([nn.ReLU(), nn.Conv2d(width, 1, 3, padding=1)])

    def forward(self, z: Tensor) -> Tensor:
        return z + super().forward(4 * z - 2) / 4


def layer(kernel: Tensor) -> nn.Module:
    return TotalVariation(0.002, blur=kernel, boundary="unknown", iterations=30, learn=["lam"])


def shaken(clean: Tensor, kernel: Tensor) -> Tensor:
    return linops.Convolution(kernel, boundary="unknown")(clean)


def in_frame(clean: Tensor, blurred: Tensor) -> Tensor:
    return v2.functional.center_crop(clean, list(blurred.shape[2:]))


def train(model: nn.Module, images: list[Tensor], steps: int) -> None:
    torch.manual_seed(1)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, steps, pct_start=0.1)
    for _ in range(steps):
        chosen = torch.randint(len(images), (BATCH,)).tolist()
        clean = torch.cat([v2.RandomCrop(CROP)(images[k]) for k in chosen])
        blurred = shaken(clean, KERNEL)
        restored = model(blurred + NOISE * torch.randn_like(blurred))
        optimizer.zero_grad()
        (restored - in_frame(clean, blurred)).square().mean().sqrt().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def score(model: nn.Module, kernel: Tensor) -> str:
    pairs = ((x, with_noise(shaken(x, kernel), NOISE)) for x in dataset("set12"))
    return f"{fmean(psnr(model(z), in_frame(clean, z)).item() for clean, z in pairs):.2f}"


if __name__ == "__main__":
    # The network alone has more steps, as each takes about a quarter of the time.
    makers = {
        "the network alone": (lambda _: Network(), 2000),
        "the layer alone": (layer, 200),
        "the layer, then the network": (lambda blur: nn.Sequential(layer(blur), Network()), 500),
    }
    rows = [["blurred", "", "", score(nn.Identity(), KERNEL), score(nn.Identity(), UNSEEN)]]
    for name, (make, steps) in makers.items():
        torch.manual_seed(0)
        train(model := make(KERNEL), dataset("train400"), steps)
        learned, moved = nn.utils.parameters_to_vector(model.parameters()), make(UNSEEN)
        nn.utils.vector_to_parameters(learned, moved.parameters())
        rows.append([name, len(learned), steps, score(model, KERNEL), score(moved, UNSEEN)])
    header = ["PSNR, dB", "parameters", "training steps", "the shake of training", "another shake"]
    publish("with-and-without", header, rows)
