"""The convolutional stack that the networks share."""

from collections.abc import Sequence

from torch import Tensor, nn


def dilated_stack(inputs: int, width: int, outputs: int, dilations: Sequence[int]) -> nn.Sequential:
    """3×3 convolutions with a ReLU between each two. It keeps an image's size."""
    sizes = [inputs, *[width] * (len(dilations) - 1), outputs]
    layers: list[nn.Module] = []
    for before, after, dilation in zip(sizes, sizes[1:], dilations, strict=False):
        convolution = nn.Conv2d(before, after, 3, padding=dilation, dilation=dilation)
        nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
        layers += [convolution, nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


def silenced(stack: nn.Sequential) -> nn.Sequential:
    """With an output of zero, so that a model starts as its classical layer."""
    for parameter in stack[-1].parameters():
        nn.init.zeros_(parameter)
    return stack


def bounded(x: Tensor, limit: float) -> Tensor:
    """About x near zero, and never beyond ±limit."""
    return limit * (x / limit).tanh()
