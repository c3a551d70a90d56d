"""Inputs and checks that several test files use."""

import os
import subprocess
import sys
import textwrap

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import proxtorch


def blocks(batch=1, channels=1, height=12, width=11, noise=0.05, dtype=torch.float64):
    """A bright rectangle on a dark ground, with Gaussian noise."""
    image = torch.full((batch, channels, height, width), 0.2, dtype=dtype)
    image[..., height // 3 :, width // 2 :] = 0.8
    return image + noise * torch.randn_like(image)


def assert_gradients_match_finite_differences(function, inputs, rtol=1e-4, step=1e-6):
    """Compare along a random direction in each input, for a random loss."""
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    output = function(*inputs)
    weights = torch.randn_like(output)
    gradients = torch.autograd.grad((weights * output).sum(), inputs)
    for k, gradient in enumerate(gradients):
        direction = torch.randn_like(gradient)

        def loss(shift, k=k, direction=direction):
            moved = [x + shift * direction if j == k else x for j, x in enumerate(inputs)]
            with torch.no_grad():
                return (weights * function(*moved)).sum()

        numerical = (loss(step) - loss(-step)) / (2 * step)
        assert numerical.abs() > 1e-6, f"input {k} has no effect, so this would prove nothing"
        torch.testing.assert_close((gradient * direction).sum(), numerical, rtol=rtol, atol=0)


def run_python(code, cwd=None, **environment):
    """Run a script in a new process, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, **environment},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def matrix_of(operator, shape):
    """A linear operator on one sample of this shape, batch included, as a NumPy matrix."""
    units = torch.eye(torch.Size(shape).numel(), dtype=torch.float64)
    return torch.stack([operator(unit.view(shape)).flatten() for unit in units], 1).numpy()


def assert_fused_matches_plain(function, inputs, tolerance=1e-9):
    """The output of `function` and its gradients, on both back ends."""
    outcomes = []
    for backend in ("auto", "torch"):
        leaves = [x.detach().requires_grad_() for x in inputs]
        with proxtorch.backend(backend):
            output = function(*leaves)
        outcomes.append([output, *torch.autograd.grad(output.sin().sum(), leaves)])
    for fused, plain in zip(*outcomes, strict=True):
        atol = tolerance * max(plain.abs().max().item(), 1)
        torch.testing.assert_close(fused, plain, rtol=0, atol=atol)


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made inside it hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.live = {ref: size for ref, size in self.live.items() if not ref.expired()}
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor) and x.untyped_storage().nbytes() > 4096:
                self.live[StorageWeakRef(x.untyped_storage())] = x.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.live.values()))
        return result
