"""`TotalVariation` against other libraries, at equal accuracy in value and in gradient.

Each rival runs the fewest steps that reach the accuracy, with its own stopping test turned off.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import torch
from _images import photograph, with_noise
from _memory import peak_megabytes
from _options import run_parts
from _tables import publish
from _timing import median_seconds
from cvxpylayers.torch import CvxpyLayer
from deepinv.models import TVDenoiser
from pyproximal import TV
from scipy import sparse
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from proxtorch import TotalVariation

LAM = torch.tensor(0.1)
CLEAN = photograph("camera")
NOISY = with_noise(CLEAN, 0.1)
Denoiser = Callable[..., Tensor]


def ours(z: Tensor, lam: Tensor, steps: int | None) -> Tensor:
    return TotalVariation(lam, iterations=steps)(z)


def deepinv(z: Tensor, lam: Tensor, steps: int) -> Tensor:
    return TVDenoiser(n_it_max=steps, crit=0)(z, lam)


def scikit_image(z: Tensor, lam: Tensor, steps: int) -> Tensor:
    u = denoise_tv_chambolle(z[0, 0].cpu().numpy(), lam.item(), eps=0, max_num_iter=steps)
    return torch.from_numpy(u).to(z)


def pyproximal(z: Tensor, lam: Tensor, steps: int) -> Tensor:
    term = TV(z.shape[2:], lam.item(), niter=steps, rtol=0)
    return torch.from_numpy(term.prox(z.cpu().numpy().ravel(), 1.0)).to(z).view_as(z)


def cvxpylayers(side: int) -> Denoiser:
    """It runs to its solver's own tolerance. Stating the problem is not timed."""
    u, z, lam = cp.Variable((side, side)), cp.Parameter((side, side)), cp.Parameter(nonneg=True)
    line = sparse.diags([[-1.0] * (side - 1) + [0.0], [1.0] * (side - 1)], [0, 1])
    jumps = cp.vstack([cp.vec(x, order="C") for x in (line @ u, u @ line.T)])
    energy = cp.sum_squares(u - z) / 2 + lam * cp.sum(cp.norm(jumps, 2, axis=0))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(energy)), [z, lam], [u])
    return lambda z, lam, _: layer(z[0, 0].cpu().double(), lam.cpu().double())[0].to(z).view_as(z)


def gradients(denoiser: Denoiser, steps: int | None, z: Tensor = NOISY) -> tuple[Tensor, ...]:
    leaves = z.clone().requires_grad_(), LAM.clone().requires_grad_()
    clean = CLEAN[..., : z.shape[2], : z.shape[3]]
    return torch.autograd.grad((denoiser(*leaves, steps) - clean).square().sum(), leaves)


def fewest_steps(error: Callable[[int], float], bound: float) -> int:
    """To within 5 %."""
    low, high = 25, 50
    while not error(high) <= bound:
        low, high = high, 2 * high
        if high > 1600:
            raise SystemExit(f"a rival did not reach {bound:.1e} in {low} steps")
    while high > 1.05 * low:
        middle = (low + high) // 2
        low, high = (low, middle) if error(middle) <= bound else (middle, high)
    return high


def values() -> None:
    exact = TotalVariation(LAM, tol=1e-8)(NOISY.double())

    def error(denoiser: Denoiser, steps: int | None) -> float:
        return (denoiser(NOISY, LAM, steps) - exact).square().mean().sqrt().item()

    rivals = {"scikit-image": scikit_image, "deepinv": deepinv, "pyproximal": pyproximal}
    rivals["proxtorch"] = ours
    runs = {name: (f, fewest_steps(partial(error, f), 1e-3)) for name, f in rivals.items()}
    runs["proxtorch, default `tol`"] = ours, None
    times = median_seconds({n: partial(f, NOISY, LAM, steps) for n, (f, steps) in runs.items()}, 5)
    peer = min(t for name, t in times.items() if not name.startswith("proxtorch"))
    publish(
        "tv-values",
        ["", "steps", "RMS error", "ms", "speed-up"],
        (
            [name, run[1] or "", f"{error(*run):.1e}", f"{1e3 * t:.0f}", f"{peer / t:.1f}×"]
            for (name, run), t in zip(runs.items(), times.values(), strict=True)
        ),
    )


def training() -> None:
    exact = gradients(ours, 3000, NOISY.double())

    def errors(denoiser: Denoiser, steps: int | None) -> list[float]:
        pairs = zip(gradients(denoiser, steps), exact, strict=True)
        return [((found - true).norm() / true.norm()).item() for found, true in pairs]

    bound = max(errors(ours, None))
    rivals = {"deepinv": deepinv, "proxtorch, unrolled": ours}
    runs = {
        name: (f, fewest_steps(lambda steps, f=f: max(errors(f, steps)), bound))
        for name, f in rivals.items()
    }
    runs["proxtorch, implicit at default `tol`"] = ours, None
    times = median_seconds({name: partial(gradients, *run) for name, run in runs.items()}, 3)
    rows = []
    for name, run in runs.items():
        peak = peak_megabytes(
            partial(gradients, *run, NOISY[..., :130, :130]), partial(gradients, *run)
        )
        cells = [
            f"{1e3 * times[name]:.0f}",
            f"{times['deepinv'] / times[name]:.1f}×",
            f"{peak:.0f}",
        ]
        rows.append([name, run[1] or "", *(f"{e:.1%}" for e in errors(*run)), *cells])
    publish(
        "tv-gradients",
        ["", "steps", "error in ∂z", "error in ∂λ", "ms", "speed-up", "peak MB"],
        rows,
    )


def cone_solver() -> None:
    z = NOISY[..., 100:164, 200:264]
    exact = TotalVariation(LAM, tol=1e-8)(z.double()), *gradients(ours, 3000, z.double())
    rivals = {"cvxpylayers": cvxpylayers(64), "proxtorch, implicit at default `tol`": ours}
    times = median_seconds({n: partial(gradients, f, None, z) for n, f in rivals.items()}, 3)
    rows = []
    for name, denoiser in rivals.items():
        error = (denoiser(z, LAM, None) - exact[0]).square().mean().sqrt()
        pairs = zip(gradients(denoiser, None, z), exact[1:], strict=True)
        shares = (f"{(found - true).norm() / true.norm():.1%}" for found, true in pairs)
        pace = f"{1e3 * times[name]:.0f}", f"{times['cvxpylayers'] / times[name]:.0f}×"
        rows.append([name, f"{error:.1e}", *shares, *pace])
    publish(
        "tv-cone-solver", ["", "RMS error", "error in ∂z", "error in ∂λ", "ms", "speed-up"], rows
    )


if __name__ == "__main__":
    run_parts(values, training, cone_solver)
