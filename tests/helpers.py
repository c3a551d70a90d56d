"""Inputs and checks that several test files use."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import proxtorch
from proxtorch.cli import main


def exhaustive(*values):
    """A case that compiles one more kernel, or is otherwise slow, and adds least to its fellows."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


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


def run(*arguments):
    """Run the command line here, and return its exit status."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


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


@contextmanager
def launches():
    """A list that grows whenever a kernel of any kind is launched in the block."""
    from proxtorch.compiler import _trial
    from proxtorch.compiler.cpu import _launch
    from proxtorch.kernels.cpu._simd import launch

    seen = []

    def watched(function):
        return lambda *arguments: (seen.append(function), function(*arguments))[1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch.Kernel, "__call__", watched(launch.Kernel.__call__))
        patch.setattr(_launch, "run_tasks", watched(_launch.run_tasks))
        patch.setattr(_trial, "nullcontext", watched(_trial.nullcontext))
        yield seen


def assert_fused_matches_plain(function, inputs, tolerance=1e-9, backend="fused"):
    """The output of `function` and its gradients, by kernels in both passes and with none.

    With `backend="auto"`, the kernels may give way to the plain path.
    """
    outcomes = []
    for name in (backend, "torch"):
        leaves = [x.detach().requires_grad_() for x in inputs]
        with proxtorch.backend(name), launches() as forward:
            output = function(*leaves)
        with launches() as backward:
            outcomes.append([output, *torch.autograd.grad(output.sin().sum(), leaves)])
        if name == "torch":
            assert not forward + backward, "the reference ran a kernel"
        elif name == "fused" and output.is_cpu:  # CUDA has no kernel for some operators.
            assert forward, "the forward pass ran no kernel"
            assert backward, "the backward pass ran no kernel"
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


def layered_scene(position, height=48, width=96):
    """The view from `position` of a textured square before a textured wall, and its disparity."""
    generator = torch.Generator().manual_seed(1)
    rows, columns = torch.arange(height)[:, None], torch.arange(width)

    def texture(x, tint):
        waves = torch.randn(3, 3, 30, 1, 1, generator=generator, device="cpu").to(rows.device)
        pattern = torch.sin(0.6 * waves[0] * x + 0.6 * waves[1] * rows + 6 * waves[2]).mean(1)
        return torch.tensor(tint)[:, None, None] + 0.5 * pattern

    far, near = columns + 3.3 * position, columns + 9.6 * position
    on_square = (near >= 40) & (near < 66) & (rows >= 12) & (rows < 36)
    image = torch.where(on_square, texture(near, (0.7, 0.6, 0.3)), texture(far, (0.3, 0.4, 0.6)))
    return image.clamp(0, 1)[None], torch.where(on_square, 9.6, 3.3)[None, None]


class HostTraffic(TorchDispatchMode):
    """Lists the operations that would make the host wait for a GPU."""

    WAITING = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2")

    def __init__(self):
        super().__init__()
        self.reads, self.copies = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if name in self.WAITING:
            self.reads.append(name)
        if name in ("_to_copy", "copy_", "to") and len({x.device.type for x in tensors}) > 1:
            self.copies.append(name)
        return result
