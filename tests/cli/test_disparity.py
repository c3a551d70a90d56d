import re

import numpy as np
import pytest
import torch
from helpers import layered_scene, run

from proxtorch.io import read_disparity, read_image, write_disparity, write_image
from proxtorch.metrics import bad_pixels


@pytest.fixture
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, position in {"left": 0, "right": 1, "before": -1}.items():
        write_image(f"{name}.png", layered_scene(position)[0][0])
    write_image("small.png", torch.rand(3, 8, 9))
    write_image("flat.png", torch.zeros(1, 48, 96))
    write_disparity("truth.pfm", layered_scene(0)[1][0])
    return layered_scene(0)[1]


@pytest.mark.parametrize("name", ["out.pfm", "out.png", "out.NPY"])
def test_each_format_with_an_estimated_range(truth, capsys, name):
    assert run("disparity", "left.png", "right.png", "-o", name, "--truth", "truth.pfm") == 0
    printed = float(re.search(r"bad-1 ([\d.]+)", capsys.readouterr().out)[1])
    assert printed == pytest.approx(
        bad_pixels(read_disparity(name)[None], truth, 1).item(), abs=0.05
    )
    assert printed < 2


def test_more_views_a_preview_and_a_point_cloud(truth, tmp_path):
    options = "--max-disparity 15 --view=-1=before.png --preview colour.png --valid valid.png"
    options += " --confidence sure.png"
    cloud = "--cloud points.ply --focal 100 --baseline 0.5"
    assert (
        run("disparity", "left.png", "right.png", "-o", "out.pfm", *f"{options} {cloud}".split())
        == 0
    )
    assert read_image("colour.png").shape == (3, 48, 96)
    header, body = (tmp_path / "points.ply").read_bytes().split(b"end_header\n")
    points = np.frombuffer(body, [("place", "<f4", 3), ("colour", "u1", 3)])
    assert f"element vertex {int(read_image('valid.png').sum())}\n".encode() in header
    assert read_image("sure.png")[read_image("valid.png") > 0].mean() > 0.8
    assert len(points) == read_image("valid.png").sum()
    assert np.median(points["place"][:, 2]) == pytest.approx(100 * 0.5 / 3.3, rel=0.05)


def test_the_continuous_model_finds_the_light(truth):
    write_image("dim.png", 0.7 * read_image("right.png"))
    options = "--model continuous --illumination light.tif --max-disparity 15"
    assert run("disparity", "left.png", "dim.png", "-o", "out.pfm", *options.split()) == 0
    assert (read_disparity("out.pfm") - truth).abs().median() < 0.05
    assert read_image("light.tif").median() == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("right.png left.png -o out.pfm", "looks swapped"),
        ("left.png small.png -o out.pfm", "small.png is 9×8 but left.png is 96×48"),
        ("left.png right.png -o out.pfm --max-disparity 96", "only 96 wide"),
        ("flat.png flat.png -o out.pfm", "pass --max-disparity"),
        ("left.png right.png -o out.pfm --illumination v.pfm", "needs --model continuous"),
        ("left.png right.png -o out.pfm --model continuous --illumination v.png", "hold floats"),
        ("left.png right.png -o out.jpg", "must end in .pfm"),
        ("left.png right.png -o truth.pfm --truth truth.pfm", "also an input"),
        ("left.png right.png -o out.pfm --cloud out.ply", "needs a positive --focal"),
        ("left.png right.png -o out.pfm --view before.png", "POSITION=PATH"),
        ("left.png right.png -o out.png --min-disparity -3 --max-disparity 9", "use PFM or NPY"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(truth, tmp_path, capsys, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("disparity", *arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_folders_are_paired_by_name(truth, tmp_path, capsys):
    for side, name in (("left", "a.png"), ("left", "alone.png"), ("right", "a.tif")):
        (tmp_path / side).mkdir(exist_ok=True)
        write_image(tmp_path / side / name, read_image(f"{side}.png"))
    options = "-o maps --valid masks --max-disparity 15"
    assert run("disparity", "left", "right", *options.split()) == 1
    assert "right must hold one image named alone" in capsys.readouterr().err
    assert bad_pixels(read_disparity("maps/a.pfm")[None], truth, 1) < 2
    assert read_image("masks/a.png").mean() > 0.8
