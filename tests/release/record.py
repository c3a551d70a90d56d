"""Record a release's interface and fixed-step results beside this file.

Run it with an untouched checkout of the release first on the path, never with the code under test:

    PYTHONPATH=/path/to/release python tests/release/record.py

The files here are from 0.1.0, commit 5f9d920.
"""

import json
from pathlib import Path

import torch
from fixed_steps import CASES, FIXTURE, outcome
from interface import command_line, python_interface
from safetensors.torch import save_file

import proxtorch


def noisy_blocks(*shape):
    clean = torch.full(shape, 0.25)
    clean[..., shape[-2] // 3 :, shape[-1] // 2 :] = 0.75
    return (clean + 0.06 * torch.randn(shape)).clamp(0.02, 0.98)


def draw_inputs():
    torch.manual_seed(0)
    scene, kernel = 0.1 + 0.8 * torch.rand(1, 3, 6, 16), torch.rand(3, 3) + torch.eye(3)
    return {
        "small": noisy_blocks(2, 1, 4, 6),
        "gray": noisy_blocks(1, 1, 8, 9),
        "colour": noisy_blocks(1, 3, 8, 9),
        "large": noisy_blocks(1, 1, 24, 24),
        "volume": noisy_blocks(1, 1, 3, 4, 5),
        "signal": torch.rand(2, 9),
        "matrix": torch.randn(9, 5) / 3,
        "tall": torch.rand(2, 4, 2),
        "wide": torch.rand(2, 2, 6),
        "kernel": kernel / kernel.sum(),
        "mask": torch.rand(8, 9) > 0.3,
        "map": 0.02 + 0.1 * torch.rand(1, 1, 8, 9),
        "cost": torch.rand(1, 3, 8, 9),
        "left": scene[..., :-2].contiguous(),
        "right": 0.9 * scene[..., 2:] + 0.05 * torch.rand(1, 3, 6, 14),
        "disparity": 1.7 + 0.2 * torch.rand(1, 1, 6, 14),
    }


def write_json(name, entries):
    """One entry a line, so that a change shows in a diff."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(__file__).with_name(name).write_text(f"{{\n{lines}\n}}\n")


def main():
    if Path(proxtorch.__file__).parents[1] == Path(__file__).resolve().parents[2]:
        raise SystemExit("this would record the code under test; put a release on PYTHONPATH")
    write_json("signatures.json", python_interface())
    write_json("command_line.json", command_line())
    inputs = draw_inputs()
    stored = {f"input:{key}": x for key, x in inputs.items()}
    for name in CASES:
        with proxtorch.backend("torch"):
            found = outcome(name, inputs, torch.float64)
        assert all(x.isfinite().all() for x in found.values()), name
        # Computed in double precision and stored in single, which halves the file.
        stored |= {f"{name}:{key}": x.float().contiguous() for key, x in found.items()}
    save_file(stored, FIXTURE)


if __name__ == "__main__":
    main()
