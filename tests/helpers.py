"""Inputs and checks that several test files use."""

import os
import subprocess
import sys
import textwrap

import torch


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
