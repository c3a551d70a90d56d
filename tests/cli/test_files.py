"""Depths, stacks, folders and links, through `smooth` and `restore`."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import blocks, run
from PIL import Image

from proxtorch import MumfordShah, TotalVariation, backend
from proxtorch.io import read_image, read_stack, write_image

either_command = pytest.mark.parametrize("command", ["smooth", "restore"])


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(count=1, channels=1):
    return blocks(count, channels, 24, 20, dtype=torch.float32).clamp(0, 1)


def stored(image, white, dtype):
    return (image * white).round().numpy().astype(dtype)


@pytest.mark.parametrize(
    ("source", "output", "dtype", "expected"),
    [
        ("tif", "tif", "uint8", "uint8"),
        ("tif", "PGM", "uint16", "int32"),  # as Pillow holds 16 bits
        ("tif", "tif", "float32", "float32"),
        ("tif", "png", "float32", "uint16"),
        ("tif", "npy", "uint8", "float32"),
        ("npy", "npy", "uint16", "float32"),
    ],
)
def test_the_output_keeps_the_depth(source, output, dtype, expected):
    pixels = stored(noisy()[0, 0], 1 if dtype == "float32" else np.iinfo(dtype).max, dtype)
    (np.save if source == "npy" else tifffile.imwrite)(f"é in.{source}", pixels)
    assert run("restore", f"é in.{source}", "-o", f"é out.{output}", "--lam", 0) == 0
    result = (np.load if output == "npy" else Image.open)(f"é out.{output}")
    assert np.asarray(result).dtype == expected
    torch.testing.assert_close(read_image(f"é out.{output}"), read_image(f"é in.{source}"))


@pytest.mark.parametrize("name", ["out.png", "out.tif"])
def test_alpha_is_dropped_aloud_or_passes_through(name, capsys):
    pixels = stored(torch.cat([noisy(1, 3)[0], torch.rand(1, 24, 20)]), 255, "uint8")
    Image.fromarray(pixels.transpose(1, 2, 0)).save("in.png")
    assert run("smooth", "in.png", "-o", name) == 0
    assert Image.open(name).mode == "RGB"
    assert "--keep-alpha" in capsys.readouterr().err
    assert run("smooth", "in.png", "-o", name, "--keep-alpha") == 0
    assert (np.asarray(Image.open(name).getchannel("A")) == pixels[3]).all()


@either_command
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_12_bit_counts_are_treated_as_the_full_range(command, dtype):
    image = noisy()[0, 0]
    image[0, 0] = 1
    tifffile.imwrite("counts.tif", stored(image, 4095, dtype))
    np.save("unit.npy", stored(image, 4095, "float32") / 4095)
    assert run(command, "counts.tif", "-o", "out.tif") == 0
    assert run(command, "unit.npy", "-o", "out.npy") == 0
    np.testing.assert_allclose(tifffile.imread("out.tif"), 4095 * np.load("out.npy"), atol=1)


@pytest.mark.parametrize(
    ("options", "layer"),
    [
        ("smooth --lam 0.01 --beta 2 --edges e.npy", MumfordShah(0.01, 2.0, iterations=9)),
        ("restore --lam 0.05", TotalVariation(0.05, iterations=9)),
    ],
)
def test_a_stack_keeps_its_layout(options, layer):
    stack = noisy(6)
    tifffile.imwrite(
        "in.tif", stack.view(2, 3, 24, 20).numpy(), imagej=True, metadata={"axes": "TZYX"}
    )
    assert run(*options.split(), "in.tif", "-o", "out.tif", "--iterations", 9) == 0
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.is_imagej
        assert (tiff.series[0].axes, tiff.series[0].shape) == ("TZYX", (2, 3, 24, 20))
    torch.testing.assert_close(read_stack("out.tif"), layer(stack))
    if "--edges" in options:
        assert np.load("e.npy").shape == (2, 3, 24, 20)


@backend("torch")  # to compile no kernel for this alone
def test_a_stack_with_one_mask_and_a_blank_slice(capsys):
    stack, known = noisy(3), torch.ones(1, 24, 20)
    stack[:2], stack[..., 3, 3], known[0, 3, 3] = 0, 1, 0
    np.save("in.npy", stack[:, 0].numpy())
    write_image("known.png", known)
    assert run("restore", "in.npy", "-o", "out.npy", "--mask", "known.png") == 0
    assert float(capsys.readouterr().out.split()[4]) == pytest.approx(0.05, rel=0.2)
    np.testing.assert_allclose(np.load("out.npy")[:, 3, 3], [0, 0, 0.2], atol=0.05)
    assert run("restore", "in.npy", "-o", "out.png") == 1
    assert "a stack of 3 images needs TIFF or NPY" in capsys.readouterr().err


@either_command
def test_a_bad_file_does_not_stop_a_folder(command, capsys):
    Path("in").mkdir()
    write_image("in/b é.PNG", noisy()[0])
    write_image("in/z.tif", noisy(1, 3)[0], 16)
    Image.open("in/b é.PNG").save("in/c.webp")
    for name in ("a.png", "notes.txt", ".hidden.png"):
        Path("in", name).write_text("not an image")
    write_image("in/dot.png", torch.ones(1, 1, 1))
    assert run(command, "in", "-o", "out") == 1
    lines = capsys.readouterr().err.splitlines()
    first, second = (line for line in lines if line.startswith("error:"))
    assert "a.png" in first
    assert "dot.png: too few" in second
    assert lines[-1] == "2 of 5 files failed"
    assert sorted(os.listdir("out")) == ["b é.PNG", "c.webp.png", "z.tif"]
    assert run(command, "in/z.tif", "-o", "z.tif") == 0
    assert Path("out/z.tif").read_bytes() == Path("z.tif").read_bytes()
    Path("in/a.png").unlink()
    assert run(command, "in", "-o", "out", "--sigma", 0.05) == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("smooth in/a.png -o soft.png", "also an input"),
        ("smooth in/a.png -o hard.png", "also an input"),
        ("smooth soft.png -o alias/a.png", "also an input"),
        ("smooth in -o alias", "also an input"),
        ("smooth in -o out --edges out", "another output"),
        ("smooth in -o out.png", "must be one too"),
        ("smooth empty -o out", "holds no images"),
        ("smooth in -o out --penalty l3", "penalty must be one of"),
        ("restore in -o out --data-term l3", "data_term must be one of"),
        ("restore in/b.png -o hard.png --blur in/a.png", "also an input"),
        ("restore in/a.png -o pipe.png", "not a regular file"),
    ],
)
def test_bad_names_get_one_line_and_change_nothing(tmp_path, capsys, line, message):
    for folder in ("in", "empty"):
        Path(folder).mkdir()
    for name in ("a", "b"):
        write_image(f"in/{name}.png", noisy()[0])
    Path("soft.png").symlink_to("in/a.png")
    Path("hard.png").hardlink_to("in/a.png")
    Path("alias").symlink_to("in")
    os.mkfifo("pipe.png")
    before = {path: path.stat().st_ino for path in tmp_path.rglob("*")}
    assert run(*line.split()) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert {path: path.stat().st_ino for path in tmp_path.rglob("*")} == before


def test_a_link_in_the_output_folder_cannot_replace_a_later_input():
    for folder in ("in", "out"):
        Path(folder).mkdir()
    for name in ("a", "b"):
        write_image(f"in/{name}.png", noisy()[0])
    Path("out/a.png").symlink_to("../in/b.png")
    before = Path("in/b.png").read_bytes()
    assert run("restore", "in", "-o", "out") == 1
    assert Path("in/b.png").read_bytes() == before
    assert Path("out/b.png").exists()


def test_masked_and_hot_pixels_do_not_set_the_range(capsys):
    image, known = np.tile(noisy()[0, 0].numpy(), (2, 2)), np.ones((48, 40), bool)
    image[3, 3] = 9999
    np.save("hot.npy", image)
    image[5:8, 5:8], known[3:8, 3:8] = 9999, False
    np.save("holes.npy", image)
    Image.fromarray(known).save("known.png")
    assert run("smooth", "hot.npy", "-o", "out.npy") == 0
    assert run("restore", "holes.npy", "-o", "out.npy", "--mask", "known.png") == 0
    assert "white" not in capsys.readouterr().out
    assert np.load("out.npy").max() < 1.5


def test_appended_pages_give_their_first_to_a_format_with_no_stacks(capsys):
    for _ in range(2):
        tifffile.imwrite("in.tif", stored(noisy()[0, 0], 255, "uint8"), append=True)
    assert run("smooth", "in.tif", "-o", "out.png") == 0
    assert "only the first of 2 pages" in capsys.readouterr().err


def test_the_ranks_of_torchrun_share_a_folder(monkeypatch):
    Path("in").mkdir()
    for name in "abc":
        write_image(f"in/{name}.png", noisy()[0])
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, written in ("1", ["b"]), ("0", ["a", "b", "c"]):
        monkeypatch.setenv("RANK", rank), monkeypatch.setenv("LOCAL_RANK", rank)
        assert run("restore", "in", "-o", "out", "--lam", 0) == 0
        assert sorted(path.stem for path in Path("out").iterdir()) == written
