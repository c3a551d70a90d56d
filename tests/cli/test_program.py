"""What all the commands share: starting, devices, notices and Ctrl-C."""

import logging
import os
import shutil
import subprocess
import sys

import pytest
import torch
from helpers import run, run_python

from proxtorch import TotalVariation
from proxtorch.cli._device import choose_device
from proxtorch.io import write_image
from unrolled import save

COMMANDS = [
    "demo -o out.png",
    "smooth in.png -o out.png",
    "restore in.png -o out.png",
    "disparity in.png in.png -o out.pfm",
    "tune in.png -o out.safetensors",
    "train in.png -o out.safetensors",
]


@pytest.fixture(autouse=True)
def _image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.png", torch.rand(1, 8, 8))


@pytest.fixture
def machine(monkeypatch):
    def pretend(gpus, has_mps):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: has_mps)

    return pretend


def test_help_and_bad_files_need_no_torch(tmp_path):
    (tmp_path / "cut.png").write_bytes((tmp_path / "in.png").read_bytes()[:60])
    helps = ["--version", "--help", *(f"{line.split()[0]} --help" for line in COMMANDS)]
    bad = [line.replace("in.png", "absent.png") for line in COMMANDS[1:]]
    bad += [line.replace("in.png", "cut.png") for line in COMMANDS[1:]]
    save(TotalVariation(0.1), "whole.safetensors")
    (tmp_path / "cut.safetensors").write_bytes((tmp_path / "whole.safetensors").read_bytes()[:-1])
    for weights in ("cut.safetensors", "in.png", "absent"):
        bad += [f"{COMMANDS[k]} --weights {weights}" for k in (1, 2, 3, 5)]
    (tmp_path / "scene").mkdir()
    for name, source in (("left", "in"), ("right", "cut"), ("disp_left", "in"), ("left_gt", "cut")):
        shutil.copy(f"{source}.png", f"scene/{name}.png")
    models = "denoiser-gray", "stereo", "contours"
    bad += [f"train scene -o out.safetensors --model {model}" for model in models]
    bad += [f"{line} --device gpu" for line in COMMANDS]
    run_python(f"""
        import sys
        from proxtorch.cli import main

        for lines, status, heavy in ({helps}, 0, ("numpy", "rich")), ({bad}, 1, ("torch",)):
            for line in lines:
                try:
                    main(line.split())
                except SystemExit as stop:
                    assert stop.code == status, line
                assert not set(heavy) & set(sys.modules), line
    """)


@pytest.mark.parametrize("line", COMMANDS)
def test_an_unavailable_device_gets_one_line(machine, capsys, line):
    machine(0, False)
    assert run(*line.split(), "--device", "cuda") == 1
    assert capsys.readouterr().err == "error: cuda:0 is not available; --device can be cpu\n"


@pytest.mark.parametrize(
    ("gpus", "has_mps", "text", "local_rank", "expected"),
    [
        (2, True, None, None, "cuda:0"),
        (0, True, None, None, "mps"),
        (0, False, None, None, "cpu"),
        (2, False, " CUDA:1", None, "cuda:1"),
        (2, False, "cpu", 1, "cpu"),
        (2, False, None, 1, "cuda:1"),
        (0, True, None, 1, "cpu"),
    ],
)
def test_the_choice_of_device(machine, gpus, has_mps, text, local_rank, expected):
    machine(gpus, has_mps)
    assert choose_device(text, local_rank) == torch.device(expected)


def test_compiling_is_announced_once_and_only_if_it_happens(monkeypatch, capsys):
    solve = TotalVariation.solve

    def compile_and_solve(*arguments, **options):
        for _ in range(2):
            logging.getLogger("proxtorch.kernels").info("compiling")
        return solve(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(TotalVariation, "solve", compile_and_solve)
        assert run(*COMMANDS[2].split()) == 0
    assert capsys.readouterr().err.count("compiling") == 1
    assert run(*COMMANDS[2].split()) == 0
    assert "compiling" not in capsys.readouterr().err


def test_running_out_of_memory_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr(TotalVariation, "solve", lambda *_, **__: torch.empty(2**60, dtype=bool))
    assert run(*COMMANDS[2].split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "not enough memory" in line


def test_ctrl_c_in_a_callback_from_c_ends_a_write_and_leaves_nothing(tmp_path):
    script = """
import ctypes, signal
from proxtorch.cli import _app, main
from proxtorch.io._atomic import replacing

def write(*_, **__):
    print("wrote \\xe9")
    with replacing("out.png") as draft:
        draft.write_bytes(b"half")
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
_app.app_for = lambda _: write
main()
"""
    plain = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONUNBUFFERED": ""}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, env=plain, timeout=60
    )
    assert (done.returncode, done.stdout, done.stderr) == (130, b"wrote \\xe9\n", b"")
    assert [path.name for path in tmp_path.iterdir()] == ["in.png"]
