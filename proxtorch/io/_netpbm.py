"""PGM, PPM and PFM. Pillow would drop 16-bit PPM to 8 bits, and has no colour PFM."""

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from proxtorch.io._raster import Pixels, Raster, check_header, widened

SIGNATURES = b"P2", b"P3", b"P5", b"P6", b"Pf", b"PF"

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"P(.)%b(\d+)%b(\d+)%b(\S+)\s" % (_GAP, _GAP, _GAP))
_LONGEST_HEADER = 2**16


def read(file: BinaryIO) -> Raster:
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None:
        raise ValueError("no header")
    kind, width, height, last = header.groups()
    shape = int(height), int(width), 3 if kind in b"36F" else 1
    check_header(shape[1], shape[0])
    file.seek(header.end())
    body, count = file.read(), math.prod(shape)

    def binary(dtype: str) -> Pixels:
        # A header that was written on Windows can end in two characters.
        is_longer = len(body) > count * np.dtype(dtype).itemsize
        skipped = is_longer and header[0].endswith(b"\r") and body.startswith(b"\n")
        return np.frombuffer(body, dtype, count, int(skipped)).reshape(shape)

    if kind in b"fF":
        # Only the scale's sign counts: Middlebury's files hold pixels whatever its size.
        return Raster(binary("<f4" if float(last) < 0 else ">f4")[::-1])
    if not 0 < (white := int(last)) < 2**16:
        raise ValueError("a maximum out of range")
    if kind in b"56":
        stored = binary("u1" if white < 256 else ">u2")
    else:
        numbers = re.sub(rb"#[^\r\n]*", b"", body).split()[:count]
        stored = np.array(numbers, np.uint16).clip(0, white).reshape(shape)
    # Samples of fewer than 16 bits must not pass for 16-bit ones, which hold 256 times a disparity.
    is_whole = white in (2**8 - 1, 2**16 - 1)
    return Raster(widened(stored, white), stored=None if is_whole else stored.astype(np.uint32))


def write(path: Path, pixels: Pixels) -> None:
    height, width, channels = pixels.shape
    if pixels.dtype.kind == "f":
        kind, last, body = "fF"[channels > 1], -1, pixels[::-1].astype("<f4")
    else:
        kind, last = "56"[channels > 1], np.iinfo(pixels.dtype).max
        body = pixels.astype(pixels.dtype.newbyteorder(">"))
    path.write_bytes(f"P{kind}\n{width} {height}\n{last}\n".encode() + body.tobytes())
