"""What a call costs on the small tensors and narrow maps inside a network."""

from collections.abc import Callable
from functools import partial

import torch
from _eager import with_backward
from _options import run_parts
from _tables import publish
from _timing import median_seconds
from torch import Tensor
from torch.nn.functional import conv2d, softshrink

from proxtorch import TotalVariation, linops, solvers, terms
from proxtorch.functional import prox_huber, prox_l1

Work = Callable[[], object]


def repeated(work: Work, times: int) -> Work:
    return lambda: [work() for _ in range(times)][-1]


def lasso() -> tuple[Work, Work]:
    matrix, z, lam = torch.randn(50, 100) / 50**0.5, torch.randn(64, 50), 0.1
    step = 1 / torch.linalg.matrix_norm(matrix, 2).item() ** 2
    objective = terms.SquaredError(terms.INPUT) @ linops.Matrix(matrix) + terms.L1(lam)
    layer, start = solvers.ForwardBackward(objective, step=step, iterations=100), z @ matrix

    def by_hand() -> Tensor:
        x = start
        for _ in range(100):
            x = softshrink(x - step * ((x @ matrix.T - z) @ matrix), step * lam)
        return x

    torch.testing.assert_close(layer(z, start=start), by_hand(), rtol=0, atol=1e-3)
    return partial(layer, z, start=start), by_hand


def narrow_maps(layout: torch.memory_format) -> tuple[Work, Work]:
    maps = torch.rand(32, 64, 32, 32).contiguous(memory_format=layout)
    layer = TotalVariation(0.1, couple_channels=False, iterations=10)
    return (
        partial(with_backward, lambda x, lam: layer(x, lam=lam), maps, torch.tensor(0.1)),
        partial(with_backward, partial(conv2d, padding=1), maps, torch.rand(64, 64, 3, 3)),
    )


def calls() -> None:
    small, large = torch.randn(32, 10), torch.randn(2048, 1024)
    tv = "ten TV steps with separate channels on 32×64×32×32, both passes"
    races = {
        ("`prox_l1` on 32×10", "`softshrink`", 200): (
            partial(prox_l1, small, 0.5),
            partial(softshrink, small, 0.5),
        ),
        ("`prox_huber` on 32×10", "`softshrink`", 200): (
            partial(prox_huber, small, 0.5, 1.0),
            partial(softshrink, small, 0.5),
        ),
        ("`prox_l1` on 2048×1024", "`softshrink`", 1): (
            partial(prox_l1, large, 0.5),
            partial(softshrink, large, 0.5),
        ),
        ("100 `ForwardBackward` steps of a 50×100 lasso, batch 64", "ISTA by hand", 1): lasso(),
        (tv, "a 3×3 convolution", 1): narrow_maps(torch.contiguous_format),
        ("the same, `channels_last`", "a 3×3 convolution", 1): narrow_maps(torch.channels_last),
    }
    rows = []
    for (name, peer, count), works in races.items():
        rivals = {who: repeated(work, count) for who, work in zip((name, peer), works, strict=True)}
        times = median_seconds(rivals, 15)
        ratio = times[name] / times[peer]
        rows.append([name, peer, f"{1e3 * times[name] / count:.3g}", f"{ratio:.1f}×"])
    publish("layer-calls", ["work", "against", "ms", "ratio"], rows)


if __name__ == "__main__":
    run_parts(calls)
