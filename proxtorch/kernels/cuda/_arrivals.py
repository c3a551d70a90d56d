"""Summing over the edges that reach each pixel. They are sorted once, so it needs no atomics."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from proxtorch.compiler._trial import sampler
from proxtorch.kernels.cuda._launch import launch, trusts

_BLOCK = 128


class Arrivals:
    def __init__(self, neighbours: Tensor) -> None:
        """For (B or 1, K, H, W) neighbours."""
        self.neighbours, pixels = neighbours.contiguous(), neighbours.shape[2:].numel()
        ends, edges = self.neighbours.flatten(1).sort(stable=True)
        places = torch.arange(pixels + 1, device=ends.device, dtype=ends.dtype)
        self._starts = torch.searchsorted(ends, places.repeat(len(ends), 1))
        self._slots, self._origins = (edges // pixels).int(), (edges % pixels).int()

    def gather(self, values: Tensor, weights: Tensor, out: Tensor) -> None:
        """out = Σ weights·values: (B, C, K or 1, N) and (B or 1, K, N), to (B, C, N)."""
        if trusts("NLTV", "arrivals", values, lambda: _try(values)):
            self._launch(values, weights, out)
        else:
            out.copy_(self._plainly(values, weights))

    def _launch(self, values: Tensor, weights: Tensor, out: Tensor) -> None:
        (batch, channels, pixels), count = out.shape, self.neighbours.shape[1]
        values, weights = values.expand(-1, -1, count, -1), weights.expand(batch, count, pixels)
        graph = self._starts, self._slots, self._origins, int(len(self._starts) > 1)
        strides = *values.stride(), *weights.stride(), *out.stride()
        programs, sizes = batch * channels * triton.cdiv(pixels, _BLOCK), (channels, count, pixels)
        launch(_gather, programs, *graph, values, weights, out, *sizes, *strides, _BLOCK)

    def _plainly(self, values: Tensor, weights: Tensor) -> Tensor:
        flows = (values * weights[:, None]).detach()
        ends = self.neighbours.flatten(1).long()[:, None].expand(*flows.shape[:2], -1)
        return torch.zeros_like(flows[:, :, 0]).scatter_add_(2, ends, flows.flatten(2))


def _try(like: Tensor) -> Any:
    draw = sampler(like)
    arrivals = Arrivals((1000 * draw(2, 3, 7, 29) % 203).int())
    values, weights, out = draw(2, 2, 3, 203), draw(2, 3, 203), draw(2, 2, 203)
    arrivals._launch(values, weights, out)
    return [out], [arrivals._plainly(values, weights)]


@triton.jit(do_not_specialize=range(20))
def _gather(
    starts: tl.tensor,
    slots: tl.tensor,
    origins: tl.tensor,
    is_batched: tl.int64,
    x: tl.tensor,
    w: tl.tensor,
    out: tl.tensor,
    channels: tl.int64,
    count: tl.int64,
    pixels: tl.int64,
    x_b: tl.int64,
    x_c: tl.int64,
    x_k: tl.int64,
    x_n: tl.int64,
    w_b: tl.int64,
    w_k: tl.int64,
    w_n: tl.int64,
    out_b: tl.int64,
    out_c: tl.int64,
    out_n: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Each program writes its own pixels of `out`, which none reads."""
    job, blocks = tl.program_id(0).to(tl.int64), (pixels + BLOCK - 1) // BLOCK
    pixel = job % blocks * BLOCK + tl.arange(0, BLOCK)
    b, c, is_real = job // blocks // channels, job // blocks % channels, pixel < pixels
    own = starts + b * is_batched * (pixels + 1) + pixel
    first, stop = tl.load(own, mask=is_real, other=0), tl.load(own + 1, mask=is_real, other=0)
    edge, left = b * is_batched * count * pixels + first, stop - first
    summed = tl.zeros([BLOCK], out.dtype.element_ty)
    while tl.max(left) > 0:
        k = tl.load(slots + edge, mask=left > 0, other=0).to(tl.int64)
        n = tl.load(origins + edge, mask=left > 0, other=0).to(tl.int64)
        weight = tl.load(w + b * w_b + k * w_k + n * w_n, mask=left > 0, other=0.0)
        summed += weight * tl.load(
            x + b * x_b + c * x_c + k * x_k + n * x_n, mask=left > 0, other=0.0
        )
        edge, left = edge + 1, left - 1
    tl.store(out + b * out_b + c * out_c + pixel * out_n, summed, mask=is_real)
