import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import blocks, exhaustive, layered_scene, run
from torch.testing import assert_close

from proxtorch.io import read_disparity, read_image, write_disparity, write_image
from proxtorch.linops import Convolution
from proxtorch.metrics import bad_pixels, psnr
from unrolled import load
from unrolled._training import files
from unrolled._training.samples import Samples
from unrolled._training.stereo import DeepMatching
from unrolled._training.tasks import Contours, DeepContours

FIXTURES = Path(__file__).parents[1] / "learning" / "fixtures"
CLEAN = blocks(1, 1, 48, 40, noise=0, dtype=torch.float32)
SMALL = "train clean.png --crop 12 --batch 2 --checkpoint-every 2"


def command(line):
    return run(*line.split())


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scene").mkdir()
    write_image("clean.png", CLEAN[0])
    write_image("clean_gt0.png", (CLEAN.diff(append=CLEAN[..., -1:]) > 0)[0].float())
    write_image("noisy.npy", blocks(1, 1, 48, 40, noise=0.1)[0])
    for name, position in (("left", 0), ("right", 1)):
        write_image(f"scene/{name}.png", layered_scene(position)[0][0])
    write_disparity("scene/disp_left.pfm", layered_scene(0)[1][0])


@pytest.mark.parametrize(
    ("options", "user"),
    [
        ("--clean clean.png --iterations 30", "smooth"),
        ("--model tv", "restore"),
        ("--model nltv", "restore"),
    ],
)
def test_tuned_weights_serve_the_other_commands(options, user):
    assert command(f"tune noisy.npy -o w.safetensors {options}") == 0
    assert command(f"{user} noisy.npy -o out.npy --weights w.safetensors") == 0
    assert_close(read_image("out.npy")[None], load("w.safetensors")(read_image("noisy.npy")[None]))
    assert psnr(read_image("out.npy")[None], CLEAN) > 30


def test_tuned_and_learned_stereo():
    pair = "scene/left.png scene/right.png"
    assert command(f"tune {pair} -o w.safetensors --truth scene/disp_left.pfm") == 0
    for options in ("--weights w.safetensors", "--model learned"):
        assert command(f"disparity {pair} -o out.pfm {options}") == 0
        assert bad_pixels(read_disparity("out.pfm")[None], layered_scene(0)[1], 1) < 3


@pytest.mark.parametrize("options", ["--model learned", "--weights nltv-gray"])
def test_the_learned_denoisers(options):
    assert command(f"restore noisy.npy -o out.npy {options}") == 0
    assert psnr(read_image("out.npy")[None], CLEAN) > 32


def test_the_prior_undoes_a_blur_and_fills_holes():
    kernel, known = torch.ones(1, 5) / 5, torch.rand(CLEAN.shape) > 0.2
    z = Convolution(kernel, boundary="reflect")(CLEAN) + 0.01 * torch.randn_like(CLEAN)
    write_image("blurred.npy", (z * known)[0])
    write_image("kernel.npy", kernel[None])
    write_image("known.png", known[0].float())
    line = "restore blurred.npy -o out.npy --model learned --blur kernel.npy --mask known.png"
    assert command(line) == 0
    assert psnr(read_image("out.npy")[None], CLEAN) > psnr(z, CLEAN) + 6


def test_learned_contours():
    assert command("smooth clean.png -o out.png --edges edges.npy --model learned") == 0
    edges, drawn = read_image("edges.npy"), read_image("clean_gt0.png") > 0
    assert edges[drawn].mean() > 5 * edges[~drawn].mean()


@pytest.mark.parametrize(
    ("training", "use"),
    [
        (
            "scene --model stereo --batch 2 --crop 24",
            "disparity scene/left.png scene/right.png -o out.pfm",
        ),
        exhaustive(". --model contours --rate 0.006 --crop 40", "smooth noisy.npy -o out.png"),
    ],
)
def test_training_lowers_the_loss_and_the_commands_load_it(training, use, capsys):
    assert command(f"train {training} -o w.safetensors --steps 30 --checkpoint-every 15") == 0
    assert re.findall(r"step (\d+): .* [\d.]+\n", capsys.readouterr().out) == ["15", "30"]
    task = DeepMatching(None) if "stereo" in training else DeepContours()
    batch = Samples(task, [Path(training.split()[0])], int(training[-2:]), (7,)).batch(range(12))
    torch.manual_seed(0)
    with torch.no_grad():
        before, after = (
            task.loss(m, batch).mean() for m in (task.new_model(), load("w.safetensors"))
        )
    assert after < 0.95 * before
    assert command(f"{use} --weights w.safetensors") == 0


def assert_same_weights(a, b, tolerance):
    assert_close(load(a).state_dict(), load(b).state_dict(), rtol=0, atol=tolerance)


def interrupt(line):
    """It leaves the run's first checkpoint, for the output killed.safetensors."""
    step = torch.optim.Adam.step

    def step_until_interrupted(adam):
        step(adam)
        if Path("killed.safetensors.checkpoint").exists():
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.optim.Adam, "step", step_until_interrupted)
        assert command(f"{line} -o killed.safetensors") == 130


@pytest.mark.parametrize(
    ("began", "resumed"),
    [
        ("--model prior-gray", None),
        ("--model prior-color --weights prior-color", None),
        ("--model nltv-gray", None),
        ("--model contours", None),
        ("--weights denoiser-gray", None),
        ("--weights denoiser-gray-v1", "--weights denoiser-gray"),
    ],
)
def test_every_recipe_resumes_exactly(began, resumed):
    interrupt(f"{SMALL} --steps 4 {began}")
    assert command(f"{SMALL} --steps 4 {resumed or began} -o killed.safetensors") == 0
    assert command(f"{SMALL} --steps 4 {began} -o whole.safetensors") == 0
    assert_same_weights("killed.safetensors", "whole.safetensors", 0)


def test_a_run_of_the_contour_network_of_one_level_resumes(monkeypatch):
    line = f"{SMALL} --steps 4 --model contours"
    with monkeypatch.context() as patch:
        patch.setattr("unrolled._training.tasks.DeepContours", Contours)
        interrupt(line)
    assert command(f"{line} -o killed.safetensors") == 0
    assert load("killed.safetensors").levels == 1


def test_an_interrupted_run_resumes_to_the_same_weights(capsys):
    line, checkpoint = f"{SMALL} --steps 6", Path("killed.safetensors.checkpoint")
    interrupt(line)
    assert not Path("killed.safetensors").exists()
    assert command(f"{line} --seed 1 -o killed.safetensors") == 1
    assert command(f"{line} --weights denoiser-gray --rate 0.004 -o killed.safetensors") == 1
    assert re.findall(r"other settings \((\w+)", capsys.readouterr().err) == ["seed", "start"]
    assert command(f"{line} -o killed.safetensors") == 0
    assert "step 2:" not in capsys.readouterr().out
    assert command(f"{line} -o whole.safetensors") == 0
    assert_same_weights("killed.safetensors", "whole.safetensors", 0)
    assert not checkpoint.exists()


def test_a_version_1_checkpoint_resumes(capsys):
    shutil.copy(FIXTURES / "v1.checkpoint", "w.safetensors.checkpoint")
    line = f"{SMALL} --steps 4 --weights {FIXTURES / 'v1-LearnedDenoiser.safetensors'}"
    assert command(f"{line} -o w.safetensors") == 0
    assert "step 2:" not in capsys.readouterr().out
    assert command(f"{line} -o whole.safetensors") == 0
    assert_same_weights("w.safetensors", "whole.safetensors", 1e-5)


def test_training_reads_each_file_once(monkeypatch):
    reads = []
    monkeypatch.setattr(files, "read_image", lambda path: reads.append(path) or read_image(path))
    assert command(f"{SMALL} --steps 1 -o w.safetensors") == 0
    assert reads == [Path("clean.png")]


def test_two_processes_match_one():
    line = f"{SMALL} --steps 3 --rate 0.004 --weights {FIXTURES / 'v1-LearnedDenoiser.safetensors'}"
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    arguments = f"{launch} -m proxtorch {line} -o two.safetensors".split()
    subprocess.run(
        [sys.executable, *arguments],
        check=True,
        timeout=200,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )
    assert command(f"{line} -o one.safetensors") == 0
    assert_same_weights("two.safetensors", "one.safetensors", 1e-5)
    start = load(FIXTURES / "v1-LearnedDenoiser.safetensors")
    assert (load("two.safetensors").transform.turn - start.transform.turn).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train absent -o w.safetensors", "absent: No such file"),
        ("train . --model stereo --truth-scale 0 -o w.pt", "must end in .safetensors"),
        ("train scene --model contours -o w.safetensors", "holds no image NAME with contour"),
        ("train clean.png --weights stereo -o w.safetensors", "not a denoiser-gray model"),
        ("tune noisy.npy -o w.safetensors --truth clean.png", "needs a RIGHT view"),
        ("tune scene/left.png scene/right.png -o w.safetensors", "needs --truth"),
        ("tune noisy.npy -o w.safetensors --clean scene/left.png", "must have one size"),
        ("smooth noisy.npy -o out.png --weights clean.png", "not written by proxtorch"),
        ("smooth noisy.npy -o out.png --weights stereo", "holds a LearnedDisparity"),
        (
            "restore noisy.npy -o out.png --weights denoiser-gray --blur 2",
            "--blur does not go with",
        ),
        ("restore noisy.npy -o out.png --weights nltv-gray --mask clean.png", "use a prior"),
        ("smooth noisy.npy -o out.png --model learned --lam 2", "not go with --model learned"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path, capsys, line, message):
    before = set(tmp_path.iterdir())
    assert command(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert set(tmp_path.iterdir()) == before
