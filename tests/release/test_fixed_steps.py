"""Fixed-step outputs and gradients stay as they were released, since stored weights need them."""

import pytest
import torch
from helpers import exhaustive
from release.fixed_steps import CASES, FIXTURE, outcome
from safetensors.torch import load_file

import proxtorch

#: These need no kernel, or share theirs with other tests. Most of the rest compile one.
QUICK = {"tv/plain", "mumford_shah/plain", "nltv/kl", "multilabel/potts", "disparity/plain"}
QUICK |= {name for name in CASES if name.startswith("solver/")}
#: The release's own gradient differs by 0.3 % between the two precisions here.
NEEDS_DOUBLE = {"shipped/gray_blind"}


@pytest.fixture(scope="module")
def stored():
    groups = {}
    for key, value in load_file(FIXTURE).items():
        group, _, name = key.partition(":")
        groups.setdefault(group, {})[name] = value
    return groups


def check(name, stored, device, dtype, tolerance):
    found = outcome(name, {key: x.to(device) for key, x in stored["input"].items()}, dtype)
    assert found.keys() == stored[name].keys()
    for key, expected in stored[name].items():
        error = (found[key].cpu() - expected).abs().max()
        # For FSDP2, a scalar weight's logarithm has one dimension.
        is_logarithm = "log_" in key and expected.ndim == 0
        assert found[key].shape == ((1,) if is_logarithm else expected.shape)
        assert error <= tolerance * expected.abs().max().clamp_min(0.01), key


def test_every_recorded_case_is_still_run(stored):
    assert stored.keys() == {"input", *CASES}


@pytest.mark.parametrize("name", CASES)
def test_plain_pytorch(name, stored, device):
    with proxtorch.backend("torch"):
        check(name, stored, device, torch.float64, 1e-6)


@pytest.mark.parametrize("name", [name if name in QUICK else exhaustive(name) for name in CASES])
def test_default_backend(name, stored, device):
    precision = (torch.float64, 1e-6) if name in NEEDS_DOUBLE else (torch.float32, 2e-4)
    check(name, stored, device, *precision)
