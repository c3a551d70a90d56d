"""The files in `fixtures` are as users stored them. Never write them again."""

import json
from pathlib import Path

import pytest
import torch
from helpers import blocks
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

import unrolled
from proxtorch import NLTV, Disparity, MumfordShah, PatchSimilarity, TotalVariation, linops
from unrolled import LearnedDenoiser, LearnedDisparity, LearnedMumfordShah, Unrolled, load, save

FIXTURES = Path(__file__).parent / "fixtures"


def apply(model, z):
    if isinstance(model, Disparity | LearnedDisparity):
        return model(z, z.roll(-2, 3), *([4] if isinstance(model, LearnedDisparity) else []))
    return model(z)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MumfordShah(torch.rand(1, 1, 12, 11) / 9, 2, "l1", solver="palm", iterations=3),
        lambda: MumfordShah(0.1, 2, blur=torch.rand(3, 3), iterations=3, learn=("beta",)),
        lambda: TotalVariation(0.1, value_range=(0, 0.7), spacing=(1, 2), iterations=3),
        lambda: NLTV(sigma=0.1, similarity=PatchSimilarity(0.2, window=5), iterations=3),
        lambda: Disparity(4, lam=0.3, iterations=3, learn=("lam",)),
        lambda: LearnedDenoiser(patch=4, width=3).double(),
        lambda: LearnedDenoiser(prior=unrolled.LearnedPrior(patch=4, width=3, learn="network")),
        lambda: unrolled.LearnedPrior(patch=4, width=3, stages=2, blur=torch.eye(3), learn="lam"),
        lambda: unrolled.LearnedNLTV(width=3, iterations=3),
        lambda: LearnedMumfordShah(width=3, levels=2, iterations=3),
    ],
)
def test_a_round_trip_keeps_options_weights_and_what_is_learned(make, tmp_path):
    model, z = make(), blocks()
    save(model, tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors")
    assert repr(loaded) == repr(model)
    assert dict(loaded.named_parameters()).keys() == dict(model.named_parameters()).keys()
    assert_close(apply(loaded, z), apply(model, z))


@pytest.mark.parametrize(
    "kind",
    [
        MumfordShah,
        TotalVariation,
        NLTV,
        Disparity,
        LearnedDenoiser,
        LearnedDisparity,
        LearnedMumfordShah,
        Unrolled,
    ],
)
def test_version_1_weights_give_what_they_gave(kind, device):
    model = load(FIXTURES / f"v1-{kind.__name__}.safetensors")
    known = load_file(FIXTURES / "v1-outputs.safetensors", device)
    assert type(model) is kind
    assert getattr(model, "pipeline", "flat") == "flat"
    assert_close(apply(model, known["input"]), known[kind.__name__], rtol=0, atol=1e-4)


def test_the_shipped_files_are_small():
    sizes = [x.stat().st_size for x in (Path(unrolled.__file__).parent / "weights").iterdir()]
    assert len(sizes) == 8
    assert max(sizes) < 4 * 300_000 + 10_000  # 300,000 parameters, and a header


def test_bad_files_get_clear_errors(tmp_path):
    path, whole = tmp_path / "bad.safetensors", (FIXTURES / "v1-NLTV.safetensors").read_bytes()
    for content in (b"", whole[:40], whole[:-1]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated"):
            load(path)
    for header, message in [
        ({"version": 2, "content": "weights"}, "version 2.*upgrade"),
        ({"version": 1, "content": "checkpoint"}, "holds checkpoint"),
        ({"version": 1, "content": "weights", "kind": "Other"}, "newer proxtorch"),
    ]:
        save_file({}, path, {"proxtorch": json.dumps(header)})
        with pytest.raises(ValueError, match=message):
            load(path)
    with pytest.raises(FileNotFoundError, match="none of denoiser-gray"):
        load("denoiser")


def test_what_cannot_be_saved_whole_is_refused(tmp_path):
    for model in (torch.nn.ReLU(), TotalVariation(0.1, operator=linops.LinearFunction(abs))):
        with pytest.raises(TypeError, match="state_dict"):
            save(model, tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())
