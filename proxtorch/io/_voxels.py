"""The size of a TIFF's voxels, from ImageJ's or OME's metadata."""

import math
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from proxtorch.io._raster import Voxel

if TYPE_CHECKING:
    from tifffile import TiffFile

_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400.0}
_MICRONS |= dict.fromkeys(["um", "µm", "μm", r"\u00B5m", "micron", "microns"], 1.0)


def voxel_of(tiff: "TiffFile") -> Voxel | None:
    """None if the file states none, or one that makes no sense."""
    try:
        voxel = _by_ome(tiff.ome_metadata) if tiff.ome_metadata else _by_imagej(tiff)
    except (KeyError, TypeError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return None
    return voxel if voxel and all(0 < side < math.inf for side in voxel.sides) else None


def _by_ome(text: str) -> Voxel | None:
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    if pixels is None:
        return None
    depth, height, width = (
        float(pixels.attrib[f"PhysicalSize{axis}"])
        * _MICRONS[pixels.get(f"PhysicalSize{axis}Unit", "um")]
        for axis in "ZYX"
    )
    return Voxel(depth, height, width, "um")


def _by_imagej(tiff: "TiffFile") -> Voxel | None:
    """tifffile's own description takes the same keys."""
    notes = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    if "spacing" not in notes and "unit" not in notes:
        return None
    unit, tags = str(notes.get("unit", "pixel")), tiff.series[0].keyframe.tags

    def side(size: float, own_unit: str) -> float:
        return size if own_unit == unit else size * _MICRONS[own_unit] / _MICRONS[unit]

    def pitch(tag: str) -> float:
        pixels, length = tags.valueof(tag, (1, 1))
        return length / pixels

    # ImageJ leaves out a spacing of 1, and its sign gives only the slices' direction.
    depth = side(abs(float(notes.get("spacing", 1))), notes.get("zunit", unit))
    height = side(pitch("YResolution"), notes.get("yunit", unit))
    return Voxel(depth, height, pitch("XResolution"), "um" if _MICRONS.get(unit) == 1 else unit)
