import numpy as np
import pytest
import torch
from PIL import Image

from proxtorch import io


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("name", "depth"),
    [("a.png", 8), ("é b.PNG", 16), ("a.tif", 16), ("a.tiff", 32), ("a.NPY", 32), ("a.ppm", 8)],
)
def test_round_trip(tmp_path, name, depth, channels):
    image = torch.rand(channels, 5, 7)
    io.write_image(tmp_path / name, image, depth)
    assert (io.read_image(tmp_path / name) - image).abs().max() <= 0.51 / (2**depth - 1)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_clips_without_wrapping(tmp_path):
    io.write_image(tmp_path / "a.png", torch.tensor([[[-0.1, 0.5, 1.1]]]))
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 128, 255]]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(path, pixels):
        path.write_bytes(b"half")
        raise OSError("disk full")

    (path := tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(io, "_encode", fail)
    with pytest.raises(OSError, match="disk full"):
        io.write_image(path, torch.rand(1, 2, 2))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_pngsuite_agrees_with_pillow(data_folder):
    paths = sorted((data_folder / "pngsuite").glob("*.png"))
    assert paths
    for path in paths:
        picture = Image.open(path)
        if picture.mode.startswith("I"):
            expected = np.asarray(picture)[..., None] / 65535
        else:
            expected = np.asarray(picture.convert("RGBA"))[..., :3] / 255
        assert abs(io.read_image(path).permute(1, 2, 0).numpy() - expected).max() < 1 / 255, path


@pytest.mark.parametrize("name", ["map.pfm", "map.png", "map.npy"])
def test_disparity_round_trip(tmp_path, name):
    disparity = torch.tensor([[[0.0, 1.25, 200.5], [torch.nan, 3.0, 7.75]]])
    io.write_disparity(tmp_path / name, disparity)
    found = io.read_disparity(tmp_path / name)
    torch.testing.assert_close(found, disparity, equal_nan=True, rtol=0, atol=1 / 256)


def test_pfm_is_bottom_up_in_either_byte_order_and_its_scale_does_not_count(tmp_path):
    for scale, kind in ((b"-0.003922", "<f4"), (b"2.0", ">f4")):
        values = np.array([[3, np.inf], [1, 2]], kind)
        (tmp_path / "map.pfm").write_bytes(b"Pf\n2 2\n" + scale + b"\n" + values.tobytes())
        found = io.read_disparity(tmp_path / "map.pfm").nan_to_num(-1)
        assert found.tolist() == [[[1, 2], [3, -1]]]


def test_a_png_refuses_disparities_that_it_cannot_hold(tmp_path):
    with pytest.raises(ValueError, match="use PFM or NPY"):
        io.write_disparity(tmp_path / "map.png", torch.full((1, 2, 2), 300.0))
    assert not list(tmp_path.iterdir())
