import errno
import os
import struct

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from proxtorch import io
from proxtorch.io import _encoding


def counts(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(np.iinfo(dtype).max, size=shape, dtype=dtype)


def assert_reads_as(path, expected, tolerance=1e-6):
    found = io.read_image(path)
    assert found.dtype == torch.float32
    found, expected = found.permute(1, 2, 0).numpy(), np.atleast_3d(expected)
    assert found.shape == expected.shape, path
    assert abs(found - expected).max() <= tolerance, path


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
        raise OSError(errno.ENOSPC, "disk full", str(path))

    (path := tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(_encoding, "_write", fail)
    with pytest.raises(OSError, match=r"disk full: .*a\.png"):
        io.write_image(path, torch.rand(1, 2, 2))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_writing_goes_through_a_link_and_keeps_the_permissions(tmp_path):
    (real := tmp_path / "real.png").touch(0o600)
    (link := tmp_path / "link.png").symlink_to(real)
    io.write_image(link, torch.ones(1, 2, 2))
    assert link.is_symlink()
    assert Image.open(real).size == (2, 2)
    assert real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.ppm"])
def test_opencv_agrees_on_16_bit_colour_both_ways(tmp_path, name):
    pixels, path = counts(5, 7, 3), str(tmp_path / name)
    cv2.imwrite(path, pixels[..., ::-1])
    assert_reads_as(path, pixels / 65535)
    io.write_image(path, io.read_image(path), 16)
    assert (cv2.imread(path, cv2.IMREAD_UNCHANGED)[..., ::-1] == pixels).all()


def test_pngsuite_agrees_with_opencv_and_logs_nothing(data_folder, caplog):
    paths = sorted((data_folder / "pngsuite").glob("*.png"))
    assert paths
    for path in paths:
        pixels = np.atleast_3d(cv2.imread(str(path), cv2.IMREAD_UNCHANGED))
        is_grey = path.name[5] == "g" or path.name[4] == "4"
        colours = pixels[..., :1] if is_grey else pixels[..., 2::-1]
        assert_reads_as(path, colours / np.iinfo(pixels.dtype).max)
    assert not caplog.records


@pytest.mark.parametrize("name", ["a.JPG", "a.png", "a.tif"])
def test_every_orientation_agrees_with_pillow(tmp_path, name):
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        Image.fromarray(counts(5, 7, 3, dtype=np.uint8)).save(tmp_path / name, exif=exif)
        expected = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / name)))
        assert expected.shape[0] == (7 if orientation > 4 else 5)
        assert_reads_as(tmp_path / name, expected / 255)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "CMYK", {}),
        ("a.tif", "CMYK", {}),
        ("a.tif", "P", {}),
        ("a.tif", "RGBA", {"compression": "tiff_lzw"}),
        ("a.tif", "YCbCr", {"compression": "jpeg"}),
        ("a.gif", "P", {}),
    ],
)
def test_colour_models(tmp_path, name, mode, options):
    picture = Image.new("RGB", (16, 16), (204, 102, 0))
    picture = Image.new(mode, (16, 16), (0, 128, 255, 51)) if mode == "CMYK" else picture
    picture.convert(mode).save(tmp_path / name, **options)
    assert_reads_as(tmp_path / name, np.full((16, 16, 3), (0.8, 0.4, 0)), 0.015)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (np.uint8([[0, 51]]), {"photometric": "miniswhite"}, [[1, 0.8]]),
        (np.array([[True, False]]), {"photometric": "miniswhite"}, [[0, 1]]),
        (np.uint16([[819, 4095]]), {"bitspersample": 12}, [[0.2, 1]]),
        (np.uint16([[819, 4095]]), {"byteorder": ">"}, [[819 / 65535, 4095 / 65535]]),
        (np.int16([[0, 13107]]), {"bigtiff": True}, [[0, 0.2]]),
        (np.int16([[-13107, 13107]]), {}, [[-0.2, 0.2]]),
        (np.int8([[-51, 102]]), {}, [[-0.2, 0.4]]),
        (np.int32([[-858993459, 858993459]]), {"byteorder": ">"}, [[-0.2, 0.2]]),
        (np.uint32([[0, 858993459]]), {}, [[0, 0.2]]),
        (np.float16([[-2, 300]]), {}, [[-2, 300]]),
        (np.uint8([[[17, 0, 51, 51]]]), {"extrasamples": ["assocalpha"]}, [[[1 / 3, 0, 1]]]),
        (
            np.uint8([[[0, 51]], [[102, 153]], [[204, 255]]]),
            {"photometric": "rgb", "planarconfig": "separate"},
            [[[0, 0.4, 0.8], [0.2, 0.6, 1]]],
        ),
    ],
)
def test_tiff_samples(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    assert_reads_as(tmp_path / "a.tif", expected)


@pytest.mark.parametrize(
    "content",
    [
        b"P2\n# made by hand\n2 1\n15\n3 15\n",
        b"P5 2 1 4095\n\x03\x33\x0f\xff",
        b"P5\r\n2 1\r\n255\r\n\x33\xff",
        b"Pf\r\n2 1\r\n1.0\r\n" + struct.pack(">2f", 0.2, 1),
    ],
)
def test_netpbm_headers(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    assert_reads_as(tmp_path / "a", [[0.2, 1]])


def test_a_pipe_is_read(tmp_path):
    reader, writer = os.pipe()
    os.write(writer, b"P5 2 1 255\n\x33\xff")
    os.close(writer)
    assert_reads_as(f"/dev/fd/{reader}", [[0.2, 1]])
    os.close(reader)


@pytest.mark.parametrize("writer", ["pillow", "appended", "imagej", "numpy"])
def test_stacks(tmp_path, writer):
    pixels, path = counts(6, 5, 7), tmp_path / ("a.npy" if writer == "numpy" else "a.tif")
    if writer == "pillow":
        first, *rest = map(Image.fromarray, pixels)
        first.save(path, save_all=True, append_images=rest)
    elif writer == "appended":
        for page in pixels:
            tifffile.imwrite(path, page, append=True)
    elif writer == "imagej":
        tifffile.imwrite(path, pixels.reshape(2, 3, 5, 7), imagej=True)
    else:
        np.save(path, pixels)
    np.testing.assert_allclose(io.read_stack(path), pixels[:, None] / 65535, atol=1e-6)
    if writer == "appended":
        with pytest.warns(UserWarning, match="first of 6"):
            assert_reads_as(path, pixels[0] / 65535)
    else:
        with pytest.raises(ValueError, match="a stack of 6"):
            io.read_image(path)


def test_a_tiff_warns_of_what_it_leaves_out(tmp_path):
    pixels, path = counts(5, 7), tmp_path / "a.tif"
    for page in (pixels, pixels.T):
        tifffile.imwrite(path, page, append=True)
    with pytest.warns(UserWarning, match="pages differ"):
        assert_reads_as(path, pixels / 65535)
    tifffile.imwrite(path, pixels, description="ImageJ=1.53\nimages=9\nslices=9\n", metadata=None)
    with pytest.warns(UserWarning, match="damaged metadata"):
        assert_reads_as(path, pixels / 65535)


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
@pytest.mark.parametrize("shape", [(3, 1, 5, 3), (4, 3, 3, 4), (1, 1, 5, 7), (2, 1, 1, 1)])
def test_a_stack_is_not_taken_for_channels(tmp_path, name, shape):
    stack = torch.rand(shape)
    io.write_stack(tmp_path / name, stack, 32)
    assert torch.equal(io.read_stack(tmp_path / name), stack)


@pytest.mark.parametrize("name", ["png", "jpg", "tif", "ppm", "pfm", "bmp", "npy", "stack.tif"])
def test_a_truncated_file_is_refused_and_logs_nothing(tmp_path, caplog, name):
    path = tmp_path / f"a.{name}"
    if name == "stack.tif":
        first, *rest = map(Image.fromarray, counts(4, 16, 16))
        first.save(path, save_all=True, append_images=rest)
    else:
        io.write_image(path, torch.rand(3, 16, 16))
    content = path.read_bytes()
    for tenths in range(10):
        path.write_bytes(content[: len(content) * tenths // 10])
        with pytest.raises(ValueError, match="truncated" if tenths else "empty"):
            io.read_stack(path)
    assert not caplog.records


@pytest.mark.filterwarnings("ignore:a TIFF's pages differ")
def test_a_compressed_stack_is_never_read_short(tmp_path):
    path, options = tmp_path / "a.tif", {"photometric": "minisblack", "compression": "zlib"}
    for _ in range(2):
        tifffile.imwrite(path, counts(2, 5, 6), append=True, **options)
    content = path.read_bytes()
    for size in range(8, len(content), 2):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            io.read_stack(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "got object"),
        (np.ones((2, 2), np.int64), "got int64"),
        (np.ones((2, 2), np.complex64), "got complex64"),
        (np.ones(5), r"got shape \(5,\)"),
        (np.ones((0, 5)), "no pixels"),
    ],
)
def test_arrays_that_are_no_image(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        io.read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.pgm", "a.pfm", "a.npy"])
def test_the_pixel_limit_needs_only_the_header(tmp_path, monkeypatch, name):
    io.write_image(path := tmp_path / name, torch.rand(1, 50, 60))
    monkeypatch.setenv("PROXTORCH_MAX_PIXELS", "3000")
    io.read_image(path)
    path.write_bytes(path.read_bytes()[:500])
    monkeypatch.setenv("PROXTORCH_MAX_PIXELS", "2999")
    with pytest.raises(ValueError, match="60×50 pixels, and the limit is 2,999"):
        io.read_image(path)


@pytest.mark.parametrize("side", [12_500, 50_000])
def test_the_default_limit_comes_before_pillows(tmp_path, side):
    Image.new("L", (1, 1)).save(path := tmp_path / "a.bmp")
    content = path.read_bytes()
    path.write_bytes(content[:18] + struct.pack("<2i", side, side) + content[26:])
    with pytest.raises(ValueError, match="the limit is 150,000,000"):
        io.read_image(path)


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


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite", "palette"])
def test_a_disparity_is_the_stored_number_whatever_its_colour(tmp_path, photometric):
    colours = {"colormap": np.full((3, 256), 999, np.uint16)} if photometric == "palette" else {}
    tifffile.imwrite(
        tmp_path / "a.tif", np.full((5, 7), 10, np.uint8), photometric=photometric, **colours
    )
    assert (io.read_disparity(tmp_path / "a.tif") == 10).all()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P5 3 1 63\n\x01\x0a\x3f", [1, 10, 63]),
        (b"P2 3 1 63\n1 10 63", [1, 10, 63]),
        (b"P2 3 1 255\n1 10 63", [1, 10, 63]),
        (b"P5 2 1 1023\n\x00\x01\x01\x2c", [1, 300]),
        (b"P5 2 1 65535\n\x01\x00\x02\x80", [1, 2.5]),
    ],
)
def test_a_disparity_in_a_pgm_is_not_stretched_to_its_maximum(tmp_path, content, expected):
    (tmp_path / "a.pgm").write_bytes(content)
    assert io.read_disparity(tmp_path / "a.pgm").flatten().tolist() == expected


def test_a_colour_array_saved_as_grey_pages_is_one_image(tmp_path):
    pixels = counts(6, 5, 3)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="minisblack")
    np.testing.assert_allclose(
        io.read_image(tmp_path / "a.tif").permute(1, 2, 0), pixels / 65535, atol=1e-6
    )
